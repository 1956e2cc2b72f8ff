"""Turns points into features: the expected value, residuals, their scales, and the context."""
