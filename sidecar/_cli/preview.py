"""`kpi-sidecar preview`: what a query would have flagged, before it is a KPI."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from sidecar._cli import server
from sidecar._cli.backtest import RoleFlag
from sidecar._cli.options import DEFAULT_CONFIG, kpi_flag, with_flags


def preview(
    query: Annotated[str, typer.Argument(metavar="QUERY", help="PromQL, in single quotes.")],
    prometheus: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Such as http://localhost:9090; by default that of --config."),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A configuration that names Prometheus.", show_default=str(DEFAULT_CONFIG)
        ),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for report.html and the scores.")
    ] = Path("preview"),
    step: Annotated[str | None, kpi_flag("DURATION", "The time between points; by default 1m.")] = None,
    timezone: Annotated[str | None, kpi_flag("ZONE", "The zone of daily patterns; by default UTC.")] = None,
    role: RoleFlag = None,
    direction: Annotated[str | None, kpi_flag("up|down|both", "Which departures can flag.")] = None,
    min_duration: Annotated[str | None, kpi_flag("DURATION", "Shorter departures never flag.")] = None,
    min_deviation: Annotated[
        str | None, kpi_flag("SIZE", "Smaller departures never flag: 0.5, or 10%.")
    ] = None,
    unit: Annotated[str | None, kpi_flag("UNIT", "A Grafana unit id, such as percentunit.")] = None,
    bearer_token_file: server.BearerTokenFile = None,
    username: server.Username = None,
    password_file: server.PasswordFile = None,
    ca_file: server.CaFile = None,
    cert_file: server.CertFile = None,
    key_file: server.KeyFile = None,
    header: server.Header = None,
) -> None:
    """Show what a query would have flagged in the last five weeks. It needs no YAML."""
    from sidecar._config import load

    access = bearer_token_file, username, password_file, ca_file, cert_file, key_file, header
    if prometheus and config:
        raise typer.BadParameter("give either --prometheus or --config")
    if prometheus:
        connection = server.validated(server.section(prometheus, *access))
    elif any(access) or not (config or DEFAULT_CONFIG.exists()):
        raise typer.BadParameter("give its address, such as http://localhost:9090", param_hint="--prometheus")
    else:
        connection = load(config or DEFAULT_CONFIG).prometheus
    keys = {
        "query": query,
        "step": step,
        "timezone": timezone,
        "role": role and role.value,
        "direction": direction,
        "min_duration": min_duration,
        "min_deviation": min_deviation,
        "unit": unit,
    }
    kpi = with_flags(None, name="preview", **keys)

    from sidecar._backtest.command import BacktestOptions, backtest
    from sidecar._backtest.history import read_query
    from sidecar._check import query_warnings
    from sidecar._discovery.offer import entry_lines

    read = partial(read_query, connection, kpi, query_warnings(connection, kpi))
    entry = entry_lines({"name": "NAME", **{key: text for key, text in keys.items() if text is not None}})
    advice = ("To watch it, add this under `kpis`:", *(f"  {line}" for line in entry))
    options = BacktestOptions(
        kpi.settings(), 0, out, kpi.unit, advice=advice, title="Preview", query=kpi.query, replaces=kpi.name
    )
    backtest(read, options)
