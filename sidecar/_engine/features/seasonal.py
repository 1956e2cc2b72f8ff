"""The value that earlier days predict for each point.

Each of the last seven days, and the day two weeks ago, offers its value at the same local time.
The offer is first moved to today's level, by the median gap between the recent hourly means and the
same hours before that day. That follows steady growth, and takes in a lasting change once it fills
half of those hours. The prediction is the middle one of three: the median of the seven days, last
week, and the week before. So weekends are followed, and no single bad day decides.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._engine.features.records import Records, declare
from sidecar._kernels.compiled import F32, F64, I64, kernel

DAYS, _OFFERS = 14, 8  # as in ring.py
_WEEK_DAYS, _DAY_HOURS, _HOUR = 7, 24, 3600
_LAST_WEEK, _FORTNIGHT = 6, 7  # their places among the offers
_SATURDAY = 5
_LEAST_DAYS = 3  # for a median
_TWO_CAMPS = 0.9  # of the days' range: a gap this wide in their middle means that no day is near their mean
_SWING_TRIM = 8  # one hour in so many is left out at each end of a day's range
_OWN_HOUR = 0.8  # the weight of this hour's jitter against the whole day's
_PREFER_SHIFT = 0.9  # a gain is used only if it leaves less than this share of a shift's error
_LIKE_LAST_WEEK, _VOTE_SECONDS = (
    0.6,
    4 * _HOUR,
)  # the share of recent points that must have sided with last week
_SPARE_HOURS = 4
_KEPT_OUT, _CHANGED = 2**60 - 1, 2**60  # as in marks.py
_SKIPPED = 72  # hours that may be stepped over in the search for today's level, as after a holiday

BASELINE = declare(
    "aligned",  # the prediction at today's level
    "plain",  # the prediction at the earlier days' own level
    "fortnight",  # the offer of two weeks ago, at its own level
    "weekend",  # of last Saturday's and Sunday's offers, the one further from the prediction
    "day_median",  # median hourly mean of the last day
    "day_level",  # median hourly mean of the adaptation window
    "swing",  # the usual range of the hourly means over a day
    "usual_jitter",  # mean step between points at this hour on earlier days
    "beyond",  # signed distance past everything seen around this time on earlier days
    "days",  # how many days made an offer
    "echo",  # the share of days that had at least half this departure at this time
    "near_echo",  # the same, within ten minutes of this time
    "week_echo",  # the same, for this weekday alone
    "first_weekend",  # 1 on a Saturday or a Sunday if the series has no such day to go by
    kind="f8",
)

MEMO = np.dtype(
    [
        ("begun", "?"),
        ("previous", "f8"),
        ("hour", "i8"),
        ("count", "f8"),
        ("total", "f8"),
        ("jitter", "f8"),
        ("aligned_hour", "i8"),
        ("day_median", "f8"),
        ("day_level", "f8"),
        ("like_last_week", "f8"),
        ("swing", "f8"),
        ("usual_jitter", "f8"),
        ("gain", "f8", _OFFERS),
        ("shift", "f8", _OFFERS),
    ],
    align=True,
)


def window_hours(adapt_after: float) -> int:
    return int(np.clip(round(2 * adapt_after / _HOUR), 1, _WEEK_DAYS * _DAY_HOURS))


def hours_kept(days: int, adapt_after: float) -> int:
    return days * _DAY_HOURS + max(window_hours(adapt_after), _DAY_HOURS) + _SKIPPED + _SPARE_HOURS


def new_state(count: int, adapt_after: float) -> dict[str, NDArray[Any]]:
    return {
        "hourly": np.full((count, 2, hours_kept(DAYS, adapt_after)), np.nan, np.float32),
        "seasonal": np.zeros(count, MEMO),
    }


@kernel
def advance(
    hourly: F32,
    memos: Any,
    offsets: I64,
    at: I64,
    times: I64,
    values: F64,
    step: int,
    window: int,
    lags: I64,
    weekdays: I64,
    marks: I64,
    mark_rows: I64,
    first_hour: int,
    earlier: Records,
    out: Records,
) -> None:
    """Fill `out`, of BASELINE, from the ring's EARLIER."""
    offers, plain, work = np.empty(_OFFERS), np.empty(_OFFERS), np.empty((3, max(window, _DAY_HOURS)))
    ranked = np.empty(_OFFERS)
    for s in range(len(memos)):
        memo, marked = memos[s], marks[mark_rows[s]]
        for n in range(offsets[s], offsets[s + 1]):
            x, hour, then, row = values[n], times[n] // _HOUR, earlier[n], out[n]
            if not memo.begun:
                memo.begun, memo.previous, memo.hour = True, x, hour
            if hour != memo.hour:
                _close_hour(memo, hourly[s], hour)
            if hour != memo.aligned_hour or not memo.count:
                _align(memo, hourly[s], hour, window, lags[at[n]], step, marked, first_hour, work)

            days = 0
            for k in range(_OFFERS):
                plain[k] = then.value[k]
                offers[k] = plain[k] * memo.gain[k] + memo.shift[k]
                days += offers[k] == offers[k]
            this_hour = memo.total / memo.count if memo.count else memo.previous
            level = memo.day_level if memo.day_level == memo.day_level else this_hour
            trusted = memo.like_last_week > _LIKE_LAST_WEEK
            row.plain, row.fortnight = _predict(plain, ranked, level, x, trusted)[0], plain[_FORTNIGHT]
            expected, sided = _predict(offers, ranked, level, x, trusted)
            memo.like_last_week += (sided - memo.like_last_week) * min(step / _VOTE_SECONDS, 1)

            side = 1.0 if x >= expected else -1.0
            half = (x + expected) / 2
            echo, near_echo, week_echo, extreme = 0, 0, 0, side * expected
            for k in range(_OFFERS):
                if offers[k] == offers[k]:
                    edge = (then.high[k] if side > 0 else then.low[k]) * memo.gain[k] + memo.shift[k]
                    echo += side * (offers[k] - half) >= 0
                    near_echo += side * (edge - half) >= 0
                    week_echo += k >= _LAST_WEEK and side * (edge - half) >= 0
                    extreme = max(extreme, side * edge)
            saturday, sunday = offers[(weekdays[at[n]] + 1) % _WEEK_DAYS], offers[weekdays[at[n]]]
            further = abs(saturday - expected) > abs(sunday - expected) or sunday != sunday
            row.aligned, row.weekend = expected, saturday if further else sunday
            row.day_level, row.day_median = level, memo.day_median
            row.swing, row.usual_jitter = memo.swing, memo.usual_jitter
            row.beyond = side * max(0.0, side * x - extreme)
            row.days, row.week_echo = days, week_echo
            row.first_weekend = (
                weekdays[at[n]] >= _SATURDAY and np.isnan(offers[_LAST_WEEK]) and np.isnan(offers[_FORTNIGHT])
            )
            row.echo, row.near_echo = echo / max(days, 1), near_echo / max(days, 1)

            memo.count += 1
            memo.total += x
            memo.jitter += abs(x - memo.previous)
            memo.previous = x


@kernel
def _predict(offers: F64, ranked: F64, level: float, x: float, trust_week: bool) -> tuple[float, bool]:
    """The prediction, and whether the point sides with a single earlier week against the last days.

    Where those two disagree, the nearer one is believed. But once the series has followed last week for
    hours, as on its second weekend, `trust_week` keeps a jump to the weekdays' level from passing as normal.
    """
    count = 0
    for k in range(_WEEK_DAYS):
        known = offers[k] == offers[k]
        ranked[k] = offers[k] if known else np.inf
        count += known
    for k in range(1, _WEEK_DAYS):
        for j in range(k, 0, -1):
            a, b = ranked[j - 1], ranked[j]
            ranked[j - 1], ranked[j] = min(a, b), max(a, b)
    if count >= _LEAST_DAYS:
        low, high = ranked[(count - 1) // 2], ranked[count // 2]
        daily = (low + high) / 2
        if high - low > _TWO_CAMPS * (ranked[count - 1] - ranked[0]):
            daily = _nearer(daily, low if x < daily else high, x)
    else:
        daily = _nearer(ranked[0], ranked[1] if count == 2 else level, x) if count else level
    week, fortnight = offers[_LAST_WEEK], offers[_FORTNIGHT]
    if week == week and fortnight == fortnight:
        return max(min(week, fortnight), min(max(week, fortnight), daily)), False
    week = week if week == week else fortnight
    nearer = _nearer(daily, week, x)
    return week if trust_week and week == week else nearer, nearer != daily


@kernel
def _nearer(first: float, second: float, x: float) -> float:
    return second if 2 * abs(x - second) < abs(x - first) else first


@kernel
def _close_hour(memo: Any, hourly: F32, hour: int) -> None:
    size = hourly.shape[1]
    hourly[0, memo.hour % size] = memo.total / memo.count
    hourly[1, memo.hour % size] = memo.jitter / memo.count
    for gone in range(max(memo.hour + 1, hour + 1 - size), hour + 1):
        hourly[0, gone % size] = hourly[1, gone % size] = np.nan
    memo.hour, memo.count, memo.total, memo.jitter = hour, 0, 0, 0


@kernel
def _median(values: F64, count: int) -> float:
    """Of the first `count` values, which it sorts."""
    for k in range(1, count):
        value, j = values[k], k
        while j and values[j - 1] > value:
            values[j] = values[j - 1]
            j -= 1
        values[j] = value
    return (values[(count - 1) // 2] + values[count // 2]) / 2 if count else np.nan


@kernel
def _gather(series: F32, hour: int, hours: int, stride: int, marked: Any, first_hour: int, into: F64) -> int:
    """Copy the usable ones of `hours` earlier hours, `stride` apart, and count them."""
    count = 0
    for back in range(1, hours + 1):
        then = hour - back * stride
        value = series[then % len(series)]
        if value == value and not marked[then - first_hour] & _KEPT_OUT:
            into[count] = value
            count += 1
    return count


@kernel
def _align(
    memo: Any,
    hourly: F32,
    hour: int,
    window: int,
    lags: I64,
    step: int,
    marked: Any,
    first_hour: int,
    work: F64,
) -> None:
    """Work out, for this hour, the recent levels and what moves each earlier day to today's level."""
    memo.aligned_hour = hour
    means, now, then, scratch, furthest = hourly[0], work[0], work[1], work[2], window + _SKIPPED
    for back in range(2, furthest + 1):
        if marked[hour - back - first_hour] & _CHANGED:
            window, furthest = min(window, back - 1), back - 1
            break
    memo.day_level = _median(scratch, _gather(means, hour, window, 1, marked, first_hour, scratch))
    count = _gather(means, hour, _DAY_HOURS, 1, marked, first_hour, scratch)
    median, trim = _median(scratch, count), count // _SWING_TRIM
    memo.day_median = median if 2 * count >= _DAY_HOURS else np.nan
    memo.swing = scratch[count - 1 - trim] - scratch[trim] if count else 0.0
    all_day = _median(scratch, _gather(hourly[1], hour, _DAY_HOURS, 1, marked, first_hour, scratch))
    own = _median(scratch, _gather(hourly[1], hour, _WEEK_DAYS, _DAY_HOURS, marked, first_hour, scratch))
    memo.usual_jitter = _OWN_HOUR * own + (1 - _OWN_HOUR) * all_day if own == own else all_day

    for k in range(_OFFERS):
        lag = (lags[k if k < _WEEK_DAYS else DAYS - 1] * step + _HOUR // 2) // _HOUR
        count, one_sign, looked = 0, True, 0
        for h in range(hour - 1, hour - furthest - 1, -1):
            if looked == window:
                break
            if not (marked[h - first_hour] | marked[h - lag - first_hour]) & _KEPT_OUT:
                now[count], then[count], looked = (
                    means[h % len(means)],
                    means[(h - lag) % len(means)],
                    looked + 1,
                )
                if np.isfinite(now[count] + then[count]):
                    one_sign &= then[count] != 0 and now[count] * then[count] >= 0
                    count += 1
        memo.gain[k], memo.shift[k] = 1.0, 0.0
        if 2 * count >= window:
            memo.gain[k], memo.shift[k] = _match(now, then, count, one_sign, scratch)


@kernel
def _match(now: F64, then: F64, count: int, one_sign: bool, scratch: F64) -> tuple[float, float]:
    """A gain or a shift, whichever carries `then` to `now` better."""
    for j in range(count):
        scratch[j] = now[j] - then[j]
    shift = _median(scratch, count)
    idle = shift != 0
    for j in range(count):
        idle &= then[j] == 0
    if idle:  # a day from before a launch says nothing of today's shape, so it makes no offer
        return np.nan, np.nan
    if not one_sign:
        return 1.0, shift
    for j in range(count):
        scratch[j] = now[j] / then[j]
    gain = _median(scratch, count)
    by_gain, by_shift = 0.0, 0.0
    for j in range(count):
        by_gain += abs(now[j] - gain * then[j])
        by_shift += abs(now[j] - shift - then[j])
    return (gain, 0.0) if by_gain < _PREFER_SHIFT * by_shift else (1.0, shift)
