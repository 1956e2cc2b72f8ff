"""Threads, worker processes and HTTP exchanges."""
