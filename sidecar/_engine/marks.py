"""What labels and the calendar change in the engine: what is not learnt, and what may not alert."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sidecar._compiled import I64
from sidecar._engine.scheduled import scheduled_spans
from sidecar._settings import HOUR, Settings
from sidecar._track import Span

U8 = NDArray[np.uint8]

KEPT_OUT, CHANGED = 2**60 - 1, 2**60  # bits of an hour: one for each of its minutes, and one more
SETTLING, MAINTENANCE, HOLIDAY, INCIDENT = 1, 2, 4, 8  # bits of a point
_POINT_BITS = {"maintenance": MAINTENANCE, "holiday": HOLIDAY, "anomaly": INCIDENT}


@dataclass(frozen=True)
class Marks:
    """Series that no span names share row 0 of `hours` and `points`."""

    row: I64  # [S]
    first_hour: int
    hours: I64  # [rows, hours from first_hour on]
    points: U8  # [rows, T]


def shapes_baseline(span: Span) -> bool:
    """An anomaly counts once it is known which series it was in."""
    if span.kind == "anomaly":
        return span.keys is not None and len(span.keys) == 1
    return span.kind in ("maintenance", "holiday", "changed")


def lay_out(
    spans: Sequence[Span], settings: Settings, keys: Sequence[str], times: I64, hours_back: int
) -> Marks:
    """Lay `spans` and the KPI's calendar over the steps at `times` and the `hours_back` hours before them."""
    first_hour = int(times[0]) // HOUR - hours_back
    spans = [s for s in spans if s.end >= first_hour * HOUR and s.start <= times[-1] and shapes_baseline(s)]
    scheduled = set(scheduled_spans(settings, first_hour * HOUR, int(times[-1])))
    named = {key for span in spans for key in span.keys or ()}.intersection(keys)
    row_of = {key: row for row, key in enumerate(named, 1)}
    hours = np.zeros((len(named) + 1, int(times[-1]) // HOUR - first_hour + 1), np.int64)
    points = np.zeros((len(named) + 1, len(times)), np.uint8)
    for span in [*spans, *scheduled]:
        rows = slice(None) if span.keys is None else [row_of[key] for key in span.keys & named]
        first, last = max(0, span.start // HOUR - first_hour), span.end // HOUR - first_hour
        if span.kind == "changed":
            hours[rows, first : first + 1] |= CHANGED
            measured = max(span.end, (span.start // HOUR + 2) * HOUR - 1)  # a whole hour gives the new level
            points[rows, _within(times, span.start, measured)] |= SETTLING
            continue
        points[rows, _within(times, span.start, span.end)] |= _POINT_BITS[span.kind]
        minutes = np.full(last + 1 - first, KEPT_OUT)
        if span in scheduled:  # or a daily window would take the rest of its hours from every day
            minutes[0] &= -1 << max(0, span.start - (first_hour + first) * HOUR) // 60
            minutes[-1] &= (2 << span.end % HOUR // 60) - 1
        hours[rows, first : last + 1] |= minutes[: hours.shape[1] - first]
    row = np.array([row_of.get(key, 0) for key in keys] if named else np.zeros(len(keys)), np.int64)
    return Marks(row, first_hour, hours, points)


def _within(times: I64, start: int, end: int) -> slice:
    return slice(np.searchsorted(times, start), np.searchsorted(times, end, side="right"))
