"""The streaming engine: points in, verdicts out, with no I/O and no clock."""
