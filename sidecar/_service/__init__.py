"""The running product: reads each KPI on its schedule, scores it, and publishes the verdicts."""
