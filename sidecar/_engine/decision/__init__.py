"""Turns scores into flags, and gives the reason for each."""
