"""How much evidence for an incident one point of one series gives."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import logit

from sidecar._domain.detections import REASONS, Detections
from sidecar._incidents.model import Member
from sidecar._kernels.compiled import F32, Mask

_REACH = 9.5  # log-odds below the threshold at which a score begins to count
_TYPICAL_BANDS, _MOST_BANDS = 2.25, 9.0
_EXCUSED_BANDS = 4.0  # a point this far out that does not flag is a habit, which the model has excused
_LEAST = 0.3  # a smaller weight is noise

SeriesId = tuple[str, str]  # a KPI's name and a series' key


class Point(NamedTuple):
    time: int
    value: float
    expected: float
    reason: int  # an index into REASONS

    def as_member(self, series: SeriesId, flagged: bool) -> Member:
        value, expected = (each if math.isfinite(each) else None for each in (self.value, self.expected))
        return Member(
            *series, self.time, self.time, self.time, flagged, value, expected, REASONS[self.reason]
        )


class Timing(Protocol):
    @property
    def step(self) -> int: ...
    @property
    def min_duration(self) -> float: ...


class Departure(NamedTuple):
    """A point that is flagged or has some weight. `raised_by` is the flag's first point, if it is known."""

    series: SeriesId
    settings: Timing
    point: Point
    weight: float
    flagged: bool
    raised_by: Point | None = None


class Judged(Protocol):
    """The engine's output, as arrays of [S] or [S, T]."""

    @property
    def value(self) -> F32: ...
    @property
    def score(self) -> F32: ...
    @property
    def expected(self) -> F32: ...
    @property
    def lower(self) -> F32: ...
    @property
    def upper(self) -> F32: ...
    @property
    def muted(self) -> Mask: ...


def weights(points: Judged, threshold: F32) -> F32:
    """About 1 for a point that just flags, and at most 4.

    The score says how unlike the series a point is, but it saturates. The distance in band widths does not.
    But the further out a point is without reaching the threshold, the more surely it is a known habit.
    """
    with np.errstate(all="ignore"):
        nearness = np.clip(1 + (logit(points.score) - logit(threshold)) / _REACH, 0, 2)
        off = points.value - points.expected
        bands = off / (np.where(off > 0, points.upper, points.lower) - points.expected)
        bands = np.abs(bands)
        bands = np.where(points.score < threshold, np.minimum(bands, _EXCUSED_BANDS**2 / bands), bands)
        weight = nearness * np.sqrt(np.minimum(bands, _MOST_BANDS) / _TYPICAL_BANDS)
    return np.where((weight >= _LEAST) & ~points.muted, weight, 0).astype(np.float32)


def departures(kpi: str, keys: Sequence[str], settings: Timing, detections: Detections) -> list[Departure]:
    """The points that are flagged or have some weight, in order of time."""
    weight = weights(detections, detections.threshold[:, None])
    columns, rows = np.nonzero((detections.flag | (weight > 0)).T)
    value, expected, reason, weighs, flagged = (
        array[rows, columns].tolist()
        for array in (detections.value, detections.expected, detections.reason, weight, detections.flag)
    )
    points = map(Point, (detections.start + settings.step * columns).tolist(), value, expected, reason)
    return [
        Departure((kpi, keys[row]), settings, point, size, flag)
        for row, point, size, flag in zip(rows.tolist(), points, weighs, flagged, strict=True)
    ]
