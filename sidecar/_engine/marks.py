"""What labels and the calendar change in the engine: what is not learnt, and what may not alert."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sidecar._domain.settings import HOUR, Settings
from sidecar._domain.track import Span
from sidecar._engine.scheduled import scheduled_spans
from sidecar._kernels.compiled import I64, kernel

U8 = NDArray[np.uint8]

KEPT_OUT, CHANGED = 2**60 - 1, 2**60  # bits of an hour: one for each of its minutes, and one more
SETTLING, MAINTENANCE, HOLIDAY, FAULT = 1, 2, 4, 8  # bits of a point
_POINT_BITS = {"maintenance": MAINTENANCE, "holiday": HOLIDAY, "anomaly": FAULT, "changed": SETTLING}
_ALL_ROWS = -1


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
    named = {key for span in spans for key in span.keys or ()}.intersection(keys)
    row_of = {key: row for row, key in enumerate(named, 1)}
    hours = np.zeros((len(named) + 1, int(times[-1]) // HOUR - first_hour + 1), np.int64)
    points = np.zeros((len(named) + 1, len(times)), np.uint8)
    table = [
        (row, _POINT_BITS[span.kind], span.start, span.end, False)
        for span in spans
        for row in ([_ALL_ROWS] if span.keys is None else [row_of[key] for key in span.keys & named])
    ]
    # A scheduled window is kept to the minute, or a daily one would take whole hours from every day.
    scheduled = scheduled_spans(settings, first_hour * HOUR, int(times[-1]))
    table += [(_ALL_ROWS, _POINT_BITS[span.kind], span.start, span.end, True) for span in scheduled]
    _set_bits(np.array(table, np.int64).reshape(-1, 5), times, first_hour, hours, points)
    row = np.array([row_of.get(key, 0) for key in keys] if named else np.zeros(len(keys)), np.int64)
    return Marks(row, first_hour, hours, points)


@kernel
def _set_bits(table: I64, times: I64, first_hour: int, hours: I64, points: U8) -> None:
    """Each line of `table` has a row, a point's bit, a start, an end, and whether it counts by the minute."""
    for line in table:
        row, bit, start, end, by_minute = line[0], line[1], line[2], line[3], line[4]
        first = max(0, start // HOUR - first_hour)
        last = min(end // HOUR - first_hour, hours.shape[1] - 1)
        if bit == SETTLING:  # it lasts until a whole hour has given the new level
            last, end = first, max(end, (start // HOUR + 2) * HOUR - 1)
        for each in range(max(row, 0), len(hours) if row == _ALL_ROWS else row + 1):
            for column in range(np.searchsorted(times, start), np.searchsorted(times, end + 1)):
                points[each, column] |= bit
            for hour in range(first, last + 1):
                minutes, began = CHANGED if bit == SETTLING else KEPT_OUT, (first_hour + hour) * HOUR
                if by_minute:
                    minutes &= -1 << max(0, start - began) // 60
                    minutes &= (2 << min(end - began, HOUR - 1) // 60) - 1
                hours[each, hour] |= minutes
