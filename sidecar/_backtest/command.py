"""The backtest from start to end, with its progress on the terminal."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from rich.progress import Progress

from sidecar._backtest import output, report, terminal
from sidecar._backtest.figures import Summary
from sidecar._backtest.incidents import replay_groups
from sidecar._backtest.run import Result, learn, questions_for, replay_all, with_anomalies
from sidecar._backtest.series import Dataset, OnShare
from sidecar._domain.parallel import Run
from sidecar._domain.settings import Settings
from sidecar._runtime.executor import executor
from sidecar._starter import load_starter

_POINTS_A_WORKER = 1_000_000  # on fewer, a process takes longer to start than it saves
_MOST_WORKERS = 8


@dataclass(frozen=True)
class BacktestOptions:
    settings: Settings
    fraction: float
    out: Path
    unit: str = ""
    questions: int | None = None
    workers: int | None = None
    scheduler: str | None = None
    advice: Sequence[str] = ()  # for the terminal only
    title: str = ""
    query: str = ""
    replaces: str = ""  # the name that the CSV files of an earlier run begin with, if they are to be removed


def backtest(read: Callable[[OnShare], Dataset], options: BacktestOptions) -> None:
    """`read` gets a function to call with the share that it has read."""
    with terminal.progress_bars() as progress:
        on_share = terminal.start_task(progress, "Reading")
        dataset = read(on_share)
        on_share(1)
        output.prepare(options.out, dataset)
        workers = options.workers or workers_for([each.size for each in dataset.series])
        with executor(workers, options.scheduler) as run:
            summarise = _of_groups if dataset.series[0].group else _of_series
            summary = summarise(dataset, options, run, progress)
    summary = replace(summary, title=options.title, query=options.query)
    if options.replaces:
        output.remove_stale(options.out, options.replaces, dataset)
    output.write(options.out / output.REPORT, [report.render(summary).encode()])
    terminal.show(summary, options.advice, options.out / output.REPORT)


def _of_series(dataset: Dataset, options: BacktestOptions, run: Run, progress: Progress) -> Summary:
    settings, starter = options.settings, load_starter()
    task = progress.add_task("Training", total=None, visible=bool(options.fraction))
    outcome = learn(dataset, settings, starter, run)
    remarks = [f"Training on the first {options.fraction * 100:g}%: {outcome.reason}"] * bool(
        options.fraction
    )
    remarks += [f"Effect: {outcome.effect}"] * bool(outcome.effect)
    if options.questions is not None:
        asked = questions_for(dataset, settings, outcome, starter, options.questions, run)
        output.write(options.out / output.QUESTIONS, [output.questions_json(asked)])
        remarks.append(f"Questions about the training share, in {output.QUESTIONS}: {len(asked)}")
    progress.update(task, total=1, completed=1)
    replayed = replay_all(dataset, settings, outcome, starter, run)
    results = with_anomalies(
        _written(replayed, len(dataset.replayed), options.out, progress), dataset.unplaced
    )
    return Summary(results, settings, [*remarks, *_notes(dataset)], options.unit, outcome.model.rates)


def _of_groups(dataset: Dataset, options: BacktestOptions, run: Run, progress: Progress) -> Summary:
    replayed = replay_groups(dataset, options.settings, load_starter(), run)
    results = _written(replayed, len({each.group for each in dataset.series}), options.out, progress)
    remarks = ["A group's value is the number of its series that are flagged.", *_notes(dataset)]
    return Summary(results, options.settings, remarks, subject="group")


def _written(results: Iterator[Result], count: int, out: Path, progress: Progress) -> Sequence[Result]:
    task, done = progress.add_task("Replaying", total=count), []
    for result in results:
        output.write(output.csv_path(out, result.series.name), output.csv_parts(result))
        done.append(result)
        progress.advance(task)
    return done


def workers_for(sizes: Sequence[int]) -> int:
    """How many processes are worth starting for series with these numbers of points."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    wanted = sum(sizes) // _POINTS_A_WORKER
    return max(1, min(wanted, cores, len(sizes), _MOST_WORKERS))


def _notes(dataset: Dataset) -> list[str]:
    """Gives each note once, with the number of files that it is about."""
    files = defaultdict(list)
    for file, note in dataset.notes:
        files[note].append(file)
    return [
        f"{names[0]}{f' and {len(names) - 1} more' * (len(names) > 1)}: {note}"
        for note, names in files.items()
    ]
