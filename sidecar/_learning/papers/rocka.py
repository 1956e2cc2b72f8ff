"""ROCKA: series of one step, clustered by the shape of their baselines."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy import fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sidecar._domain.settings import DAY, WEEK
from sidecar._domain.track import Track
from sidecar._kernels.compiled import F32, F64, I64

LOOKBACK = WEEK
NO_CLUSTER = -1

_LEAST_SPAN = DAY  # any shorter piece looks like some part of every daily shape
_AVERAGE_SECONDS = 1800
_EXTREME_SHARE = 0.05
_MIN_SAMPLES = 5
_MAX_RADIUS = 0.05
_MAX_DISTANCE = 0.2
_SAMPLE = 500  # series compared pair by pair in one round
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Clusters:
    """K clusters of N series, which are known by their position in the input."""

    shapes: F32  # [K, length], the centroids' baselines
    centroids: I64  # [K]
    labels: I64  # [N], a cluster or NO_CLUSTER
    distances: F64  # [N], to the nearest centroid; infinite if the series has no shape
    scales: F64  # [N, 2], each series' mean and standard deviation

    @property
    def sizes(self) -> I64:
        return np.bincount(self.labels[self.labels != NO_CLUSTER], minlength=len(self.centroids))

    def joined(self, tracks: Iterable[Track]) -> "Clusters":
        """These clusters with further series added, each in its nearest cluster or in none."""
        baselines, scales = _summarise(tracks)
        labels, distances = _nearest(self.shapes, baselines)
        return replace(
            self,
            labels=np.concatenate([self.labels, labels]),
            distances=np.concatenate([self.distances, distances]),
            scales=np.concatenate([self.scales, scales]),
        )

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Clusters":
        """Raises KeyError or ValueError if the arrays do not hold a clustering."""
        found = cls(*(arrays[field.name] for field in fields(cls)))
        if not (
            len(found.labels) == len(found.distances) == len(found.scales)
            and len(found.shapes) == len(found.centroids) > found.labels.max(initial=NO_CLUSTER)
            and (found.centroids < len(found.labels)).all()
        ):
            raise ValueError("the clusters point outside their arrays")
        return found


def cluster(tracks: Iterable[Track]) -> Clusters:
    """Cluster the last week of each track.

    DBSCAN runs on a sample, and the rest join the nearest centroid. What is left over is sampled
    again, so that a small cluster is still found among many large ones.
    """
    baselines, scales = _summarise(tracks)
    lengths = np.array([len(each) for each in baselines], np.int64)
    length = int(np.median(lengths[lengths > 0])) if lengths.any() else 1
    baselines = [_standardised(each[-length:]) for each in baselines]
    pool = np.flatnonzero([len(each) == length for each in baselines])
    random, centroids = np.random.default_rng(0), []
    for _ in range(_ROUNDS):
        if len(pool) < _MIN_SAMPLES:
            break
        sample = np.sort(random.permutation(pool)[:_SAMPLE])
        found = sample[_centroids(np.stack([baselines[index] for index in sample]))]
        centroids += found.tolist()
        if len(sample) == len(pool):
            break
        if len(found):
            shapes = np.stack([baselines[index] for index in found])
            pool = pool[_nearest(shapes, [baselines[index] for index in pool])[0] == NO_CLUSTER]
    shapes = np.array([baselines[index] for index in centroids], np.float32).reshape(-1, length)
    return Clusters(shapes, np.array(centroids, np.int64), *_nearest(shapes, baselines), scales)


def assign(clusters: Clusters, track: Track) -> int | None:
    """The nearest cluster, or None if the series is like none of them or under a day old."""
    label = int(clusters.joined([track]).labels[-1])
    return None if label == NO_CLUSTER else label


def baseline(track: Track) -> F32:
    """The standardised half-hourly means of the last week, less its extremes. Empty if it has no shape."""
    values = _last_week(track)
    present = np.flatnonzero(np.isfinite(values))
    if len(values) * track.step < _LEAST_SPAN or len(present) < max(4, len(values) / 10):
        return np.zeros(0, np.float32)
    distance = np.abs(values[present] - values[present].mean())
    kept = present[distance <= np.quantile(distance, 1 - _EXTREME_SHARE)]
    filled = np.interp(np.arange(len(values)), kept, values[kept])
    width = max(1, _AVERAGE_SECONDS // track.step)
    return _standardised(filled[len(filled) % width :].reshape(-1, width).mean(axis=1))


def shape_distances(first: F32, second: F32) -> F64:
    """One minus the peak normalised cross-correlation of each pair of standardised rows."""
    length = first.shape[1]
    size = 2 * length
    spectra = fft.rfft(second, size)
    peaks = [fft.irfft(spectra * row.conj(), size).max(axis=1) for row in fft.rfft(first, size)]
    return np.maximum(0, 1 - np.array(peaks, np.float64).reshape(len(first), len(second)) / length)


def _last_week(track: Track) -> F64:
    """From the first to the last point that is present."""
    values = track.values[-(LOOKBACK // track.step) :]
    present = np.flatnonzero(np.isfinite(values))
    return values[present[0] : present[-1] + 1].astype(np.float64) if len(present) else np.zeros(0)


def _summarise(tracks: Iterable[Track]) -> tuple[list[F32], F64]:
    baselines, scales = [], []
    for track in tracks:
        baselines.append(baseline(track))
        scales.append(scale_of(track))
    return baselines, np.array(scales, np.float64).reshape(-1, 2)


def scale_of(track: Track) -> tuple[float, float]:
    """The mean and standard deviation that standardise a series. The latter is never zero."""
    values = track.values[np.isfinite(track.values)].astype(np.float64)
    if not len(values):
        return 0.0, 1.0
    mean = float(values.mean())
    return mean, float(values.std()) or abs(mean) or 1.0


def _standardised(values: F32 | F64) -> F32:
    if not len(values) or np.ptp(values) <= 1e-9 * np.abs(values).max():
        return np.zeros(0, np.float32)
    return ((values - values.mean()) / values.std()).astype(np.float32)


def _centroids(shapes: F32) -> list[int]:
    from sklearn.cluster import DBSCAN  # slow to import, and the scoring process never needs it

    distances = shape_distances(shapes, shapes)
    distances = np.minimum(distances, distances.T)
    radius = _radius(np.sort(distances, axis=1)[:, _MIN_SAMPLES - 1])
    labels = DBSCAN(radius, min_samples=_MIN_SAMPLES, metric="precomputed").fit_predict(distances)
    groups = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    return [int(group[(distances[np.ix_(group, group)] ** 2).sum(axis=1).argmin()]) for group in groups]


def _radius(fourth_neighbour: F64) -> float:
    """The top of the highest flat stretch of the sorted distances that are small enough."""
    near = np.sort(fourth_neighbour[fourth_neighbour <= _MAX_RADIUS])
    width = min(_MIN_SAMPLES, len(near)) - 1
    if width < 1:
        return _MAX_RADIUS
    rises = near[width:] - near[:-width]
    flat = rises <= max(_MAX_RADIUS / 10, rises.min())
    return float(near[width:][flat].max()) + 1e-6


def _nearest(shapes: F32, baselines: Sequence[F32]) -> tuple[I64, F64]:
    labels, distances = np.full(len(baselines), NO_CLUSTER), np.full(len(baselines), np.inf)
    length = shapes.shape[1]
    baselines = [each if len(each) <= length else _standardised(each[-length:]) for each in baselines]
    lengths = np.array([len(each) for each in baselines], np.int64)
    for size in np.unique(lengths[lengths > 0]) if len(shapes) else ():
        rows = np.flatnonzero(lengths == size)
        block = np.stack([baselines[row] for row in rows])
        table = shape_distances(shapes, block) if size == length else _piece_distances(shapes, block)
        distances[rows] = table.min(axis=0)
        labels[rows] = np.where(distances[rows] <= _MAX_DISTANCE, table.argmin(axis=0), NO_CLUSTER)
    return labels, distances


def _piece_distances(shapes: F32, young: F32) -> F64:
    """A series that is shorter than the centroids is compared with the best-matching piece of each."""
    size, table = young.shape[1], []
    for shape in shapes:
        pieces = sliding_window_view(shape, size)
        correlations = young @ pieces.T / (size * np.maximum(pieces.std(axis=1), 1e-3))
        table.append(1 - correlations.max(axis=1))
    return np.maximum(0, np.array(table, np.float64))
