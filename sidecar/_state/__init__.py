"""The state folder: history, alerts, models and the archive. docs/state.md describes the format."""
