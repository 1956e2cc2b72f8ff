"""The streaming engine. It takes points and returns scores and flags, with no I/O and no clock."""
