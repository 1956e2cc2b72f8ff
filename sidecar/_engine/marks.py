"""What labels change in the engine: hours kept out of baselines, and points that may not alert."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sidecar._compiled import I64
from sidecar._settings import HOUR
from sidecar._track import Span

U8 = NDArray[np.uint8]

KEPT_OUT, CHANGED = 1, 2  # bits of an hour
SETTLING, MAINTENANCE = 1, 2  # bits of a point


@dataclass(frozen=True)
class Marks:
    """Series that no span names share row 0 of `hours` and `points`."""

    row: I64  # [S]
    first_hour: int
    hours: U8  # [rows, hours from first_hour on]
    points: U8  # [rows, T]


def shapes_baseline(span: Span) -> bool:
    """An anomaly counts once it is known which series it was in."""
    if span.kind == "anomaly":
        return span.keys is not None and len(span.keys) == 1
    return span.kind in ("maintenance", "changed")


def lay_out(spans: Sequence[Span], keys: Sequence[str], times: I64, hours_back: int) -> Marks:
    """Lay `spans` over the steps at `times` and the `hours_back` hours before them."""
    first_hour = int(times[0]) // HOUR - hours_back
    spans = [s for s in spans if s.end >= first_hour * HOUR and s.start <= times[-1] and shapes_baseline(s)]
    named = {key for span in spans for key in span.keys or ()}.intersection(keys)
    row_of = {key: row for row, key in enumerate(named, 1)}
    hours = np.zeros((len(named) + 1, int(times[-1]) // HOUR - first_hour + 1), np.uint8)
    points = np.zeros((len(named) + 1, len(times)), np.uint8)
    for span in spans:
        rows = slice(None) if span.keys is None else [row_of[key] for key in span.keys & named]
        first, last = max(0, span.start // HOUR - first_hour), span.end // HOUR - first_hour
        if span.kind == "changed":
            hours[rows, first : first + 1] |= CHANGED
            measured = max(span.end, (span.start // HOUR + 2) * HOUR - 1)  # a whole hour gives the new level
            points[rows, _within(times, span.start, measured)] |= SETTLING
        else:
            hours[rows, first : last + 1] |= KEPT_OUT
        if span.kind == "maintenance":
            points[rows, _within(times, span.start, span.end)] |= MAINTENANCE
    row = np.array([row_of.get(key, 0) for key in keys] if named else np.zeros(len(keys)), np.int64)
    return Marks(row, first_hour, hours, points)


def _within(times: I64, start: int, end: int) -> slice:
    return slice(np.searchsorted(times, start), np.searchsorted(times, end, side="right"))
