"""`kpi-sidecar check`."""

from collections import Counter
from typing import Annotated

import typer

from sidecar._cli.options import ConfigFile, StateDir, load_config
from sidecar._formatting.text import counted

_COLOURS = {"ok": "green", "warning": "yellow", "error": "red"}


def check(
    config: ConfigFile,
    offline: Annotated[bool, typer.Option("--offline", help="Ask neither Prometheus nor Grafana.")] = False,
    state_dir: StateDir = None,
) -> None:
    """Validate the configuration, and try every query and Grafana. Exits with 1 on an error."""
    loaded = load_config(config, state_dir)

    from sidecar._check import findings

    counts: Counter[str] = Counter()
    for level, message in findings(loaded, offline):
        counts[level] += 1
        typer.echo(f"{typer.style(level, fg=_COLOURS[level])}: {message}", err=level == "error")
    totals = {"KPI": len(loaded.kpis), "error": counts["error"], "warning": counts["warning"]}
    typer.echo(f"{config}: " + ", ".join(counted(count, noun) for noun, count in totals.items()))
    if counts["error"]:
        raise typer.Exit(1)
