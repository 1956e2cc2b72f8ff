"""`kpi-sidecar schema`."""

import json

import typer


def schema() -> None:
    """Print the configuration's JSON Schema, for an editor."""
    from sidecar._config.schema import json_schema

    typer.echo(json.dumps(json_schema(), indent=2))
