"""`kpi-sidecar suggest`: the few labels that would teach the most."""

from typing import Annotated
from urllib.parse import urlencode

import typer

from sidecar._cli.options import ConfigFile, StateDir, load_config, shown_time

_POINTS = 2_000_000  # the most points to replay, which takes about ten seconds


def suggest(
    config: ConfigFile,
    kpi: Annotated[str | None, typer.Option(metavar="NAME", help="Only this KPI.")] = None,
    limit: Annotated[int, typer.Option(min=1, max=1000, help="How many to list.")] = 10,
    state_dir: StateDir = None,
) -> None:
    """List the review queue's questions: the spans whose verdicts would teach most."""
    from sidecar._config.values import parse_listen
    from sidecar._formatting.text import printable
    from sidecar._retraining.advice import stored_suggestions
    from sidecar._sources.naming import exported_labels
    from sidecar._sources.series import series_labels

    loaded = load_config(config, state_dir)
    found = stored_suggestions(loaded, [loaded.kpi(kpi)] if kpi else list(loaded.kpis), limit, _POINTS)
    if not found:
        typer.echo("Nothing to suggest: no unlabelled span came near the threshold.")
    host, port = parse_listen(loaded.listen)
    host = "localhost" if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    page = loaded.web.external_url or f"http://{host}:{port}"
    for number, each in enumerate(found, start=1):
        series = " ".join(f"{name}={value}" for name, value in series_labels(each.key).items())
        labels = exported_labels(loaded.kpi(each.kpi), each.key)
        pairs = [f"{name}={value}" for name, value in labels.items() if name != "kpi"]
        link = urlencode({"kpi": each.kpi, "time": each.start, "series": pairs}, doseq=True)
        typer.echo(f"{number}. {each.kind} {each.kpi} {printable(series)}".rstrip())
        typer.echo(f"   {shown_time(each.start)} to {shown_time(each.end)} UTC. {each.reason}")
        typer.echo(f"   {page}/?{link}")
