"""`kpi-sidecar investigate`: which services moved at a given time, and where to look first."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sidecar._cli.options import DEFAULT_CONFIG, StateDir, config_or_default, load_config
from sidecar._domain.errors import SidecarError
from sidecar._formatting.text import counted, printable

if TYPE_CHECKING:
    from sidecar._investigate.findings import Findings

_MOST_SUSPECTS, _MOST_SERIES = 5, 3  # limits for the text output; the JSON has every suspect
_TIMES = "An ISO time, now-20m, or Unix seconds."


def investigate(
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]",
            help="A CSV file with a time column and SERVICE/METRIC columns. "
            "Without it, the configured KPIs are read.",
        ),
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help=f"When the trouble began. {_TIMES}", show_default="15m before the end"
        ),
    ] = None,
    end: Annotated[
        str | None,
        typer.Option(metavar="TIME", help=_TIMES, show_default="15m after --start, or the newest point"),
    ] = None,
    dependencies: Annotated[
        Path | None, typer.Option(metavar="FILE", help='The call graph as JSON, such as [["web", "db"]].')
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")] = False,
    timezone: Annotated[
        str | None,
        typer.Option(
            metavar="ZONE",
            help="The zone of the output, and of times with no offset.",
            show_default="the KPIs', or UTC",
        ),
    ] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The configuration.", show_default=str(DEFAULT_CONFIG))
    ] = None,
    state_dir: StateDir = None,
) -> None:
    """Rank the services that moved during a span, likeliest origin first. Minutes of history are enough."""
    import msgspec

    from sidecar._config.values import parse_timezone
    from sidecar._investigate.configured import investigate_kpis
    from sidecar._investigate.files import investigate_file, read_calls, read_metrics
    from sidecar._service.investigation import zone_of

    if file and (config or state_dir):
        raise typer.BadParameter("give either a CSV file or a configuration, not both")
    try:
        zone = timezone and parse_timezone(timezone)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--timezone") from None
    calls = read_calls(dependencies) if dependencies else set()
    if file:
        zone = zone or "UTC"
        metrics, notes = read_metrics(file, zone)
        span = _span(start, end, zone, newest=max(float(each.times[-1]) for each in metrics))
        findings = investigate_file(file, metrics, *span, calls, zone)
        findings.notes[:0] = notes
    else:
        loaded = load_config(config_or_default(config), state_dir)
        zone = zone or zone_of(loaded)
        findings = investigate_kpis(loaded, *_span(start, end, zone, newest=time.time()), calls, zone)
    for note in findings.notes:
        typer.echo(f"note: {note}", err=True)
    typer.echo(
        msgspec.json.format(msgspec.json.encode(findings.json())) if as_json else _text(findings, zone)
    )


def _span(start: str | None, end: str | None, zone: str, newest: float) -> tuple[float, float]:
    from sidecar._labels.table import parse_time
    from sidecar._service.investigation import DEFAULT_SPAN

    now = time.time()
    first = None if start is None else parse_time(start, zone, now, "--start")
    if end is not None:
        last: float = parse_time(end, zone, now, "--end")
    else:
        last = newest if first is None else max(first, min(first + DEFAULT_SPAN, newest))
    if first is not None and last < first:
        raise SidecarError("--end is before --start; swap them")
    return last - DEFAULT_SPAN if first is None else first, last


def _text(findings: "Findings", zone: str) -> str:
    from sidecar._suspects.wording import describe, moment

    span = f"between {moment(findings.start, zone)} and {moment(findings.end, zone)}"
    if not findings.suspects:
        lines = [f"No series departed clearly from its recent past {span}."]
    else:
        lines = [f"Look here first: {printable(findings.suspects[0].group)}", f"Suspects {span}:"]
    for place, suspect in enumerate(findings.suspects[:_MOST_SUSPECTS], 1):
        lines += ["", f"{place}. {printable(suspect.group)}", f"   {suspect.evidence}"]
        others = [text for each in suspect.series if (text := describe(each, zone)) not in suspect.evidence]
        lines += [f"   - {text}" for text in others[:_MOST_SERIES]]
    if (more := len(findings.suspects) - _MOST_SUSPECTS) > 0:
        lines += ["", f"{counted(more, 'more group')} moved; --json lists them all."]
    if findings.events:
        lines += ["", "Changes in the hour before and during the span:"]
        lines += [f"   {moment(each.start, zone)}  {printable(each.text)}" for each in findings.events]
    return "\n".join(lines)
