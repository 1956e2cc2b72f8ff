"""Makes residuals scale-free, by dividing each by six measures of its own past size.

Sizes are kept per day for two weeks, upward and downward apart. Medians over the days do not move for
an outage, so its repeat looks as large as it did. The record does move, and so tells the model what the
series has done before. A fault that comes daily moves the median day's extreme too, but not the extreme
of its third worst period of half an hour. Maintenance, holidays, labelled faults and events of their
size are left out.

Medians would take a week to follow a series that has become noisier for good, or has changed its
shape. So once its periods have been loud for about `adapt_after`, the days since then count too.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._kernels.compiled import F32, F64, I64, Mask, kernel

NAMES = (
    "typical",  # the median day's mean size
    "quiet",  # the median day's third greatest period on this side
    "daily",  # the median day's extreme on this side
    "rare",  # the second greatest day's extreme on this side
    "record",  # the greatest extreme on this side, up to two periods ago
    "lately",  # the mean size of the last two periods
)
LIMIT = 1000.0
_DAYS, _DAY = 14, 86400
_SMALLEST, _LARGEST = 1e-38, 3e38  # in float32
_PERIOD_SECONDS, _PERIOD_POINTS = 1800, (4, 30)  # a period lasts about so long, within so many points
_PER_OCTAVE, _OCTAVES = 250, 132  # a past day is kept as a logarithm in two bytes, good to 0.2%

# Rows of a tally, and the tallies of a series. A period is about half an hour.
_SUM, _UP, _DOWN, _THIRD = 0, 1, 2, 3  # the last has its downward twin in the next row
_ROWS = _THIRD + 2
_PERIOD, _LAST_PERIOD, _TODAY = 0, 1, 2
_SECOND = _LAST_PERIOD  # this tally's unused _THIRD rows hold today's second greatest period
# Rows of a series' scales. Each of the last four has its downward twin in the next row.
TYPICAL, LATELY, DAILY, QUIET, RECORD, RARE = 0, 1, 2, 4, 6, 8

_LOUD, _CALM = 2.0, 1.3  # against the median day
_LEAST_PERIODS = 12  # at a long step, fewer loud ones come by chance
_BEFORE_FLAG_FALLS = 0.9  # of `adapt_after`
_STAYING = (
    1 / 3
)  # of its peak, that a period's mean reaches if the series stays away and does not just jump about
_ONE_STAY = 2 / 3  # of the patience: a longer stay on one side is a new level, and not new noise
_FEW_PERIODS = 6  # in a first day: until then its third worst period says little

MEMO = np.dtype(
    [(name, "i8") for name in ("in_period", "periods", "today", "day_began", "days")]
    + [("loud", "i8"), ("loud_from", "i8")]  # the loud periods less the calm ones, and the day of the first
    + [("noisier", "i8"), ("steady", "i8")]  # periods that it has stayed away; negative below
    + [("usual_move", "f8"), ("usual_reach", "f8", 2)]
)


def new_state(count: int, residuals: int) -> dict[str, NDArray[Any]]:
    return {
        "tallies": np.zeros((count, _TODAY + 1, _ROWS, residuals), np.float32),
        "past": np.zeros((count, _ROWS, residuals, _DAYS), np.uint16),
        "scales": np.zeros((count, RARE + 2, residuals), np.float32),
        "periods": np.zeros(count, MEMO),
    }


def period_length(step: int) -> int:
    return int(np.clip(_PERIOD_SECONDS // step, *_PERIOD_POINTS))


def patience(step: int, adapt_after: float) -> int:
    """In periods. It ends before the flag falls, or the new noise would raise another."""
    return max(_LEAST_PERIODS, int(_BEFORE_FLAG_FALLS * adapt_after / (step * period_length(step))))


@kernel
def advance(
    tallies: F32,
    past: Any,
    scales: F32,
    memos: Any,
    offsets: I64,
    times: I64,
    residuals: F32,
    wanted: Mask,
    least: F32,
    floor: F64,
    ignored: Mask,
    period: int,
    patience: int,
    moves: int,
    banded: I64,
    out: F32,
    band: F64,
) -> None:
    """Fill `out` ([residuals * NAMES, N]) where `wanted`, and `band` with the `daily` scales of `banded`.

    No scale is below its residual's `least`, or, if that is 0, below the point's `floor`.
    Residual `moves` is the distance from the last point, and the first of `banded` from the expected value.
    """
    for s in range(len(memos)):
        memo, tally, scale = memos[s], tallies[s], scales[s]
        first = offsets[s]
        while first < offsets[s + 1]:
            last = min(offsets[s + 1], first + period - memo.in_period)
            for k in range(len(least)):
                if wanted[k]:
                    _divide(residuals, k, first, last, scale, least[k], floor, memo.periods > 0, out)
                _tally(residuals[k, first:last], ignored[first:last], tally, k)
            for n in range(first, last):
                for j in range(len(banded)):
                    for side in range(2):
                        band[j, side, n] = scale[DAILY + side, banded[j]] if memo.periods else np.nan
                memo.in_period += not ignored[n]
            if memo.in_period == period:
                turned = _follow_noise(memo, tally, moves, banded[0], period, patience)
                _close_period(memo, tally, scale, period)
                closing = times[last - 1] - memo.day_began >= _DAY and memo.periods > 1
                if closing:
                    _close_day(memo, tally, past[s])
                if closing or memo.periods == 1:
                    memo.day_began = times[last - 1]
                if closing or turned:
                    _scale_by_days(memo, past[s], scale, moves, banded[0])
                _scale_by_today(memo, tally, scale)
            first = last


@kernel
def _tally(values: F32, ignored: Mask, tally: F32, k: int) -> None:
    total, up, down = tally[_PERIOD, _SUM, k], tally[_PERIOD, _UP, k], tally[_PERIOD, _DOWN, k]
    for n in range(len(values)):
        value = values[n] if values[n] == values[n] and not ignored[n] else np.float32(0)
        total += abs(value)
        up, down = value if value > up else up, -value if -value > down else down
    tally[_PERIOD, _SUM, k], tally[_PERIOD, _UP, k], tally[_PERIOD, _DOWN, k] = total, up, down


@kernel
def _divide(
    residuals: F32,
    k: int,
    first: int,
    last: int,
    scale: F32,
    own_floor: float,
    floor: F64,
    warm: bool,
    out: F32,
) -> None:
    values, floors = residuals[k, first:last], floor[first:last]
    for number, row in enumerate((TYPICAL, QUIET, DAILY, RARE, RECORD, LATELY)):
        up, down = scale[row, k], scale[row + (row >= DAILY), k]
        into = out[k * len(NAMES) + number, first:last]
        for n in range(len(values)):
            value = values[n]
            size = up if value > 0 else down
            least = np.float32(own_floor) if own_floor else np.float32(floors[n])
            ratio = value / (size if size > least else least)
            ratio = np.float32(LIMIT) if ratio > LIMIT else ratio
            ratio = np.float32(-LIMIT) if ratio < -LIMIT else ratio
            into[n] = ratio if warm and ratio == ratio else np.float32(0)


@kernel
def _follow_noise(memo: Any, tally: F32, moves: int, off: int, period: int, patience: int) -> bool:
    """Whether `noisier` has changed. A period is loud if it moves twice as much, or strays twice as far.

    One long stay on one side is not: the expected value takes in a new level, and a leak must flag again.
    """
    side = int(tally[_PERIOD, _DOWN, off] > tally[_PERIOD, _UP, off])
    move, peak, sign = tally[_PERIOD, _SUM, moves] / period, tally[_PERIOD, _UP + side, off], 1 - 2 * side
    away = peak > _LOUD * max(memo.usual_reach[0], memo.usual_reach[1])
    stays = away and tally[_PERIOD, _SUM, off] > period * peak * _STAYING
    memo.steady = sign * (max(sign * memo.steady, 0) + 1) * stays
    if not memo.loud:
        memo.loud_from = memo.days
    if memo.days and (move > _LOUD * memo.usual_move or (away and abs(memo.steady) <= _ONE_STAY * patience)):
        memo.loud = min(memo.loud + 1, patience)
    elif move <= _CALM * memo.usual_move and not away:
        memo.loud = max(memo.loud - 1, 0)
    turned = memo.loud == (0 if memo.noisier else patience)
    memo.noisier ^= turned
    return bool(turned)


@kernel
def _close_period(memo: Any, tally: F32, scale: F32, period: int) -> None:
    """A period joins the day's tally one period late, so that a fault is not measured by itself."""
    joining = _PERIOD if memo.periods == 0 else _LAST_PERIOD
    for k in range(scale.shape[1]):
        scale[LATELY, k] = (tally[_PERIOD, _SUM, k] + tally[joining, _SUM, k]) / (2 * period)
        tally[_TODAY, _SUM, k] += tally[joining, _SUM, k]
        for side in range(2):
            size = tally[joining, _UP + side, k]
            for place, row in ((_TODAY, _UP + side), (_SECOND, _THIRD + side), (_TODAY, _THIRD + side)):
                tally[place, row, k], size = max(tally[place, row, k], size), min(tally[place, row, k], size)
        for row in range(_THIRD):
            tally[_LAST_PERIOD, row, k], tally[_PERIOD, row, k] = tally[_PERIOD, row, k], 0
    memo.in_period = 0
    memo.periods += 1
    memo.today += period


@kernel
def _close_day(memo: Any, tally: F32, past: Any) -> None:
    for k in range(past.shape[1]):
        for row in range(_ROWS):
            size = min(
                max(tally[_TODAY, row, k] / (memo.today if row == _SUM else 1), _SMALLEST / 2), _LARGEST
            )
            past[row, k, memo.days % _DAYS] = (np.log2(size) + _OCTAVES) * _PER_OCTAVE + 1 / 2
            tally[_TODAY, row, k] = 0
            if row >= _THIRD:
                tally[_SECOND, row, k] = 0
    memo.days, memo.today = memo.days + 1, 0


@kernel
def _scale_by_days(memo: Any, past: Any, scale: F32, moves: int, off: int) -> None:
    count, ranked = min(memo.days, _DAYS), np.empty(_DAYS, np.uint16)
    recent = min(memo.days - memo.loud_from, count) * memo.noisier
    for k in range(scale.shape[1]):
        for row in range(_ROWS):
            median = 0.0
            for age in range(count):
                value, j = past[row, k, (memo.days - 1 - age) % _DAYS], age
                while j and ranked[j - 1] > value:
                    ranked[j] = ranked[j - 1]
                    j -= 1
                ranked[j] = value
                if age + 1 == recent:
                    median = _size(ranked[recent // 2])
            overall = _size(ranked[(count - 1) // 2])
            median = max(median, overall)
            if row == _SUM:
                scale[TYPICAL, k] = median
                memo.usual_move = overall if k == moves else memo.usual_move
            elif row >= _THIRD:
                scale[QUIET + row - _THIRD, k] = max(median, 2 * scale[TYPICAL, k])
            else:
                least, side = 2 * scale[TYPICAL, k], row - _UP
                scale[DAILY + side, k] = max(median, least)
                memo.usual_reach[side] = overall if k == off else memo.usual_reach[side]
                scale[RARE + side, k] = max(_size(ranked[count - 1 - (count > 2)]), scale[DAILY + side, k])
                scale[RECORD + side, k] = max(_size(ranked[count - 1]), least)


@kernel
def _scale_by_today(memo: Any, tally: F32, scale: F32) -> None:
    """Today counts for the record, and for every scale until there is a whole day to go by."""
    fresh = memo.today > 0 and (memo.days == 0 or (memo.noisier and memo.days - memo.loud_from < 2))
    for k in range(scale.shape[1]):
        if fresh:
            typical = tally[_TODAY, _SUM, k] / memo.today
            scale[TYPICAL, k] = max(scale[TYPICAL, k], typical) if memo.days else typical
        for side in range(2):
            today = max(tally[_TODAY, _UP + side, k], 2 * scale[TYPICAL, k])
            scale[RECORD + side, k] = max(scale[RECORD + side, k], today)
            if fresh:
                scale[DAILY + side, k] = max(scale[DAILY + side, k], today)
                scale[RARE + side, k] = max(scale[RARE + side, k], today)
                third = max(
                    tally[_TODAY, _THIRD + side, k] if memo.periods > _FEW_PERIODS else today,
                    2 * scale[TYPICAL, k],
                )
                scale[QUIET + side, k] = max(scale[QUIET + side, k], third) if memo.days else third


@kernel
def _size(code: int) -> float:
    size = 2.0 ** (code / _PER_OCTAVE - _OCTAVES)
    return size if size > _SMALLEST else 0.0
