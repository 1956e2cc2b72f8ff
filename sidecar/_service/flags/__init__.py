"""Decides which flags are up. Engines only report what they saw, and this package decides the export."""
