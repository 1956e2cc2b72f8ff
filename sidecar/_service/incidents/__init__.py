"""Incidents in the running service, and the words of its notifications."""
