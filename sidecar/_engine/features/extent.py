"""Where a value lies among the values of the last two weeks, whatever their time of day.

A person who looks at a chart sees this first. A level that the series visits for hours every week is
seldom a fault, however badly the expected value foresaw it, and a departure that is a small part
of the chart's height is hard to see at all.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._engine.features.records import Records, declare
from sidecar._kernels.compiled import F32, F64, I64, Mask, kernel

_HOUR, _DAY = 3600, 86400
_DAYS = 14
_HOURS = _DAYS * 24
_RECENT_HOURS = 12  # these are no precedent, because they may belong to the fault at hand
_NEARLY = 0.15  # of the departure: a level that falls short by less than this counts as the same
_LIMIT = 100.0
_FEW_DAYS = 4  # with fewer days than this, the second most extreme day is an ordinary one
_POINT, _SUSTAINED = 0, 1  # a day's extremes are kept of single points, and of the median of ten
_USUAL, _RARE, _RECORD = 0, 1, 2  # the median day, the second most extreme day, and the most extreme

# Distances are in chart heights: from the second lowest day's low to the second highest day's high.
EXTENT = declare(
    "range.departure",  # of the point from the expected value
    "range.past_usual",  # how far the point is past the median day's extreme, on the side of its departure
    "range.past_rare",
    "range.past_record",
    "range.sustained_past_usual",  # the same for the median of the last ten points
    "range.sustained_past_rare",
    "range.hours",  # the share of earlier hours whose mean was about as far out as the point, or further
)
_MEMO = np.dtype(
    [
        *((name, "i8") for name in ("hour", "day_began", "days", "known_hours")),
        ("count", "f8"),
        ("total", "f8"),
        # These three are [kind, side]. Lows are negated, so that the greater number is the more extreme.
        ("today", "f4", (2, 2)),
        ("past", "f4", (2, 2, _DAYS)),
        ("edges", "f4", (2, 2, _RECORD + 1)),
        ("recent", "f4", _RECENT_HOURS),
    ],
    align=True,
)


def new_state(count: int) -> dict[str, NDArray[Any]]:
    memos = np.zeros(count, _MEMO)
    memos["today"], memos["edges"], memos["recent"] = -np.inf, -np.inf, np.nan
    return {"extent": memos, "extent.hours": np.full((count, _HOURS), np.nan, np.float32)}


@kernel
def advance(
    memos: Any,
    hourly: F32,
    offsets: I64,
    times: I64,
    values: F64,
    residuals: Records,
    floor: F64,
    ignored: Mask,
    out: Records,
) -> None:
    """Fill `out`, of EXTENT, which is zeroed."""
    ranked = np.empty(_DAYS)
    for s in range(len(memos)):
        memo, hours = memos[s], hourly[s]
        for n in range(offsets[s], offsets[s + 1]):
            time, x, off, row = times[n], values[n], residuals[n].seasonal, out[n]
            sustained = x - residuals[n].median10
            if time // _HOUR != memo.hour:
                _close_hour(memo, hours, time, ranked)
            if not ignored[n]:
                memo.count, memo.total = memo.count + 1, memo.total + x
                for kind, value in ((_POINT, x), (_SUSTAINED, sustained)):
                    memo.today[kind, 0] = max(memo.today[kind, 0], value)
                    memo.today[kind, 1] = max(memo.today[kind, 1], -value)
            height = np.float64(memo.edges[_POINT, 0, _RARE]) + memo.edges[_POINT, 1, _RARE]
            if not (np.isfinite(height) and np.isfinite(off)):
                continue
            height, side = max(height, floor[n]), int(off < 0)
            sign = -1.0 if side else 1.0
            row["range.departure"] = _ratio(abs(off), height)
            row["range.past_usual"] = _ratio(sign * x - memo.edges[_POINT, side, _USUAL], height)
            row["range.past_rare"] = _ratio(sign * x - memo.edges[_POINT, side, _RARE], height)
            row["range.past_record"] = _ratio(sign * x - memo.edges[_POINT, side, _RECORD], height)
            usual, rare = memo.edges[_SUSTAINED, side, _USUAL], memo.edges[_SUSTAINED, side, _RARE]
            row["range.sustained_past_usual"] = _ratio(sign * sustained - usual, height)
            row["range.sustained_past_rare"] = _ratio(sign * sustained - rare, height)
            beyond = _count_beyond(hours, np.float32(sign), np.float32(sign * (x - _NEARLY * off)))
            row["range.hours"] = beyond / min(max(memo.known_hours, 1), _HOURS)


@kernel
def _count_beyond(hours: F32, sign: Any, level: Any) -> int:
    count = 0
    for k in range(len(hours)):
        count += sign * hours[k] >= level
    return count


@kernel
def _close_hour(memo: Any, hours: F32, time: int, ranked: F64) -> None:
    """An hour's mean waits in `recent` before it joins `hours`. Days are counted from the first point."""
    if not memo.day_began:
        memo.day_began = time
    if memo.count:
        oldest = memo.recent[0]
        for k in range(1, _RECENT_HOURS):
            memo.recent[k - 1] = memo.recent[k]
        memo.recent[_RECENT_HOURS - 1] = memo.total / memo.count
        if oldest == oldest:
            hours[memo.known_hours % _HOURS] = oldest
            memo.known_hours += 1
    memo.hour, memo.count, memo.total = time // _HOUR, 0, 0
    closing = time - memo.day_began >= _DAY and np.isfinite(memo.today[_POINT, 0])
    if memo.days and not closing:
        return
    count = min(memo.days + 1, _DAYS)
    for kind in (_POINT, _SUSTAINED):
        for side in range(2):
            memo.past[kind, side, memo.days % _DAYS] = memo.today[kind, side]
            for day in range(count):
                value, j = memo.past[kind, side, day], day
                while j and ranked[j - 1] < value:
                    ranked[j] = ranked[j - 1]
                    j -= 1
                ranked[j] = value
            memo.edges[kind, side, _USUAL] = ranked[count // 2]
            memo.edges[kind, side, _RARE] = ranked[int(count >= _FEW_DAYS)]
            memo.edges[kind, side, _RECORD] = ranked[0]
            if closing:
                memo.today[kind, side] = -np.inf
    if closing:
        memo.days, memo.day_began = memo.days + 1, time


@kernel
def _ratio(distance: float, height: float) -> float:
    ratio = distance / height
    return min(max(ratio, -_LIMIT), _LIMIT) if ratio == ratio else 0.0
