"""The running service: it reads each KPI on its schedule, scores it, and publishes the scores and flags."""
