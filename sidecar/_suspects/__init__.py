"""Ranks the groups of series that moved during a span, so that the person on call knows where to look first.

Nothing in this package does I/O or reads a clock, so the service and the command line rank alike.
"""
