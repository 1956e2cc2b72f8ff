"""Labelled series for the benchmarks, and the variants of them that are measured."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from sidecar._backtest.spans import spans_of
from sidecar._domain.track import Span, Track
from sidecar._kernels.compiled import Mask
from sidecar._learning import metrics
from sidecar._learning.metrics import ANOMALY, UNKNOWN, Labels
from training.datasets import read

FIVE_MINUTES = 300


@dataclass(frozen=True, eq=False)
class Labelled:
    """A series with a label for each point of its grid. A gap's label is unknown."""

    track: Track
    labels: Labels

    @property
    def name(self) -> str:
        return self.track.key

    @property
    def present(self) -> Mask:
        return ~np.isnan(self.track.values)

    def cut(self, fraction: float) -> int:
        """The first point after the training share of the series' span."""
        return int(np.ceil(fraction * (len(self.labels) - 1)))

    def head(self, count: int) -> "Labelled":
        return Labelled(self.track.between(self.track.start, self.time(count - 1)), self.labels[:count])

    def time(self, index: int) -> int:
        return self.track.start + index * self.track.step

    def spans(self) -> list[Span]:
        return spans_of(self.name, self.track.times[self.present], self.labels[self.present])


def load(folder: Path, limit: int | None = None) -> list[Labelled]:
    """The series of a folder's first `limit` files."""
    return [series for path in files(folder, limit) for series in _read(path)]


def load_kpis(folder: Path, limit: int | None = None, each_file: bool = False) -> list[list[Labelled]]:
    """Each subfolder is a KPI. The folder's own files are one together, or one each."""
    own = [_read(path) for path in files(folder, limit)] if each_file else [load(folder, limit)]
    return list(filter(None, own + [load(each, limit) for each in sorted(folder.iterdir()) if each.is_dir()]))


def files(folder: Path, limit: int | None = None) -> list[Path]:
    return sorted(folder.glob("*.csv*"))[:limit]


def _read(path: Path) -> list[Labelled]:
    return [Labelled(each.track, each.labels) for each in read(path)]


def resampled(series: Labelled, step: int = FIVE_MINUTES) -> Labelled:
    """The mean of each `step`, which is anomalous if any of its points is."""
    if series.track.step >= step:
        return series
    present = series.present
    ticks = series.track.times[present] // step
    bins = ticks - ticks[0]
    with np.errstate(invalid="ignore"):
        means = np.bincount(bins, series.track.values[present]) / np.bincount(bins)
    labels = np.full(len(means), UNKNOWN, np.int8)
    np.maximum.at(labels, bins, series.labels[present])
    return Labelled(Track(series.name, int(ticks[0]) * step, step, means.astype(np.float32)), labels)


def smoothed(series: Labelled, window: int = FIVE_MINUTES) -> Labelled:
    """The trailing mean at the same step, as `rate(...[5m])` gives. The labels stay as they are."""
    present = series.present
    box = np.ones(max(1, window // series.track.step))
    sums = np.convolve(np.nan_to_num(series.track.values), box)[: len(present)]
    counts = np.convolve(present, box)[: len(present)]
    means = np.where(present, sums / np.maximum(counts, 1), np.nan).astype(np.float32)
    return replace(series, track=replace(series.track, values=means))


def busy_team(series: Labelled, seed: int = 0, share: float = 0.25, slack: int = 10) -> Labelled:
    """Each incident is marked by chance `share`, each edge up to `slack` points too wide."""
    random = np.random.default_rng([seed, zlib.crc32(series.name.encode())])
    present = series.present
    marks = np.full(present.sum(), UNKNOWN, np.int8)
    for start, end in zip(*metrics.runs(series.labels[present] == ANOMALY), strict=True):
        chosen, (before, after) = random.random() < share, random.integers(0, slack + 1, 2)
        if chosen:
            marks[max(0, start - before) : end + after] = ANOMALY
    labels = np.full(len(present), UNKNOWN, np.int8)
    labels[present] = marks
    return replace(series, labels=labels)


def unlabelled(series: Labelled) -> Labelled:
    return replace(series, labels=np.full(len(series.labels), UNKNOWN, np.int8))


Measured = tuple[metrics.Counts, metrics.Ranking | None]


def measure(series: Labelled, scores: ArrayLike, flags: ArrayLike, fraction: float) -> Measured:
    """Judge a score and a flag for each point of the grid, on the points after the training share."""
    at = np.flatnonzero(series.present)
    at = at[(at >= series.cut(fraction)) & (series.labels[at] != UNKNOWN)]
    labels, seconds = series.labels[at], (at[-1] - at[0]) * series.track.step
    counts = metrics.count(labels, np.asarray(flags)[at], seconds)
    return counts, metrics.rank(labels, np.asarray(scores)[at])


def figures(measured: Sequence[Measured]) -> dict[str, float]:
    counts = sum((counts for counts, _ in measured), metrics.Counts())
    return metrics.summary(counts, (ranking for _, ranking in measured))


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(map(markdown_row, [header, ["---"] * len(header), *rows]))


def markdown_row(cells: Sequence[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"
