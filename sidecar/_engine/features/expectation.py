"""Where the prediction from earlier days is not the whole truth: slow change, a return, a holiday.

The first two are judged by four weeks of daily levels. The prediction follows today's level, so it
takes in a slow change unseen, and is wrong when the series comes back from a long departure.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._compiled import F32, F64, I64, Mask, kernel
from sidecar._engine.features.records import Records, declare

_HOUR, _DAY = 3600, 86400
_TICKS, _DAYS = 6, 28  # levels kept for a day, and days
_CREEP_DAYS = 3
_LEAST_CREEP = 0.11  # of the level, over those days
_CREEP_DEVIATIONS = 12.0  # usual changes from one day to the next
_SETTLED = 10  # points near the old level, after which the series counts as back
_SLACK, _SLACK_DAYS = 0.12, 4  # of the expected value
_HOLIDAY_MEMORY = 1800  # seconds
_QUIETEST = 0.3  # of an ordinary day, for a series whose weekends do not show what a quiet one is

EXPECTATION = declare(
    "expected",
    "leeway",  # how far a return or a holiday has moved it from the prediction
    "slack",  # how far it may stray after a return from a quiet level, whose noise the scales still hold
    "creep",  # how far the level has crept from its trend, if that is beyond doubt; else 0
    kind="f8",
)
_MEMO = np.dtype(
    [(name, "i8") for name in ("tick", "near_old", "homeward_until", "slack_until", "holiday_at")]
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
                memo.tick, memo.home = tick, _quantile(levels, _DAYS, 0.5, work[0])
                memo.weekends = _quantile(levels, 7, 0.2, work[0]) / _quantile(levels, 7, 0.5, work[0])
                memo.creep = _creep(levels, work)
            if holiday[n]:
                expected = _on_holiday(memo, time, step, x, base.aligned, base.weekend)
                leeway = abs(expected - base.aligned)
            else:
                expected, leeway = _on_return(memo, time, x, base)
            out[n].slack = _SLACK * abs(expected) * (time < memo.slack_until)
            memo.off += (x - base.aligned - memo.off) / 4
            undone = memo.off / memo.creep < -0.6 or holiday[n]  # as when a leaking process is restarted
            out[n].expected, out[n].leeway, out[n].creep = expected, leeway, 0.0 if undone else memo.creep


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
    return ranked[int(share * known)] if known >= 3 else np.nan


@kernel
def _creep(levels: F64, work: F64) -> float:
    """The level has left its trend a little more each day, for ground that it has not been on.

    The days are compared with each other, and with those a week and two weeks before, which
    takes weekends out. Of three opinions the middle one counts.
    """
    raw, week, fortnight = (
        _off_trend(levels, 0, work),
        _off_trend(levels, 7, work),
        _off_trend(levels, 14, work),
    )
    if week != week or (abs(raw) > 0 and (fortnight != fortnight or raw * (week + fortnight) > 0)):
        creep = raw
    else:
        creep = week if fortnight != fortnight or week * fortnight > 0 else 0.0
    for day in range(7, _DAYS, 7):
        if (levels[0] - levels[day]) / creep < 0.6:
            return 0.0
    return creep if creep == creep else 0.0


@kernel
def _off_trend(levels: F64, lag: int, work: F64) -> float:
    """NaN if there are too few days to tell."""
    changes, count = work[1], 13
    for day in range(count):
        changes[day] = (
            levels[day] - levels[day + 1] - (levels[day + lag] - levels[day + lag + 1] if lag else 0)
        )
    earlier = changes[_CREEP_DAYS:]
    trend = _quantile(earlier, count - _CREEP_DAYS, 0.5, work[0])
    total = 0.0
    for day in range(count):
        total += changes[day] - trend if day < _CREEP_DAYS else 0
        changes[day] = changes[day] - trend if day < _CREEP_DAYS else abs(changes[day] - trend)
    usual = _quantile(earlier, count - _CREEP_DAYS, 0.5, work[0])
    if total != total or earlier[3] != earlier[3]:
        return np.nan
    for day in range(_CREEP_DAYS):
        if not changes[day] / total > 0.6 / _CREEP_DAYS:
            return 0.0
    least = max(_LEAST_CREEP * abs(levels[_CREEP_DAYS]), _CREEP_DEVIATIONS * usual, _CREEP_DAYS * abs(trend))
    return total if abs(total) > least else 0.0


@kernel
def _on_return(memo: Any, time: int, x: float, base: Any) -> tuple[float, float]:
    """A return to the old level, after a change had been taken in, is no departure.

    It must lead towards the level of most days: an outage that comes again does not.
    """
    aligned = base.aligned
    old = base.fortnight if 2 * abs(x - base.fortnight) < abs(x - base.plain) else base.plain
    side, gap, miss = 1 if old > aligned else -1, abs(old - aligned), abs(x - old)
    if side * (memo.home - base.day_level) > 0.2 * gap and 3 * miss < abs(x - aligned):
        known = time < memo.homeward_until and side * memo.homeward > side * (memo.home - base.day_level)
        if not known:  # the day's level soon follows it home
            memo.homeward_until, memo.homeward = time + _DAY, memo.home - base.day_level
    homeward = time < memo.homeward_until and side * memo.homeward > 0.2 * gap
    near = homeward and 3 * miss < abs(x - aligned)
    memo.near_old = min(memo.near_old + 1, 2 * _SETTLED) if near else max(memo.near_old - 1, 0)
    if memo.near_old >= _SETTLED and memo.homeward > 0.25 * abs(memo.home):
        memo.slack_until = time + _SLACK_DAYS * _DAY
    if near or (homeward and memo.near_old >= _SETTLED and miss < abs(x - aligned)):
        return old, gap
    unsure = memo.home != memo.home or abs(base.plain - aligned) < 0.1 * abs(aligned)
    return base.plain if unsure and 3 * abs(x - base.plain) < abs(x - aligned) else aligned, 0.0


@kernel
def _on_holiday(memo: Any, time: int, step: int, x: float, ordinary: float, weekend: float) -> float:
    """Somewhere from an ordinary day to a quiet one, as the holiday has been so far."""
    keep = np.exp(-step / max(_HOLIDAY_MEMORY, 2 * step)) if time - memo.holiday_at < 12 * _HOUR else 0.0
    memo.holiday_at = time
    expected = _blend(memo.blend, keep, x, ordinary, weekend if weekend == weekend else ordinary, 1.3)
    if not memo.weekends < 0.85:
        expected = _blend(memo.gain, keep, x, expected, _QUIETEST * expected, 1.0)
    return expected


@kernel
def _blend(sums: F64, keep: float, x: float, ordinary: float, quiet: float, most: float) -> float:
    """Least squares that forget. A sudden departure from the fit so far does not move it."""
    gap = quiet - ordinary
    share = min(max(sums[0] / sums[1], 0.0), most) if sums[1] > 0 else 0.0
    expected = ordinary + share * gap
    informative = keep == 0 or gap * gap > 3 * (1 - keep) * sums[1]
    if informative or abs(x - expected) < 0.25 * max(abs(x), abs(expected)):
        sums[0], sums[1] = keep * sums[0] + gap * (x - ordinary), keep * sums[1] + gap * gap
    if informative and gap:
        return ordinary + min(max((x - ordinary) / gap, 0.0), most) * gap
    return expected
