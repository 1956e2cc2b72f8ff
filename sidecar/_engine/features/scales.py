"""Makes residuals scale-free, by dividing each by five measures of its own past size.

Sizes are kept per day, upward and downward apart, for two weeks. Medians over the days do not move
for an outage, so its repeat looks as large as it did. The record does move, and so tells the model
what the series has done before. A fault that comes daily moves the median day's extreme too, but
not its third greatest spell. Maintenance, holidays, and labelled incidents and their like are left out.

Medians would take a week to follow a series that has become noisier for good, or has changed its
shape. So once its spells have been loud for about `adapt_after`, the days since then count too.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._compiled import F32, F64, I64, Mask, kernel

NAMES = (
    "typical",  # the median day's mean size
    "quiet",  # the median day's third greatest spell on this side
    "daily",  # the median day's extreme on this side
    "record",  # the greatest extreme on this side, up to two spells ago
    "lately",  # the mean size of the last two spells
)
LIMIT = 1000.0
_DAYS = 14
_PER_OCTAVE, _OCTAVES = 250, 132  # a past day is kept as a logarithm in two bytes, good to 0.2%

# Rows of a tally, and the tallies of a series. A spell is about half an hour.
_SUM, _UP, _DOWN, _THIRD = 0, 1, 2, 3  # the last has its downward twin in the next row
_SPELL, _LAST_SPELL, _TODAY = 0, 1, 2
_SECOND = _LAST_SPELL  # this tally's unused _THIRD rows hold today's second greatest spell
# Rows of a series' scales. Each of the last three has its downward twin in the next row.
TYPICAL, LATELY, DAILY, QUIET, RECORD = 0, 1, 2, 4, 6

_LOUD, _CALM = 2.0, 1.3  # against the median day
_LEAST_SPELLS = 12  # at a long step, fewer loud ones come by chance

MEMO = np.dtype(
    [(name, "i8") for name in ("in_spell", "spells", "today", "day_began", "days")]
    + [("loud", "i8"), ("loud_from", "i8")]  # the loud spells less the calm ones, and the day of the first
    + [("noisier", "i8"), ("steady", "i8")]  # spells that it has stayed away; negative below
    + [("usual_move", "f8"), ("usual_reach", "f8", 2)]
)


def new_state(count: int, residuals: int) -> dict[str, NDArray[Any]]:
    return {
        "tallies": np.zeros((count, 3, 5, residuals), np.float32),
        "past": np.zeros((count, 5, residuals, _DAYS), np.uint16),
        "scales": np.zeros((count, 8, residuals), np.float32),
        "spells": np.zeros(count, MEMO),
    }


def spell_length(step: int) -> int:
    return int(np.clip(1800 // step, 4, 30))


def patience(step: int, adapt_after: float) -> int:
    """In spells. It ends before the flag falls, or the new noise would raise another."""
    return max(_LEAST_SPELLS, int(0.9 * adapt_after / (step * spell_length(step))))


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
    spell: int,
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
            last = min(offsets[s + 1], first + spell - memo.in_spell)
            for k in range(len(least)):
                if wanted[k]:
                    _divide(residuals, k, first, last, scale, least[k], floor, memo.spells > 0, out)
                for n in range(first, last):
                    value = residuals[k, n]
                    if value == value and not ignored[n]:
                        tally[_SPELL, _SUM, k] += abs(value)
                        tally[_SPELL, _UP, k] = max(tally[_SPELL, _UP, k], value)
                        tally[_SPELL, _DOWN, k] = max(tally[_SPELL, _DOWN, k], -value)
            for n in range(first, last):
                for j in range(len(banded)):
                    for side in range(2):
                        band[j, side, n] = scale[DAILY + side, banded[j]] if memo.spells else np.nan
                memo.in_spell += not ignored[n]
            if memo.in_spell == spell:
                turned = _follow_noise(memo, tally, moves, banded[0], spell, patience)
                _close_spell(memo, tally, scale, spell)
                closing = times[last - 1] - memo.day_began >= 86400 and memo.spells > 1
                if closing:
                    _close_day(memo, tally, past[s])
                if closing or memo.spells == 1:
                    memo.day_began = times[last - 1]
                if closing or turned:
                    _scale_by_days(memo, past[s], scale, moves, banded[0])
                _scale_by_today(memo, tally, scale)
            first = last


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
    for number, row in enumerate((TYPICAL, QUIET, DAILY, RECORD, LATELY)):
        up, down = scale[row, k], scale[row + (row >= DAILY), k]
        into = out[k * 5 + number, first:last]
        for n in range(len(values)):
            value = values[n]
            size = up if value > 0 else down
            least = np.float32(own_floor) if own_floor else np.float32(floors[n])
            ratio = value / (size if size > least else least)
            ratio = np.float32(LIMIT) if ratio > LIMIT else ratio
            ratio = np.float32(-LIMIT) if ratio < -LIMIT else ratio
            into[n] = ratio if warm and ratio == ratio else np.float32(0)


@kernel
def _follow_noise(memo: Any, tally: F32, moves: int, off: int, spell: int, patience: int) -> bool:
    """Whether `noisier` has changed. A spell is loud if its points move twice as much, or stray twice as far.

    One long stay on one side is not: the expected value takes in a new level, and a leak must flag again.
    """
    side = int(tally[_SPELL, _DOWN, off] > tally[_SPELL, _UP, off])
    move, peak, sign = tally[_SPELL, _SUM, moves] / spell, tally[_SPELL, _UP + side, off], 1 - 2 * side
    away = peak > _LOUD * max(memo.usual_reach[0], memo.usual_reach[1])
    stays = away and tally[_SPELL, _SUM, off] > spell * peak / 3
    memo.steady = sign * (max(sign * memo.steady, 0) + 1) * stays
    if not memo.loud:
        memo.loud_from = memo.days
    if memo.days and (move > _LOUD * memo.usual_move or (away and abs(memo.steady) <= 2 * patience // 3)):
        memo.loud = min(memo.loud + 1, patience)
    elif move <= _CALM * memo.usual_move and not away:
        memo.loud = max(memo.loud - 1, 0)
    turned = memo.loud == (0 if memo.noisier else patience)
    memo.noisier ^= turned
    return bool(turned)


@kernel
def _close_spell(memo: Any, tally: F32, scale: F32, spell: int) -> None:
    """A spell joins the day's tally one spell late, so that an incident is not measured by itself."""
    joining = _SPELL if memo.spells == 0 else _LAST_SPELL
    for k in range(scale.shape[1]):
        scale[LATELY, k] = (tally[_SPELL, _SUM, k] + tally[joining, _SUM, k]) / (2 * spell)
        tally[_TODAY, _SUM, k] += tally[joining, _SUM, k]
        for side in range(2):
            size = tally[joining, _UP + side, k]
            for place, row in ((_TODAY, _UP + side), (_SECOND, _THIRD + side), (_TODAY, _THIRD + side)):
                tally[place, row, k], size = max(tally[place, row, k], size), min(tally[place, row, k], size)
        for row in range(3):
            tally[_LAST_SPELL, row, k], tally[_SPELL, row, k] = tally[_SPELL, row, k], 0
    memo.in_spell = 0
    memo.spells += 1
    memo.today += spell


@kernel
def _close_day(memo: Any, tally: F32, past: Any) -> None:
    for k in range(past.shape[1]):
        for row in range(5):
            size = min(max(tally[_TODAY, row, k] / (memo.today if row == _SUM else 1), 1e-39), 3e38)
            past[row, k, memo.days % _DAYS] = (np.log2(size) + _OCTAVES) * _PER_OCTAVE + 0.5
            tally[_TODAY, row, k] = 0
            if row >= _THIRD:
                tally[_SECOND, row, k] = 0
    memo.days, memo.today = memo.days + 1, 0


@kernel
def _scale_by_days(memo: Any, past: Any, scale: F32, moves: int, off: int) -> None:
    count, ranked = min(memo.days, _DAYS), np.empty(_DAYS, np.uint16)
    recent = min(memo.days - memo.loud_from, count) * memo.noisier
    for k in range(scale.shape[1]):
        for row in range(5):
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
                third = max(
                    tally[_TODAY, _THIRD + side, k] if memo.spells > 6 else today, 2 * scale[TYPICAL, k]
                )
                scale[QUIET + side, k] = max(scale[QUIET + side, k], third) if memo.days else third


@kernel
def _size(code: int) -> float:
    size = 2.0 ** (code / _PER_OCTAVE - _OCTAVES)
    return size if size > 1e-38 else 0.0
