"""Runs the command as `python -m sidecar`."""

from sidecar._cli import main

if __name__ == "__main__":
    main()
