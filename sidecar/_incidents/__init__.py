"""Weighs the evidence of a group of series, across KPIs, and says when it is an incident. It does no I/O."""
