"""Replays recorded series through the engine, and says how it would have done."""
