"""Accuracy on a folder of labelled series, by method and by the labels given, as a Markdown table.

Every row learns from the first share of each series only, and is judged on the rest against the
complete labels. The product's rows take the same steps as `kpi-sidecar backtest`.
"""

import argparse
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import data, peers
from benchmarks.data import Labelled, Measured
from sidecar._backtest.files import in_fleets
from sidecar._backtest.grid import Grid
from sidecar._backtest.run import learn, replay_all
from sidecar._backtest.series import Dataset, InputSeries
from sidecar._domain.parallel import Run
from sidecar._domain.settings import WEEK, Preference, Settings
from sidecar._engine.model.classifier import Classifier
from sidecar._learning import metrics
from sidecar._learning.suggest import ask
from sidecar._learning.train import train
from sidecar._runtime.executor import executor
from sidecar._starter import load_starter

Variant = Callable[[Labelled], Labelled]
DEFAULTS = Settings()
_ROUNDS = (5, 10, 15, 20, 40, 70, 100)  # the answers so far, at each training


def complete(series: Labelled) -> Labelled:
    return series


@dataclass(frozen=True)
class Row:
    title: str
    labels: Variant = complete
    settings: Settings = DEFAULTS
    values: Variant = complete
    weekly: bool = False
    answers: int = 0  # questions that are answered from the labels, which are not given themselves
    wrong: float = 0.0  # the share of those answers that are mistaken
    seed: int = 0


def product_rows(seed: int) -> dict[str, Row]:
    busy, none = partial(data.busy_team, seed=seed), data.unlabelled
    return {
        "none": Row("`auto`, no labels", none),
        **{str(count): Row(f"`auto`, {count} answers", answers=count) for count in (5, 20, 100)},
        "wrong": Row("`auto`, 20 answers, one in ten wrong", answers=20, wrong=0.1, seed=seed),
        "complete": Row("`auto`, complete labels"),
        "busy": Row("`auto`, a busy team's labels", busy),
        "precision": Row(
            "`auto`, complete, precision 0.9", settings=Settings(preference=Preference(0.9, 0.66))
        ),
        "recall": Row("`auto`, complete, recall 0.9", settings=Settings(preference=Preference(0.66, 0.9))),
        "weekly": Row("`auto`, complete, retrained weekly", weekly=True),
        "weekly-busy": Row("`auto`, a busy team's, retrained weekly", busy, weekly=True),
        "resampled": Row("`auto`, no labels, five-minute means at a 5m step", none, values=data.resampled),
        "smoothed": Row("`auto`, no labels, trailing five-minute means", none, values=data.smoothed),
        "opprentice": Row("`opprentice`, complete labels", settings=Settings(method="opprentice")),
        "weekly-opprentice": Row(
            "`opprentice`, retrained weekly", settings=Settings(method="opprentice"), weekly=True
        ),
        "muninn": Row("`muninn`, no labels", none, Settings(method="muninn")),
    }


COLUMNS = {
    "alert_f1": "Alert F1",
    "alert_precision": "Precision",
    "incident_recall": "Recall",
    "false_alerts_per_series_week": "False alerts a series-week",
    "delay_f1": "Delay F1",
    "aucpr": "AUCPR",
}


def by_starter(
    everything: Sequence[Labelled], held_out: Path | None
) -> list[tuple[Classifier, list[Labelled]]]:
    """Series that share a starter model are trained together, so none learns beside one that it has seen."""
    if held_out is None:
        return [(load_starter(), list(everything))]

    def path(series: Labelled) -> Path:
        return held_out / f"{series.name.split('/')[0]}.npz"

    groups = defaultdict(list)
    for series in everything:
        groups[path(series).read_bytes()].append(series)
    return [(load_starter(path(group[0])), group) for group in groups.values()]


def _series(labelled: Labelled, first: int) -> InputSeries:
    """Every step is a row, so that results line up with the grid."""
    track = labelled.track
    grid = Grid([track], np.arange(len(track.values)), track.times)
    times, values = track.times.astype(np.float64), track.values.astype(np.float64)
    return InputSeries(track.key, track.key, times, values, data.unlabelled(labelled).labels, grid, first)


def _periods(group: Sequence[Labelled], fraction: float, weekly: bool) -> Iterator[list[slice]]:
    """The points that each series is scored on after each training. A series that has ended has none."""
    starts, sizes = [each.cut(fraction) for each in group], [len(each.labels) for each in group]
    while starts != sizes:
        weeks = (start + WEEK // each.track.step for start, each in zip(starts, group, strict=True))
        ends = list(map(min, weeks, sizes)) if weekly else sizes
        yield list(map(slice, starts, ends))
        starts = ends


def _remembering(run: Run) -> Run:
    """Between rounds of questions, only a series with a new label is replayed again."""
    known: dict[tuple[object, str], tuple[object, Any]] = {}

    def remembered(function: Callable[[Any], Any], jobs: Iterable[Any]) -> Iterable[Any]:
        jobs = list(jobs)
        if not all(hasattr(job, "track") for job in jobs):
            return run(function, jobs)
        new = [job for job in jobs if known.get((function, job.track.key), [None])[0] != job.spans]
        for job, result in zip(new, run(function, new), strict=True):
            known[function, job.track.key] = job.spans, result
        return [known[function, job.track.key][1] for job in jobs]

    return remembered


def answered(row: Row, past: Sequence[Labelled], starter: Classifier, run: Run) -> list[Labelled]:
    """The series with no labels but the answers: one verdict for each question's whole span."""
    truth, given = {each.name: each for each in past}, {each.name: data.unlabelled(each) for each in past}
    tracks, random = (
        [each.track for each in past],
        np.random.default_rng([row.seed, zlib.crc32(past[0].name.encode())]),
    )
    for count in np.diff([0, *(each for each in _ROUNDS if each <= row.answers)]).tolist():
        spans = [span for each in given.values() for span in each.spans()]
        model = train(tracks, spans, row.settings, starter, run=run).model
        for question in ask(tracks, spans, row.settings, starter, model, count, run):
            series = truth[question.key]
            points = series.track.columns(question.start, question.end)
            labels = series.labels[points][series.present[points]]
            if (labels != metrics.UNKNOWN).any():
                incident = np.mean(labels == metrics.ANOMALY) >= metrics.TRUE_SHARE
                given[question.key].labels[points] = incident != (random.random() < row.wrong)
    return list(given.values())


def backtest(
    row: Row, group: Sequence[Labelled], starter: Classifier, fraction: float, run: Run
) -> list[Measured]:
    scores = {each.name: np.zeros(len(each.labels)) for each in group}
    flags = {each.name: np.zeros(len(each.labels), np.bool_) for each in group}
    model = None
    for period in _periods(group, fraction, row.weekly):
        pairs = list(zip(group, period, strict=True))
        series = [_series(each.head(points.stop), points.start) for each, points in pairs]
        past, once = [row.labels(each.head(points.start)) for each, points in pairs], _remembering(run)
        past = answered(row, past, starter, once) if row.answers else past
        dataset = Dataset(series, [span for each in past for span in each.spans()])
        outcome = learn(dataset, row.settings, starter, once, model)
        model = outcome.model
        for result in replay_all(dataset, row.settings, outcome, starter, run):
            points = slice(result.series.first, len(result.series.times))
            scores[result.series.key][points], flags[result.series.key][points] = result.scores, result.flags
    return [data.measure(each, scores[each.name], flags[each.name], fraction) for each in group]


def measure_row(
    row: Row, everything: Sequence[Labelled], fraction: float, held_out: Path | None = None, run: Run = map
) -> list[Measured]:
    varied = [row.values(each) for each in everything]
    fleet = in_fleets([_series(each, 0) for each in varied], row.settings)
    varied = [replace(each, track=series.grid.tracks[0]) for each, series in zip(varied, fleet, strict=True)]
    groups = by_starter(varied, held_out)
    return [each for starter, group in groups for each in backtest(row, group, starter, fraction, run)]


def cells(title: str, measured: Sequence[Measured]) -> list[str]:
    figures = data.figures(measured)
    met = [counts.meets(Preference()) is True for counts, _ in measured if counts.incidents]
    return [title, *(f"{figures[name]:.3f}" for name in COLUMNS), f"{sum(met)} of {len(met)}"]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    names = [*product_rows(0), "peers"]
    parser.add_argument("folder", type=Path, help="files of timestamp,value,label")
    parser.add_argument("--train-fraction", type=float, default=0.5)
    parser.add_argument(
        "--rows", nargs="+", choices=names, default=names, metavar="ROW", help=", ".join(names)
    )
    parser.add_argument(
        "--held-out", type=Path, metavar="DIR", help="NAME.npz: a starter trained without NAME"
    )
    parser.add_argument("--each-file", action="store_true", help="each file is a KPI, as each subfolder is")
    parser.add_argument("--limit", type=int, help="use only the first so many files")
    parser.add_argument(
        "--seed", type=int, default=0, help="chooses the busy team's marks, and the wrong answers"
    )
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args(arguments)
    kpis, fraction = data.load_kpis(options.folder, options.limit, options.each_file), options.train_fraction
    if not kpis:
        parser.error(f"no CSV files in {options.folder}")
    print(data.markdown(["Method", *COLUMNS.values(), "Series meeting 0.66 and 0.66"], []), flush=True)
    with executor(options.workers) as run:
        for name in options.rows:
            if name == "peers":
                by_peer = peers.run_peers([series for kpi in kpis for series in kpi], fraction)
                found = {peer.replace("_", " "): measured for peer, measured in by_peer.items()}
            else:
                row = product_rows(options.seed)[name]
                found = {
                    row.title: [
                        m for kpi in kpis for m in measure_row(row, kpi, fraction, options.held_out, run)
                    ]
                }
            for title, measured in found.items():
                print(data.markdown_row(cells(title, measured)), flush=True)


if __name__ == "__main__":
    main()
