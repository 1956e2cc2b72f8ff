"""Opprentice and ADS, as published."""
