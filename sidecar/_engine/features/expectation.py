"""Corrects the prediction from earlier days in three cases: a slow change, a return, and a holiday.

The prediction follows today's level. It therefore takes in a slow change without noticing, and it is
wrong when the series comes back from a long departure. Both are judged by four weeks of daily levels.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._engine.features.records import Records, declare
from sidecar._kernels.compiled import F32, F64, I64, Mask, kernel

_HOUR, _DAY = 3600, 86400
_TICKS, _DAYS = 6, 28  # levels kept for a day, and days
_WEEK = 7
_LEAST_LEVELS = 3  # for a quantile
_MEDIAN, _QUIET_DAY = 0.5, 0.2  # quantiles of the daily levels: the second is a weekend day, if there are any

_CREEP_DAYS, _TREND_DAYS = 3, 13  # the days that must creep, and all the daily changes that are looked at
_LEAST_CREEP = 0.11  # of the level, over those days
_CREEP_DEVIATIONS = 12.0  # usual changes from one day to the next
_MOSTLY = 0.6  # each day must do this much of its part of a creep, and this much must be new ground
_UNDO_POINTS = 4  # over which a creep is seen to have been undone, as by a restart

_SETTLED = 10  # points near the old level, after which the series counts as back
_MUCH_NEARER = 3  # times nearer to the old level than to the new one
_HOMEWARD = 0.2  # of the gap between those levels, that must lead towards the level of most days
_SAME_LEVEL = 0.1  # of the value

_HOLIDAY_MEMORY, _SAME_HOLIDAY = 1800, 12 * _HOUR  # seconds
_QUIETEST = 0.3  # of an ordinary day, for a series whose weekends do not show what a quiet one is
_QUIET_WEEKENDS = 0.85  # of an ordinary day
_PAST_WEEKEND = 1.3  # a holiday may go this far along the way from an ordinary day to a weekend
_SUDDEN = 0.25  # of the value: a larger departure from the holiday so far is not followed
_MORE_TELLING = 3  # times the recent squared gap between both kinds of day, at which the fit starts anew

EXPECTATION = declare(
    "expected",
    "creep",  # how far the level has crept from its trend, if that is beyond doubt; else 0
    kind="f8",
)
_MEMO = np.dtype(
    [(name, "i8") for name in ("tick", "near_old", "homeward_until", "holiday_at")]
    + [(name, "f8") for name in ("home", "homeward", "creep", "off", "weekends")]
    + [("blend", "f8", 2), ("gain", "f8", 2), ("levels", "f4", _TICKS * _DAYS)]
)


def new_state(count: int) -> dict[str, NDArray[Any]]:
    return {"expectation": np.zeros(count, _MEMO)}


@kernel
def advance(
    memos: Any,
    offsets: I64,
    times: I64,
    values: F64,
    step: int,
    holiday: Mask,
    baseline: Records,
    out: Records,
) -> None:
    """Fill `out`, of EXPECTATION."""
    levels, work = np.empty(_DAYS), np.empty((2, _DAYS))
    for s in range(len(memos)):
        memo = memos[s]
        for n in range(offsets[s], offsets[s + 1]):
            time, x, base = times[n], values[n], baseline[n]
            tick = time * _TICKS // _DAY
            if tick != memo.tick:
                _note_level(memo.levels, memo.tick, tick, base.day_median, levels)
                memo.tick, memo.home = tick, _quantile(levels, _DAYS, _MEDIAN, work[0])
                memo.weekends = _quantile(levels, _WEEK, _QUIET_DAY, work[0]) / _quantile(
                    levels, _WEEK, _MEDIAN, work[0]
                )
                memo.creep = _creep(levels, work)
            if holiday[n]:
                expected = _on_holiday(memo, time, step, x, base.aligned, base.weekend)
            else:
                expected = _on_return(memo, time, x, base)
            memo.off += (x - base.aligned - memo.off) / _UNDO_POINTS
            undone = memo.off / memo.creep < -_MOSTLY or holiday[n]  # as when a leaking process is restarted
            out[n].expected, out[n].creep = expected, 0.0 if undone else memo.creep


@kernel
def _note_level(ring: F32, last: int, tick: int, level: float, levels: F64) -> None:
    """And fill `levels` with those of 0, 1, 2, ... days ago."""
    for gone in range(max(last + 1, tick - len(ring)), tick):
        ring[gone % len(ring)] = np.nan
    ring[tick % len(ring)] = level
    for day in range(_DAYS):
        levels[day] = ring[(tick - day * _TICKS) % len(ring)]


@kernel
def _quantile(values: F64, count: int, share: float, ranked: F64) -> float:
    """Of those of the first `count` values that are known, if three are."""
    known = 0
    for k in range(count):
        value, j = values[k], known
        if value == value:
            while j and ranked[j - 1] > value:
                ranked[j] = ranked[j - 1]
                j -= 1
            ranked[j], known = value, known + 1
    return ranked[int(share * known)] if known >= _LEAST_LEVELS else np.nan


@kernel
def _creep(levels: F64, work: F64) -> float:
    """The level has left its trend a little more each day, for ground that it has not been on.

    The days are compared with each other, and with those a week and two weeks before, which
    takes weekends out. Of three opinions the middle one counts.
    """
    raw, week, fortnight = (
        _off_trend(levels, 0, work),
        _off_trend(levels, _WEEK, work),
        _off_trend(levels, 2 * _WEEK, work),
    )
    if week != week or (abs(raw) > 0 and (fortnight != fortnight or raw * (week + fortnight) > 0)):
        creep = raw
    else:
        creep = week if fortnight != fortnight or week * fortnight > 0 else 0.0
    for day in range(_WEEK, _DAYS, _WEEK):
        if (levels[0] - levels[day]) / creep < _MOSTLY:
            return 0.0
    return creep if creep == creep else 0.0


@kernel
def _off_trend(levels: F64, lag: int, work: F64) -> float:
    """NaN if there are too few days to tell."""
    changes, count = work[1], _TREND_DAYS
    for day in range(count):
        changes[day] = (
            levels[day] - levels[day + 1] - (levels[day + lag] - levels[day + lag + 1] if lag else 0)
        )
    earlier = changes[_CREEP_DAYS:]
    trend = _quantile(earlier, count - _CREEP_DAYS, _MEDIAN, work[0])
    total = 0.0
    for day in range(count):
        total += changes[day] - trend if day < _CREEP_DAYS else 0
        changes[day] = changes[day] - trend if day < _CREEP_DAYS else abs(changes[day] - trend)
    usual = _quantile(earlier, count - _CREEP_DAYS, _MEDIAN, work[0])
    if total != total or np.isnan(earlier[_LEAST_LEVELS]):
        return np.nan
    for day in range(_CREEP_DAYS):
        if not changes[day] / total > _MOSTLY / _CREEP_DAYS:
            return 0.0
    least = max(_LEAST_CREEP * abs(levels[_CREEP_DAYS]), _CREEP_DEVIATIONS * usual, _CREEP_DAYS * abs(trend))
    return total if abs(total) > least else 0.0


@kernel
def _on_return(memo: Any, time: int, x: float, base: Any) -> float:
    """A return to the old level, after a change had been taken in, is no departure.

    It must lead towards the level of most days: an outage that comes again does not. Once the series is
    back, it is expected there until the day's level has caught up, so that a relapse flags.
    """
    aligned = base.aligned
    old = base.fortnight if 2 * abs(x - base.fortnight) < abs(x - base.plain) else base.plain
    side, gap, miss = 1 if old > aligned else -1, abs(old - aligned), abs(x - old)
    if side * (memo.home - base.day_level) > _HOMEWARD * gap and _MUCH_NEARER * miss < abs(x - aligned):
        known = time < memo.homeward_until and side * memo.homeward > side * (memo.home - base.day_level)
        if not known:  # the day's level soon follows it home
            memo.homeward_until, memo.homeward = time + _DAY, memo.home - base.day_level
    homeward = time < memo.homeward_until and side * memo.homeward > _HOMEWARD * gap
    near = homeward and _MUCH_NEARER * miss < abs(x - aligned) and 2 * miss <= max(abs(x), abs(old))
    settled = homeward and memo.near_old >= _SETTLED
    if not settled:
        memo.near_old = min(memo.near_old + 1, _SETTLED) if near else max(memo.near_old - 1, 0)
    if near or settled:
        return old
    unsure = memo.home != memo.home or abs(base.plain - aligned) < _SAME_LEVEL * abs(aligned)
    return base.plain if unsure and _MUCH_NEARER * abs(x - base.plain) < abs(x - aligned) else aligned


@kernel
def _on_holiday(memo: Any, time: int, step: int, x: float, ordinary: float, weekend: float) -> float:
    """A value between that of an ordinary day and that of a quiet one, as the holiday has gone so far."""
    keep = np.exp(-step / max(_HOLIDAY_MEMORY, 2 * step)) if time - memo.holiday_at < _SAME_HOLIDAY else 0.0
    memo.holiday_at = time
    expected = _blend(
        memo.blend, keep, x, ordinary, weekend if weekend == weekend else ordinary, _PAST_WEEKEND
    )
    if not memo.weekends < _QUIET_WEEKENDS:
        expected = _blend(memo.gain, keep, x, expected, _QUIETEST * expected, 1.0)
    return expected


@kernel
def _blend(sums: F64, keep: float, x: float, ordinary: float, quiet: float, most: float) -> float:
    """Least squares that forget. A sudden departure from the fit so far does not move it."""
    gap = quiet - ordinary
    share = min(max(sums[0] / sums[1], 0.0), most) if sums[1] > 0 else 0.0
    expected = ordinary + share * gap
    informative = keep == 0 or gap * gap > _MORE_TELLING * (1 - keep) * sums[1]
    if informative or abs(x - expected) < _SUDDEN * max(abs(x), abs(expected)):
        sums[0], sums[1] = keep * sums[0] + gap * (x - ordinary), keep * sums[1] + gap * gap
    if informative and gap:
        return ordinary + min(max((x - ordinary) / gap, 0.0), most) * gap
    return expected
