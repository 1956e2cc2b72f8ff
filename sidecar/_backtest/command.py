"""The backtest from start to end, with its progress and its summary on the terminal."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from sidecar._backtest import figures, output, report
from sidecar._backtest.files import find_files, read_files
from sidecar._backtest.run import Result, learn, replay_all, with_anomalies
from sidecar._backtest.series import Dataset
from sidecar._executor import executor
from sidecar._settings import Preference, Settings
from sidecar._starter import load_starter
from sidecar._text import printable

if TYPE_CHECKING:
    from sidecar._config import Config, KpiConfig

_SERIES_SHOWN = 20
_NOTES_SHOWN = 20
_POINTS_A_WORKER = 1_000_000  # on fewer, a process takes longer to start than it saves
_MOST_WORKERS = 8


@dataclass(frozen=True)
class BacktestOptions:
    """With no `paths`, the series are those of `kpi`."""

    paths: Sequence[Path]
    kpi: "tuple[Config, KpiConfig] | None"
    settings: Settings
    fraction: float
    out: Path
    workers: int | None
    scheduler: str | None


def backtest(options: BacktestOptions) -> None:
    settings, errors = options.settings, Console(stderr=True)
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=errors, refresh_per_second=4) as progress:
        files = find_files(options.paths)
        dataset = _read(options, files, progress)
        output.prepare(options.out, dataset.series, files)
        with executor(options.workers or _workers_for(dataset), options.scheduler) as run:
            starter, task = load_starter(), progress.add_task("Training", total=None)
            outcome = learn(dataset, settings, starter, run)
            progress.update(task, total=1, completed=1)
            task = progress.add_task("Replaying", total=sum(each.size for each in dataset.replayed))
            results = []
            for result in replay_all(dataset, settings, outcome, starter, run):
                output.write(output.csv_path(options.out, result.series), output.csv_parts(result))
                results.append(result)
                progress.advance(task, result.series.size)
    results = with_anomalies(results, dataset.unplaced)
    remarks = [f"Training on the first {options.fraction * 100:g}%: {outcome.reason}", *_notes(dataset)]
    output.write(options.out / output.REPORT, [report.render(results, settings, remarks).encode()])
    _summarise(results, settings.preference, remarks, options.out)


def _read(options: BacktestOptions, files: Sequence[Path], progress: Progress) -> Dataset:
    task = progress.add_task("Reading", total=len(files) or 1)
    if files or options.kpi is None:
        return read_files(files, options.settings, options.fraction, lambda: progress.advance(task))
    from sidecar._backtest.history import read_history  # files need none of its clients

    dataset = read_history(*options.kpi, options.fraction, lambda done: progress.update(task, completed=done))
    progress.update(task, completed=1)
    return dataset


def _workers_for(dataset: Dataset) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    wanted = sum(each.size for each in dataset.series) // _POINTS_A_WORKER
    return max(1, min(wanted, cores, len(dataset.series), _MOST_WORKERS))


def _notes(dataset: Dataset) -> list[str]:
    """Each note once, however many files it is about."""
    files = defaultdict(list)
    for file, note in dataset.notes:
        files[note].append(file)
    return [
        f"{names[0]}{f' and {len(names) - 1} more' * (len(names) > 1)}: {note}"
        for note, names in files.items()
    ]


def _summarise(results: Sequence[Result], preference: Preference, remarks: Sequence[str], out: Path) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=0)
    table.add_column("Series", overflow="fold")
    for heading in figures.HEADINGS:
        table.add_column(heading, justify="right", no_wrap=True)
    shown = figures.worst_first(results)[:_SERIES_SHOWN]
    for result in shown:
        table.add_row(Text(printable(result.series.title, 80)), *figures.row([result], preference))
    if len(results) > len(shown):
        table.add_row(f"{len(results) - len(shown):,} more", style="dim")
    if len(results) > 1:
        table.add_row("All", *figures.row(results, preference), style="bold")
    lines = [*figures.conclusions(results, preference), *remarks[:_NOTES_SHOWN]]
    if len(remarks) > _NOTES_SHOWN:
        lines.append(f"The report has {len(remarks) - _NOTES_SHOWN} more notes.")
    lines.append(f"Wrote {len(results):,} CSV file{'s' * (len(results) != 1)} and {out / output.REPORT}")
    console = Console()
    console.print(table)
    console.print(Text("\n".join(["", *(printable(line, 1000) for line in lines)])), soft_wrap=True)
