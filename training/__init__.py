"""Rebuilds the starter model: `python -m training FOLDER`."""
