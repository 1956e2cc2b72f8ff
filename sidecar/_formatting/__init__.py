"""Turns numbers into readable text, and makes users' text safe to show."""
