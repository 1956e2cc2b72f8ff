"""`kpi-sidecar init`: a first configuration, from the metrics that Prometheus has."""

import shlex
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sidecar._errors import SidecarError

if TYPE_CHECKING:
    from sidecar._config import PrometheusConfig

_NEW_METRICS = "\nThese metrics are under an hour old. A series is scored once it has 60 points or an hour."
_QUICK_TRIAL = "\nFor a trial that scores in five minutes, repeat this with --step 5s --force."
_NEXT_STEPS = """
Next:
  1. Try the queries:  kpi-sidecar check --config {config}
  2. Start it:         kpi-sidecar run --config {config}
  3. See and label:    http://127.0.0.1:9877
  4. To be paged, have Prometheus load rules/alerts.yml (from the repository) and scrape the sidecar:
       - job_name: kpi-sidecar
         honor_labels: true
         static_configs:
           - targets: [127.0.0.1:9877]"""


def _file(purpose: str) -> Any:
    return typer.Option(help=purpose, exists=True, dir_okay=False, rich_help_panel="Authentication")


def init(
    prometheus: Annotated[str, typer.Option(metavar="URL", help="Such as http://localhost:9090.")],
    config: Annotated[Path, typer.Option(help="The file to write.", dir_okay=False)] = Path(
        "kpi-sidecar.yml"
    ),
    step: Annotated[
        str, typer.Option(metavar="DURATION", help="The time between points, from 5s to 1h.")
    ] = "1m",
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    bearer_token_file: Annotated[Path | None, _file("A file that holds a bearer token.")] = None,
    username: Annotated[
        str | None, typer.Option(help="For basic auth.", rich_help_panel="Authentication")
    ] = None,
    password_file: Annotated[Path | None, _file("A file that holds the user's password.")] = None,
    ca_file: Annotated[Path | None, _file("The CA that signed the server's certificate.")] = None,
    cert_file: Annotated[Path | None, _file("A client certificate.")] = None,
    key_file: Annotated[Path | None, _file("The client certificate's key.")] = None,
    header: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE",
            help="Such as X-Scope-OrgID=shop. Repeatable.",
            rich_help_panel="Authentication",
        ),
    ] = None,
) -> None:
    """Write a working configuration from the metrics that Prometheus has."""
    from sidecar._config.values import format_duration
    from sidecar._presets.discover import configuration, discover, is_new
    from sidecar._sources.prometheus import PrometheusSource

    if config.exists() and not force:
        raise SidecarError(f"{config} exists: name another file with --config, or replace it with --force")
    seconds = _parse_step(step)
    connection = _given(
        url=prometheus,
        bearer_token_file=bearer_token_file,
        basic_auth=_given(username=username, password_file=password_file),
        tls=_given(ca_file=ca_file, cert_file=cert_file, key_file=key_file),
        headers=dict(map(_split_header, header or ())),
    )
    with closing(PrometheusSource(_validate(connection))) as source:
        findings = discover(source)
        new = is_new(source, findings)
    holds_secrets = "@" in prometheus or bool(header)
    text = configuration(connection, format_duration(seconds), findings)
    _write(config, text, replace=force, private=holds_secrets)

    typer.echo(f"Wrote {config}:")
    for finding in findings:
        typer.echo(f"  {finding.name}: {'' if finding.used else 'commented out, '}{finding.remark}")
    if new:
        typer.echo(_NEW_METRICS + _QUICK_TRIAL * (seconds > 5))
    typer.echo(_NEXT_STEPS.format(config=shlex.quote(str(config))))


def _given(**options: object) -> dict[str, Any]:
    """Paths become absolute. Links are not followed: a mounted Secret's target changes on rotation."""
    given = {key: value for key, value in options.items() if value}
    return {key: str(value.absolute()) if isinstance(value, Path) else value for key, value in given.items()}


def _parse_step(text: str) -> int:
    from pydantic import ValidationError

    from sidecar._config import KpiConfig
    from sidecar._config.messages import findings

    try:
        return KpiConfig.model_validate({"name": "any", "query": "up", "step": text}).step
    except ValidationError as error:
        raise typer.BadParameter(next(findings(error, KpiConfig))[1], param_hint="--step") from None


def _split_header(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or ":" in name:
        raise SidecarError("--header takes NAME=VALUE, such as X-Scope-OrgID=shop")
    return name.strip(), value.strip()


def _validate(connection: dict[str, Any]) -> "PrometheusConfig":
    from pydantic import ValidationError

    from sidecar._config import PrometheusConfig
    from sidecar._config.messages import dotted, findings

    try:
        return PrometheusConfig.model_validate(connection)
    except ValidationError as error:
        # Not chained: Pydantic's own text quotes the input, which may hold a password.
        location, fault = next(findings(error, PrometheusConfig))
        raise SidecarError(f"{dotted(('prometheus', *location))}: {fault}") from None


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
