"""How far a series strays at this time of day. A night of few requests must not set the scale for noon."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._engine.features.records import Records, declare
from sidecar._kernels.compiled import F32, F64, I64, Mask, kernel

_HOUR, _DAY_HOURS = 3600, 24
_DAYS, _LEAST_DAYS = 7, 3
_COARSE_STEP, _WIDEST = 900, 3  # at a longer step, so many hours either side are looked at, instead of one
_HOURS = _DAYS * _DAY_HOURS + _WIDEST + 1
_LEAST_SHARE = 0.01  # of the noisiest hour's reach: an hour with no noise at all has only been lucky
_WIDEST_KEPT = 0.97  # each hour, so that the noisiest hour is remembered for about a day
# One side's reach is at least a share of both sides' sum, which is capped at a multiple of the calmer side.
_LEAST_SIDE, _MOST_LOPSIDED = 0.3, 4
_TRAIL, _LIMIT = 8, 1e4

AT_HOUR = declare("at_hour", "at_hour_mean8")  # the departure, in this hour's reach
LEAST_SCALES = (1.0, 0.4)  # what plain noise gives: the first days, when these are 0, must not set the scales
_MEMO = np.dtype(
    [
        ("hour", "i8"),
        ("widest", "f8"),
        ("reach", "f8", 2),
        ("trail", "f4", _TRAIL),
        ("peaks", "f4", (_HOURS, 2)),
    ]
)


def new_state(count: int) -> dict[str, NDArray[Any]]:
    return {"hourly_noise": np.zeros(count, _MEMO)}


@kernel
def advance(
    memos: Any,
    seen: I64,
    offsets: I64,
    times: I64,
    step: int,
    residuals: Records,
    floor: F64,
    ignored: Mask,
    out: Records,
    reach: F64,
) -> None:
    """Fill `out`, of AT_HOUR, and `reach` ([2, N], upward and downward; NaN while it is not known)."""
    ranked, width = np.empty(_DAYS), 1 if step <= _COARSE_STEP else _WIDEST
    for s in range(len(memos)):
        memo = memos[s]
        for n in range(offsets[s], offsets[s + 1]):
            hour, off = times[n] // _HOUR, residuals[n].seasonal
            if hour != memo.hour:
                _open_hour(memo, hour, width, ranked)
            if not ignored[n]:
                for side in range(2):
                    size, slot = max(-off if side else off, 0.0), hour % _HOURS
                    if not memo.peaks[slot, side] > size:
                        memo.peaks[slot, side] = size
            reach[0, n], reach[1, n] = memo.reach[0], memo.reach[1]
            ratio = off / (memo.reach[0 if off > 0 else 1] + floor[n])
            out[n].at_hour = min(max(ratio, -_LIMIT), _LIMIT) if ratio == ratio else 0.0
            memo.trail[(seen[s] + n - offsets[s]) % _TRAIL] = out[n].at_hour
            total = 0.0
            for slot in range(_TRAIL):
                total += memo.trail[slot]
            out[n].at_hour_mean8 = total / _TRAIL


@kernel
def _open_hour(memo: Any, hour: int, width: int, ranked: F64) -> None:
    for gone in range(max(memo.hour + 1, hour + 1 - _HOURS), hour + 1):
        memo.peaks[gone % _HOURS, 0] = memo.peaks[gone % _HOURS, 1] = np.nan
    up, down = _usual(memo.peaks, hour, width, 0, ranked), _usual(memo.peaks, hour, width, 1, ranked)
    memo.hour, memo.widest = hour, max(_WIDEST_KEPT * memo.widest, max(up, down) if up == up else 0.0)
    least = max(_LEAST_SHARE * memo.widest, _LEAST_SIDE * min(up + down, _MOST_LOPSIDED * min(up, down)))
    known = up == up and memo.widest > 0
    memo.reach[0], memo.reach[1] = (max(up, least), max(down, least)) if known else (np.nan, np.nan)


@kernel
def _usual(peaks: F32, hour: int, width: int, side: int, ranked: F64) -> float:
    """The median day's extreme around this hour. Last week's counts if another day had as much: a weekend."""
    count, peak = 0, -1.0
    for day in range(1, _DAYS + 1):
        peak, middle = -1.0, hour - _DAY_HOURS * day
        for then in range(middle - width, middle + width + 1):
            peak = peaks[then % _HOURS, side] if peaks[then % _HOURS, side] > peak else peak
        if peak >= 0:
            j = count
            while j and ranked[j - 1] > peak:
                ranked[j] = ranked[j - 1]
                j -= 1
            ranked[j], count = peak, count + 1
    return max(ranked[(count - 1) // 2], min(peak, ranked[count - 2])) if count >= _LEAST_DAYS else np.nan
