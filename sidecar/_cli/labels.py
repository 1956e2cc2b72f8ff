"""`kpi-sidecar labels`. These commands work while the service runs, and the service notices each change."""

import getpass
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sidecar._cli.incident_list import EndColumn, ListZone, ServiceColumn, StartColumn, read_bytes, zone_of
from sidecar._cli.options import ConfigFile, StateDir, load_config
from sidecar._domain.errors import SidecarError
from sidecar._formatting.text import counted, printable

if TYPE_CHECKING:
    from sidecar._backtest.incident_list import ListedIncident
    from sidecar._labels.book import LabelBook
    from sidecar._labels.label import Label

app = typer.Typer(help="List, add, remove, import and export labels.", no_args_is_help=True)

OnlyKpi = Annotated[str | None, typer.Option(metavar="NAME", help="Only this KPI's labels.")]

_MOST_WARNINGS = 20
_WHERE = {
    "grafana": "in Grafana",
    "local": "in the local store",
    "pending": "in the local store; it goes to Grafana when that takes it",
    "lost": "in the local store",
}


@contextmanager
def _book(config: Path, state_dir: Path | None) -> Iterator["LabelBook"]:
    from sidecar._labels.book import LabelBook
    from sidecar._labels.store import LabelStore
    from sidecar._state.folder import StateFolder

    loaded = load_config(config, state_dir)
    with closing(LabelBook(LabelStore(StateFolder.prepare(loaded.state_dir)), loaded)) as book:
        yield book


def _current(book: "LabelBook", kpi: str | None) -> list["Label"]:
    name = None if kpi is None else book.kpi(kpi).name
    book.sync()
    book.problems()  # logs each problem that has not been logged yet
    return book.labels(name)


@app.command("list")
def list_labels(
    config: ConfigFile,
    kpi: OnlyKpi = None,
    lost: Annotated[bool, typer.Option("--lost", help="Show those that vanished from Grafana.")] = False,
    state_dir: StateDir = None,
) -> None:
    """Show the labels, oldest first."""
    with _book(config, state_dir) as book:
        labels = _current(book, kpi)
        if lost:
            labels = book.vanished(kpi and book.kpi(kpi).name)
        else:
            _tell_of_deleted(book)
    if labels:
        _print(labels)
    elif lost:
        typer.echo("Nothing has vanished from Grafana.")
    else:
        typer.echo("No labels yet. Add one with `kpi-sidecar labels add`, or on the review page.")


def _print(labels: list["Label"]) -> None:
    from sidecar._labels.table import iso
    from sidecar._labels.tags import EXACT_TAG, match_tags

    rows = [["ID", "KPI", "KIND", "START", "END", "WHERE", "SERIES", "TEXT"]]
    for each in labels:
        series = " ".join(match_tags(each.match) + [EXACT_TAG] * each.exact) or "-"
        cells = (each.id, ",".join(each.kpis), each.kind, iso(each.start), iso(each.end), each.origin, series)
        rows.append([*map(printable, cells), printable(each.text, 60)])
    # Each label stays on one line, so that its id can be copied and the output can be searched with grep.
    widths = [min(40, max(map(len, column))) for column in zip(*rows, strict=True)]
    typer.echo("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows))


@app.command()
def add(
    config: ConfigFile,
    kpi: Annotated[str | None, typer.Option(metavar="NAME", help="The KPI.")] = None,
    kind: Annotated[
        str | None, typer.Option(help="anomaly, normal, reviewed, maintenance or changed.")
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="An ISO time (in the KPI's zone if it has none), now-2h, now+2h or Unix time.",
        ),
    ] = None,
    end: Annotated[str | None, typer.Option(metavar="TIME", help="Without it, the label is a point.")] = None,
    series: Annotated[
        list[str] | None, typer.Option(metavar="LABEL=VALUE", help="Narrow it to some series. Repeatable.")
    ] = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="Leave out series that have more labels than --series gives.")
    ] = False,
    text: Annotated[str, typer.Option(help="What happened.")] = "",
    lost: Annotated[bool, typer.Option("--lost", help="Bring back what vanished from Grafana.")] = False,
    state_dir: StateDir = None,
) -> None:
    """Add a label, in place of an earlier verdict on the same span. It goes to Grafana if that is set up."""
    from sidecar._labels.label import new_label
    from sidecar._labels.table import iso, parse_time
    from sidecar._labels.tags import parse_match

    if lost and not any((kpi, kind, start, end, series, text)):
        with _book(config, state_dir) as book:
            book.sync()
            again = {label.id for label in book.resend_lost()}
            typer.echo(f"Added {counted(len(again), 'label')} again.")
            if again:
                _print([label for label in book.labels() if label.id in again])
            _tell_of_pending(book)
            _tell_of_deleted(book)
        return
    if lost or kpi is None or kind is None or start is None:
        raise typer.BadParameter("give --kpi, --kind and --start, or --lost alone")
    try:
        match = parse_match(series or ())
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--series") from None
    with _book(config, state_dir) as book:
        zone, now = book.kpi(kpi).timezone, time.time()
        first, last = parse_time(start, zone, now, "--start"), parse_time(end or start, zone, now, "--end")
        new = new_label([book.kpi(kpi).name], kind, first, last, match, text, _user(), exact)
        change = book.judge([new])
        label = (change.repeated or change.added)[0]
        _warn_of_unmatched(book, [label])
    typer.echo(f"Label {label.id}: {label.kind} from {iso(first)} to {iso(last)}, {_WHERE[label.origin]}.")
    for old in change.removed:
        typer.echo(f"It overrules label {old.id}: {old.kind} from {iso(old.start)} to {iso(old.end)}.")


def _user() -> str:
    """The login name of whoever runs the command, even through sudo. In a container there may be none."""
    with suppress(KeyError, OSError):
        return printable(os.environ.get("SUDO_USER") or getpass.getuser())
    return ""


@app.command()
def remove(
    config: ConfigFile,
    ids: Annotated[
        list[str] | None, typer.Argument(metavar="ID...", help="As `labels list` shows them.")
    ] = None,
    lost: Annotated[bool, typer.Option("--lost", help="Forget all that vanished from Grafana.")] = False,
    state_dir: StateDir = None,
) -> None:
    """Remove labels, from Grafana too."""
    if bool(ids) == lost:
        raise typer.BadParameter("give the labels' ids, or --lost")
    with _book(config, state_dir) as book:
        book.sync()
        known = [book.get(each) for each in dict.fromkeys(ids or ())]  # check every id before removing any
        for label in known:
            book.remove(label.id)
        typer.echo(f"Removed {counted(book.forget_lost() if lost else len(known), 'label')}.")


@app.command("import")
def import_labels(
    file: Annotated[Path, typer.Argument(help="A CSV file, or - for standard input.", allow_dash=True)],
    config: ConfigFile,
    encoding: Annotated[str | None, typer.Option(help="The file's code page, if it is not Unicode.")] = None,
    state_dir: StateDir = None,
    start_column: StartColumn = None,
    end_column: EndColumn = None,
    service_column: ServiceColumn = None,
    timezone: ListZone = None,
) -> None:
    """Add the labels of a CSV file, or label the series that stood out in a list of past faults.

    A file of labels has the columns kpi, kind and start. A list of faults has start, end and service.
    Labels that exist already are skipped.
    """
    from sidecar._backtest.incident_list import ColumnNames, MissingColumn, is_incident_list, read_incidents
    from sidecar._labels.table import MAX_BYTES, read_csv

    data, name = read_bytes(file, MAX_BYTES), printable(str(file), 1000)
    columns = ColumnNames(start_column, end_column, service_column)
    with _book(config, state_dir) as book:
        zone = zone_of(book.config, timezone)
        if any(columns) or (len(data) <= MAX_BYTES and is_incident_list(data, name, encoding)):
            try:
                incidents, notes = read_incidents(data, name, columns, zone, encoding)
            except MissingColumn as error:
                raise SidecarError(f"{error}. A file of labels needs the columns kpi, kind, start.") from None
            labels = _label_incidents(book, incidents, notes, name)
        else:
            labels = read_csv(data, name, (lambda _: zone) if timezone else book.timezone, encoding)
            _keep_points(book, labels)
        book.sync()
        added = book.add_all(labels)
        _current(book, None)
        _warn_of_unmatched(book, added)
        typer.echo(f"Imported {counted(len(added), 'label')}; {len(labels) - len(added)} existed already.")
        _tell_of_pending(book)


def _label_incidents(
    book: "LabelBook", incidents: list["ListedIncident"], notes: list[str], name: str
) -> list["Label"]:
    from sidecar._backtest.importing.labelling import label_incidents
    from sidecar._backtest.terminal import progress_bars, start_task
    from sidecar._labels.table import iso

    with progress_bars() as progress:
        on_share = start_task(progress, "Looking for the series that stood out")
        found = label_incidents(book.config, incidents, _user(), on_share)
    if found.faults and not found.labels:
        raise found.faults[0]
    _warn([*notes, *map(str, found.faults)])
    for incident, reason in found.untaught:
        row = f"{printable(incident.service, 60) or 'any service'} at {iso(incident.start)}"
        stop = "." * (not reason.endswith("?"))
        typer.echo(f"{name}:{incident.line}: {row} taught nothing: {printable(reason, 400)}{stop}")
    taught = len(incidents) - len(found.untaught)
    typer.echo(f"Found series that stood out in {taught:,} of {counted(len(incidents), 'fault')}.")
    return found.labels


def _keep_points(book: "LabelBook", labels: list["Label"]) -> None:
    from sidecar._backtest.importing.labelling import keep_points
    from sidecar._labels.table import iso

    found = keep_points(book.config, labels)
    warnings = [
        f"the {label.kind} label of {','.join(label.kpis)} at {iso(label.start)} will teach nothing, because "
        "neither Prometheus nor the sidecar still has points from that time"
        for label in found.without_points[:_MOST_WARNINGS]
    ]
    if (more := len(found.without_points) - _MOST_WARNINGS) > 0:
        warnings.append(f"the same holds for {counted(more, 'more label')}")
    again = "import the file again to fetch them"
    warnings += [f"the points of older labels could not be read ({each}); {again}" for each in found.faults]
    if found.skipped:
        warnings.append(f"the points of the {found.skipped:,} oldest labels were not looked for; {again}")
    _warn(warnings)


def _warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        typer.echo(f"warning: {printable(warning, 1000)}", err=True)


@app.command("export")
def export_labels(
    config: ConfigFile,
    file: Annotated[Path | None, typer.Argument(help="Without it, the CSV goes to standard output.")] = None,
    kpi: OnlyKpi = None,
    state_dir: StateDir = None,
) -> None:
    """Write the labels as CSV."""
    from sidecar._labels.table import write_csv

    with _book(config, state_dir) as book:
        labels = _current(book, kpi)
    if file is None or str(file) == "-":
        typer.echo(write_csv(labels).encode(), nl=False)
        return
    try:
        # Without the byte-order mark, Excel assumes a code page.
        file.write_text(write_csv(labels), encoding="utf-8-sig")
    except OSError as error:
        raise SidecarError(f"cannot write {file} ({error.strerror}); check the path") from error
    typer.echo(f"Wrote {counted(len(labels), 'label')} to {file}.")


def _tell_of_pending(book: "LabelBook") -> None:
    if waiting := sum(label.origin == "pending" for label in book.labels()):
        typer.echo(f"Grafana has yet to take {counted(waiting, 'label')}, which the sidecar uses meanwhile.")


def _tell_of_deleted(book: "LabelBook") -> None:
    if deleted := sum(not label.in_use for label in book.vanished()):
        cure = "see `labels list --lost`, and bring them back with `labels add --lost`"
        typer.echo(
            f"Not in use, as if deleted in Grafana on purpose: {counted(deleted, 'label')}; {cure}.", err=True
        )


def _warn_of_unmatched(book: "LabelBook", labels: list["Label"]) -> None:
    from sidecar._labels.unmatched import unmatched

    _warn(islice(unmatched(book.config, labels), _MOST_WARNINGS))
