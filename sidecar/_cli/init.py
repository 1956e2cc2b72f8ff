"""`kpi-sidecar init`: a first configuration, from the metrics that Prometheus has."""

import shlex
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from sidecar._cli import server
from sidecar._cli.options import DEFAULT_CONFIG, with_flags
from sidecar._errors import SidecarError
from sidecar._units import format_duration

_NEW_METRICS = "\nThese metrics are under an hour old. A series is scored once it has 60 points or an hour."
_QUICK_TRIAL = "\nFor a trial that scores in five minutes, repeat this with --step 5s --force."
_NEXT_STEPS = """
Next:
  1. Try the queries:  kpi-sidecar check{config}
  2. Start it:         kpi-sidecar run{config}
  3. See and label:    http://127.0.0.1:9877
  4. To be paged, have Prometheus load rules/alerts.yml (from the repository) and scrape the sidecar:
       - job_name: kpi-sidecar
         honor_labels: true
         static_configs:
           - targets: [127.0.0.1:9877]
     Give Alertmanager the route in rules/examples/alertmanager.yml, which sends one page an incident."""


def init(
    prometheus: Annotated[str, typer.Option(metavar="URL", help="Such as http://localhost:9090.")],
    config: Annotated[
        Path, typer.Option(metavar="FILE", help="The file to write.", dir_okay=False)
    ] = DEFAULT_CONFIG,
    step: Annotated[
        str, typer.Option(metavar="DURATION", help="The time between points, from 5s to 1h.")
    ] = "1m",
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    bearer_token_file: server.BearerTokenFile = None,
    username: server.Username = None,
    password_file: server.PasswordFile = None,
    ca_file: server.CaFile = None,
    cert_file: server.CertFile = None,
    key_file: server.KeyFile = None,
    header: server.Header = None,
) -> None:
    """Write a working configuration from the metrics that Prometheus has."""
    from sidecar._discovery import discover, is_new
    from sidecar._discovery.offer import configuration
    from sidecar._sources.prometheus import PrometheusSource

    if config.exists() and not force:
        raise SidecarError(f"{config} exists: name another file with --config, or replace it with --force")
    seconds = with_flags(None, step=step).step
    access = bearer_token_file, username, password_file, ca_file, cert_file, key_file, header
    connection = server.section(prometheus, *access)
    with closing(PrometheusSource(server.validated(connection))) as source:
        offers = discover(source)
        new = is_new(source, offers)
    holds_secrets = "@" in prometheus or bool(header)
    text = configuration(connection, format_duration(seconds), offers)
    _write(config, text, replace=force, private=holds_secrets)

    typer.echo(f"Wrote {config}:")
    for offer in offers:
        typer.echo(f"  {offer.name}: {'' if offer.used else 'commented out, '}{offer.remark}")
    if new:
        typer.echo(_NEW_METRICS + _QUICK_TRIAL * (seconds > 5))
    typer.echo(
        _NEXT_STEPS.format(config=f" --config {shlex.quote(str(config))}" * (config != DEFAULT_CONFIG))
    )


def _write(path: Path, text: str, *, replace: bool, private: bool) -> None:
    try:
        with path.open("w" if replace else "x", encoding="utf-8") as file:
            if private:
                path.chmod(0o600)
            file.write(text)
    except OSError as error:
        raise SidecarError(
            f"cannot write {path}: {error.strerror}; name another file with --config"
        ) from error
