"""A backtest's summary on the terminal."""

from collections.abc import Sequence
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from sidecar._backtest import figures
from sidecar._backtest.figures import Cells, Summary
from sidecar._text import counted, printable

_SERIES_SHOWN = 20
_ALERTS_SHOWN = 10
_NOTES_SHOWN = 20


def show(summary: Summary, advice: Sequence[str], report: Path) -> None:
    """With no label to judge the alerts by, it lists them, for the reader to judge."""
    results, remarks, console = summary.results, summary.remarks, Console()
    console.print(_series(summary))
    alerts = [] if summary.labelled else figures.strongest_alerts(summary, _ALERTS_SHOWN)
    for rows in filter(None, (alerts, figures.budgets(summary))):
        console.print("", _table(rows))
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
    table = _table([[summary.subject.title(), *together], *rows])
    for column in table.columns[1:]:
        column.justify, column.no_wrap = "right", True
    if len(results) > len(shown):
        table.add_row(f"{len(results) - len(shown):,} more", style="dim")
    if len(results) > 1:
        table.add_row("All", *together.values(), style="bold")
    return table


def _table(rows: Cells) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=0)
    for heading in rows[0]:
        table.add_column(heading, overflow="fold")
    for row in rows[1:]:
        table.add_row(*(Text(printable(cell, 80)) for cell in row))
    return table
