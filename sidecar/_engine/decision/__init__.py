"""Turns scores into flags, and gives the reason for each."""

from sidecar._engine.decision.flags import LINGER, Decider, barred  # noqa: F401
