"""Turns labels into models. No I/O and no clock."""
