"""Incidents in the running service, and the text of their notifications."""
