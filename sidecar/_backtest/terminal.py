"""A backtest's summary on the terminal."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from numba.core import event
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from sidecar._backtest import figures
from sidecar._backtest.figures import Summary
from sidecar._backtest.html import Cells
from sidecar._backtest.series import OnShare
from sidecar._formatting.text import counted, printable

_SERIES_SHOWN = 20
_ALERTS_SHOWN = 10
_NOTES_SHOWN = 20
_LOG_INTERVAL = 10  # seconds


class _CompilingNotice(event.Listener):
    """Explains, once, why the first run's progress stands still."""

    def __init__(self, console: Console) -> None:
        self._console, self._told = console, False

    def on_start(self, event: event.Event) -> None:
        if not self._told:
            self._told = True
            self._console.print("Compiling the scoring code, which takes a minute. Later runs skip this.")

    def on_end(self, event: event.Event) -> None:
        pass


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """They go to standard error, so that standard output holds only the result."""
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    progress = Progress(*columns, console=Console(stderr=True), refresh_per_second=4)
    with progress, event.install_listener("numba:compile", _CompilingNotice(progress.console)):
        yield progress


def start_task(progress: Progress, description: str) -> OnShare:
    """Add a bar, and return the function that moves it. A log gets a line now and then instead."""
    task, told_at = progress.add_task(description, total=1), time.monotonic()

    def move(share: float) -> None:
        nonlocal told_at
        progress.update(task, completed=share)
        if not progress.console.is_terminal and time.monotonic() - told_at > _LOG_INTERVAL:
            told_at = time.monotonic()
            progress.console.print(f"{description}: {share:.0%}")

    return move


def show(summary: Summary, advice: Sequence[str], report: Path) -> None:
    """When there are no labels to judge the alerts by, they are listed for the reader to judge."""
    results, remarks, console = summary.results, summary.remarks, Console()
    console.print(_series(summary))
    alerts = [] if summary.labelled else figures.strongest_alerts(summary, _ALERTS_SHOWN)
    for rows in filter(None, (alerts, figures.budgets(summary))):
        console.print("", table_of(rows))
    lines = [*figures.conclusions(summary), *remarks[:_NOTES_SHOWN]]
    if len(remarks) > _NOTES_SHOWN:
        lines.append(f"The report has {len(remarks) - _NOTES_SHOWN} more notes.")
    lines += ["", *advice, ""] * bool(advice)
    lines.append(f"Wrote {counted(len(results), 'CSV file')} and {report}")
    console.print(Text("\n".join(["", *(printable(line, 1000) for line in lines)])), soft_wrap=True)


def _series(summary: Summary) -> Table:
    results, together = summary.results, summary.figures(summary.results)
    shown = figures.worst_first(results)[:_SERIES_SHOWN]
    rows = [[result.series.title, *summary.figures([result]).values()] for result in shown]
    table = table_of([[summary.subject.title(), *together], *rows])
    for column in table.columns[1:]:
        column.justify, column.no_wrap = "right", True
    if len(results) > len(shown):
        table.add_row(f"{len(results) - len(shown):,} more", style="dim")
    if len(results) > 1:
        table.add_row("All", *together.values(), style="bold")
    return table


def table_of(rows: Cells) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=0)
    for heading in rows[0]:
        table.add_column(heading, overflow="fold")
    for row in rows[1:]:
        table.add_row(*(Text(printable(cell, 80)) for cell in row))
    return table
