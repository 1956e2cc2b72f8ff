"""Compiles numerical kernels with Numba, and caches them on disk."""
