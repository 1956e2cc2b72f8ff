"""Accuracy on a folder of labelled series, by method and by the labels given, as a Markdown table.

Every row learns from the first share of each series only, and is judged on the rest against the
complete labels. The product's rows take the same steps as `kpi-sidecar backtest`.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import data, peers
from benchmarks.data import Labelled, Measured
from sidecar._backtest.files import in_fleets
from sidecar._backtest.grid import Grid
from sidecar._backtest.run import learn, replay_all
from sidecar._backtest.series import Dataset, InputSeries
from sidecar._engine.classifier import Classifier
from sidecar._executor import Run, executor
from sidecar._settings import WEEK, Preference, Settings
from sidecar._starter import load_starter

Variant = Callable[[Labelled], Labelled]
DEFAULTS = Settings()


def complete(series: Labelled) -> Labelled:
    return series


@dataclass(frozen=True)
class Row:
    title: str
    labels: Variant = complete
    settings: Settings = DEFAULTS
    values: Variant = complete
    weekly: bool = False


def product_rows(seed: int) -> dict[str, Row]:
    busy, none = partial(data.busy_team, seed=seed), data.unlabelled
    return {
        "none": Row("`auto`, no labels", none),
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
    groups = defaultdict(list)
    for series in everything:
        groups[(held_out / f"{series.name}.npz").read_bytes()].append(series)
    return [(load_starter(held_out / f"{group[0].name}.npz"), group) for group in groups.values()]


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


def backtest(
    row: Row, group: Sequence[Labelled], starter: Classifier, fraction: float, run: Run
) -> list[Measured]:
    scores = {each.name: np.zeros(len(each.labels)) for each in group}
    flags = {each.name: np.zeros(len(each.labels), np.bool_) for each in group}
    model = None
    for period in _periods(group, fraction, row.weekly):
        pairs = list(zip(group, period, strict=True))
        series = [_series(each.head(points.stop), points.start) for each, points in pairs]
        spans = [span for each, points in pairs for span in row.labels(each.head(points.start)).spans()]
        dataset = Dataset(series, spans)
        outcome = learn(dataset, row.settings, starter, run, model)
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
    parser.add_argument("--limit", type=int, help="use only the first so many files")
    parser.add_argument("--seed", type=int, default=0, help="chooses the incidents that the busy team marks")
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args(arguments)
    everything, fraction = data.load(options.folder, options.limit), options.train_fraction
    if not everything:
        parser.error(f"no CSV files in {options.folder}")
    print(data.markdown(["Method", *COLUMNS.values(), "Series meeting 0.66 and 0.66"], []), flush=True)
    with executor(options.workers) as run:
        for name in options.rows:
            if name == "peers":
                by_peer = peers.run_peers(everything, fraction)
                found = {peer.replace("_", " "): measured for peer, measured in by_peer.items()}
            else:
                row = product_rows(options.seed)[name]
                found = {row.title: measure_row(row, everything, fraction, options.held_out, run)}
            for title, measured in found.items():
                print(data.markdown_row(cells(title, measured)), flush=True)


if __name__ == "__main__":
    main()
