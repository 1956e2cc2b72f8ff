"""Turns a row of features into a score."""
