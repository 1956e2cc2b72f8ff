"""The real service on the simulated metrics of a small web shop."""
