"""Measures how far, for how long and from when each series departs from its recent baseline.

The baseline is the stretch just before the span, so minutes of history are enough. A departure is counted
in spreads: robust standard deviations of that baseline.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from sidecar._domain.settings import HOUR
from sidecar._kernels.compiled import F64, I64, Mask
from sidecar._suspects.metric import Meaning, Metric

_BASELINE_POINTS = 60  # the baseline has this many points or an hour, whichever is longer
# The spread is taken at this quantile, so that an earlier fault may fill a fifth of the baseline.
_SPREAD_QUANTILE, _NORMAL_AT_QUANTILE = 0.8, 1.28
# An earlier fault may fill more, so the spread is also at most three times that of the calmest quarter.
_PARTS, _PART_POINTS, _OVER_CALMEST = 4, 10, 3.0
_LEAST_SPREAD = 0.05  # of the level, so that a tiny step of a flat gauge is not a great departure
_LEAST_RATIO_SPREAD = 0.001  # of a success ratio's ceiling, since 100% to 97% is a great departure
_NEAR_CEILING = 0.95
_DOUBT_POINTS = 3  # a baseline of n points is taken to be 1 + 3/n times as noisy as it looks
_TOTAL_LOSS = 1 / _LEAST_SPREAD  # the spreads of a steady series that falls to zero
_NOISE = 2.0  # spreads within which a point counts for nothing
# A series has moved if it reached 10 spreads once, or 4 spreads for more than a blip: for three points, or
# for enough of a short span to have this strength.
_GROSS, _CLEAR, _CLEAR_POINTS, _LEAST_STRENGTH = 10.0, 4.0, 3, 0.15
_SATURATION = 4.0  # the strength of the grossest departure; among gross ones the call graph decides
_HARMLESS_WEIGHT = 0.25  # of a departure in the good direction, such as falling latency
# A departure counts half if the series already made it in its baseline. The last minutes before the span
# are exempt, because people often give a start that is a little late.
_SEEN_DISCOUNT, _LATE_START = 0.5, 450
_STEADY_SHARE, _STEADY_POINTS = 0.95, 5  # a series that reported this steadily is missed when it stops


@dataclass(frozen=True)
class Movement:
    """How one series moved during the span."""

    metric: str
    key: str
    title: str
    group: str
    meaning: Meaning
    unit: str
    strength: float  # from 0 to 4; it grows with the departure's size and with how long it lasts
    onset: float  # when the departure began, which may be before the span
    until: float  # the last time in the span at which the series departed
    usual: float | None
    peak: float | None  # the value farthest from `usual`; None if the series went silent
    peak_time: float | None
    silent: bool  # the series' departure is that it stopped reporting

    def json(self) -> dict[str, Any]:
        shown = {name: getattr(self, name) for name in ("onset", "usual", "peak", "peak_time", "silent")}
        names = {"kpi": self.metric, "id": self.key, "name": self.title, "role": self.meaning.role}
        return names | shown | {"strength": round(self.strength, 3)}


def baseline_start(start: float, step: float) -> float:
    """The earliest time that is used to judge a span that begins at `start`."""
    return start - max(HOUR, _BASELINE_POINTS * step)


def movements(metric: Metric, start: float, end: float) -> list[Movement]:
    """The series that moved between `start` and `end`."""
    first, stop = np.searchsorted(metric.times, start), np.searchsorted(metric.times, end, side="right")
    if first == stop or not len(metric.keys):
        return []
    begin = max(0, min(int(first) - _BASELINE_POINTS, int(np.searchsorted(metric.times, start - HOUR))))
    times, values, split = metric.times[begin:stop], metric.values[:, begin:stop], int(first - begin)
    values = np.where(np.isfinite(values), values, np.nan)
    rows_of: dict[str, list[int]] = defaultdict(list)
    for row, group in enumerate(metric.groups):
        rows_of[group].append(row)

    usual, spread = _baseline(values, split, metric.meaning, rows_of.values())
    departure = np.nan_to_num((values - usual[:, None]) / spread[:, None])
    silence = _silence(values, split, rows_of.values())
    earlier = int(np.searchsorted(times, start - _LATE_START))
    # Each series is judged on the side where it departs most: up, down, or by its silence.
    sides = np.stack([departure, -departure, silence * _TOTAL_LOSS])
    weights = [_HARMLESS_WEIGHT if metric.meaning.harmful == good else 1 for good in ("down", "up")]
    strengths = _strength(sides[:, :, split:], sides[:, :, :earlier]) * np.array([*weights, 1])[:, None]
    side, strength = strengths.argmax(axis=0), strengths.max(axis=0)
    chosen = sides[side, np.arange(len(side))]
    peaks = split + chosen[:, split:].argmax(axis=1)
    gross, clear = ((chosen[:, split:] >= spreads).sum(axis=1) for spreads in (_GROSS, _CLEAR))
    moved = (gross > 0) | (clear >= _CLEAR_POINTS) | ((clear > 0) & (strength >= _LEAST_STRENGTH))

    found = []
    for row in np.flatnonzero(moved).tolist():
        peak, silent = _number(values[row, peaks[row]]), bool(side[row] == 2)
        onset = _onset(chosen[row], np.isfinite(values[row]) | silence[row], split)
        found.append(
            Movement(
                metric=metric.name,
                key=metric.keys[row],
                title=metric.titles[row],
                group=metric.groups[row],
                meaning=metric.meaning,
                unit=metric.unit,
                strength=float(strength[row]),
                onset=float(times[onset]),
                until=float(times[np.flatnonzero(chosen[row] > _NOISE)[-1]]),
                usual=_number(usual[row]),
                peak=peak,
                peak_time=None if peak is None else float(times[peaks[row]]),
                silent=silent,
            )
        )
    return found


def _baseline(values: F64, split: int, meaning: Meaning, groups: Collection[list[int]]) -> tuple[F64, F64]:
    """Each series' usual value and spread. Both are NaN where nothing says what is usual."""
    before = values[:, :split]
    usual = _quantile(before, 0.5)
    spread = _spread(np.abs(before - usual[:, None]))
    least, highest = _LEAST_SPREAD * np.abs(usual), np.fmax.reduce(values, axis=1)
    for ceiling in (1, 100) if meaning.role == "service" and not meaning.is_traffic else ():
        is_ratio = (highest <= ceiling) & (usual >= _NEAR_CEILING * ceiling) & (meaning.harmful != "up")
        of_failures = np.maximum(_LEAST_SPREAD * (ceiling - usual), _LEAST_RATIO_SPREAD * ceiling)
        least = np.where(is_ratio, of_failures, least)
    points = np.isfinite(before).sum(axis=1)
    spread = np.maximum(spread, least) * (1 + _DOUBT_POINTS / np.maximum(points, 1))
    for rows in groups if split and not points.all() else ():
        # A pod that a deploy has just started is compared with the others of its group. With no others, a
        # series of errors that appears was at zero before.
        new, known = [row for row in rows if not points[row]], [row for row in rows if points[row]]
        if new and known:
            usual[new], spread[new] = np.median(usual[known]), np.max(spread[known])
        elif new and meaning.counts_errors:
            usual[new], spread[new] = 0, 0
    if (at_zero := spread == 0).any():
        # A series that was always zero has no scale, so such series are compared with each other.
        greatest = np.nan_to_num(np.abs(values[at_zero, split:])).max()
        spread[at_zero] = greatest / _TOTAL_LOSS or 1
    return usual, spread


def _spread(distance: F64) -> F64:
    """A robust standard deviation for each row, from its points' distances to the usual value."""
    rows, points = distance.shape
    parts = distance[:, points % _PARTS :].reshape(rows * _PARTS, points // _PARTS)
    enough = np.isfinite(parts).sum(axis=1) >= _PART_POINTS
    calmest = np.where(enough, _quantile(parts, _SPREAD_QUANTILE), np.inf).reshape(rows, _PARTS).min(axis=1)
    spread: F64 = np.minimum(_quantile(distance, _SPREAD_QUANTILE), _OVER_CALMEST * calmest)
    return spread / _NORMAL_AT_QUANTILE


def _silence(values: F64, split: int, groups: Collection[list[int]]) -> Mask:
    """The points at which a steady series is absent along with all the others of its group.

    A pod that was replaced is therefore not silent, and neither is a series that misses a single point.
    """
    absent, silence = np.isnan(values), np.zeros(values.shape, np.bool_)
    if split < _STEADY_POINTS or not absent[:, split:].any():
        return silence
    steady = absent[:, :split].mean(axis=1) <= 1 - _STEADY_SHARE
    for rows in groups:
        gone = np.asarray(absent[rows].all(axis=0))
        if gone[split:].sum() > 1:
            silence[rows] = steady[rows][:, None] & gone
    return silence


def _strength(during: F64, before: F64) -> F64:
    """The mean evidence of the worse half of the span's points, so that both size and duration count."""
    worst = np.sort(_evidence(during))[..., (during.shape[-1] - 1) // 2 :]
    if worst.shape[-1] > 1:  # one stray point, such as a late scrape, counts for half of its excess
        worst[..., -1] = worst[..., -2:].mean(axis=-1)
    strength: F64 = worst.mean(axis=-1)
    if before.shape[-1]:
        strength -= _SEEN_DISCOUNT * np.minimum(strength, _evidence(before.max(axis=-1)))
    return strength


def _evidence(spreads: F64) -> F64:
    """Zero within the noise, then logarithmic, and level for gross departures."""
    evidence: F64 = _SATURATION * np.tanh(np.log(np.maximum(spreads / _NOISE, 1)) / _SATURATION)
    return evidence


def _onset(departure: F64, present: Mask, split: int) -> int:
    """The first point of the unbroken departure that first reaches half of the peak."""
    half = split + int((departure[split:] >= departure[split:].max() / 2).argmax())
    calm = np.flatnonzero(present[:half] & (departure[:half] <= _NOISE))
    after_calm = int(calm[-1]) + 1 if len(calm) else 0
    return after_calm + int(present[after_calm:].argmax())


def _quantile(values: F64, share: float) -> F64:
    """Of each row, without its NaNs. NumPy's `nanquantile` loops over the rows in Python."""
    if not values.shape[1]:
        return np.full(len(values), np.nan)
    ordered, rows = np.sort(values), np.arange(len(values))
    place = np.maximum(np.isfinite(values).sum(axis=1) - 1, 0) * share
    below: I64 = np.floor(place).astype(np.int64)
    between: F64 = (ordered[rows, below] + ordered[rows, np.ceil(place).astype(np.int64)]) / 2
    return between


def _number(value: float) -> float | None:
    return None if np.isnan(value) else float(value)
