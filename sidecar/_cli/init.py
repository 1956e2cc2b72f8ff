"""`kpi-sidecar init`: a first configuration, from Prometheus's metrics or a team's dashboards and rules."""

import shlex
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sidecar._cli import server
from sidecar._cli.options import DEFAULT_CONFIG, with_flags
from sidecar._domain.errors import SidecarError
from sidecar._formatting.text import counted, listed, printable
from sidecar._formatting.units import format_duration

if TYPE_CHECKING:
    from sidecar._discovery.offer import Plan

_USUAL_ADDRESS = "http://localhost:9090"
_NOT_TRIED = f"""
No query was tried, and the file names {_USUAL_ADDRESS} as Prometheus.
To leave out queries that have no data, repeat this with --prometheus URL --force."""
_NEW_METRICS = "\nThese metrics are under an hour old. A series is scored once it has 60 points or an hour."
_QUICK_TRIAL = "\nFor a trial that scores in five minutes, repeat this with --step 5s --force."
_NEXT_STEPS = """
Next:
  1. Try the queries:  kpi-sidecar check{config}
  2. Replay the past:  kpi-sidecar evaluate{config}{rules}
  3. Start it:         kpi-sidecar run{config}
  4. See and label:    http://127.0.0.1:9877
  5. To be paged, have Prometheus load rules/alerts.yml (from the repository) and scrape the sidecar:
       - job_name: kpi-sidecar
         honor_labels: true
         scrape_interval: 15s
         static_configs:
           - targets: [127.0.0.1:9877]
     Give Alertmanager the route in rules/examples/alertmanager.yml, which pages once for each incident."""


def init(
    prometheus: Annotated[str | None, typer.Option(metavar="URL", help=f"Such as {_USUAL_ADDRESS}.")] = None,
    sources: Annotated[
        list[Path] | None,
        typer.Option(
            "--from",
            metavar="PATH",
            help="A Grafana dashboard, a rule file, or a folder of them. Repeatable.",
        ),
    ] = None,
    grafana_url: Annotated[
        str | None, typer.Option(metavar="URL", help="Grafana's address, for the links to imported panels.")
    ] = None,
    keep_label: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A label that aggregations keep, as they keep team. Repeatable."),
    ] = None,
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
    """Write a working configuration, from Prometheus's metrics or from your dashboards and rules."""
    from sidecar._discovery import is_new
    from sidecar._discovery.offer import configuration
    from sidecar._discovery.server import Server
    from sidecar._importing import read_inputs
    from sidecar._importing.planning import plan_from_files, plan_from_metrics
    from sidecar._sources.prometheus import PrometheusSource

    if prometheus is None and not sources:
        raise typer.BadParameter("give Prometheus's address, or files with --from", param_hint="--prometheus")
    if config.exists() and not force:
        raise SidecarError(f"{config} exists: name another file with --config, or replace it with --force")
    seconds = with_flags(None, step=step).step
    kept, links = _kept_labels(keep_label or []), _link_base(grafana_url)
    access = bearer_token_file, username, password_file, ca_file, cert_file, key_file, header
    connection = server.section(_USUAL_ADDRESS if prometheus is None else prometheus, *access)
    inputs = read_inputs(sources or [])
    with closing(PrometheusSource(server.validated(connection))) as source:
        asked = None if prometheus is None else Server(source)
        if asked and not sources:
            plan = plan_from_metrics(asked, seconds, kept)
        else:
            plan = plan_from_files(inputs, asked, seconds, kept, links)
        new = bool(asked and plan.used and is_new(asked, plan))
    text = configuration(connection, format_duration(seconds), plan)
    _write(config, text, replace=force, private="@" in connection["url"] or bool(header))

    typer.echo(f"Wrote {config}:")
    typer.echo("\n".join(_report(plan)))
    if not asked:
        typer.echo(_NOT_TRIED)
    if new:
        typer.echo(_NEW_METRICS + _QUICK_TRIAL * (seconds > 5))
    option = f" --config {shlex.quote(str(config))}" * (config != DEFAULT_CONFIG)
    files = [shlex.quote(name) for name, _ in inputs.rules]
    rules = "".join(f" --rules {name}" for name in (files if len(files) <= 3 else ["FOLDER"]))
    typer.echo(_NEXT_STEPS.format(config=option, rules=rules))


def _kept_labels(names: list[str]) -> list[str]:
    from sidecar._config.model import MAX_KEPT_LABELS, kept_label

    try:
        if len(names) > MAX_KEPT_LABELS:
            raise ValueError(f"there are more than {MAX_KEPT_LABELS}; remove some")
        return list(map(kept_label, names))
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--keep-label") from None


def _link_base(url: str | None) -> str:
    from sidecar._config.values import parse_url, split_credentials

    try:
        return split_credentials(parse_url(url))[0] if url else ""
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--grafana-url") from None


def _report(plan: "Plan") -> Iterator[str]:
    """A line for each enabled KPI. Those left out are grouped by reason, and the file lists them all."""
    for section in plan.sections:
        if section.title and (section.offers or section.skipped):
            yield f"From {printable(section.title, 400)}:"
        left_out: dict[str, list[str]] = defaultdict(list)
        for offer in section.offers:
            if offer.used:
                yield f"  {offer.name}: {printable(offer.remark, 400)}"
            else:
                left_out[f"commented out, {offer.remark}"].append(offer.name)
        for each in section.skipped:
            left_out[f"skipped, {each.reason}"].append(each.name)
        for reason, names in left_out.items():
            yield f"  {listed(names)}: {printable(reason, 400)}"
    if plan.keep_labels:
        yield f"keep_labels: {', '.join(plan.keep_labels)}"
    if plan.dependencies_query:
        yield "incidents.dependencies: the calls between services are read from Prometheus"
    yield f"{counted(len(plan.used), 'KPI')} in use."


def _write(path: Path, text: str, *, replace: bool, private: bool) -> None:
    from sidecar._config.document import MAX_BYTES

    if len(text.encode()) > MAX_BYTES:
        raise SidecarError(f"{path} would be larger than {MAX_BYTES >> 20} MiB; import fewer files at a time")
    try:
        with path.open("w" if replace else "x", encoding="utf-8") as file:
            if private:
                path.chmod(0o600)
            file.write(text)
    except OSError as error:
        raise SidecarError(
            f"cannot write {path}: {error.strerror}; name another file with --config"
        ) from error
