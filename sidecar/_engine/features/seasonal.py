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

from sidecar._compiled import F32, F64, I64, kernel
from sidecar._engine.features.records import Records, declare

DAYS, _OFFERS = 14, 8  # as in ring.py
_HOUR = 3600
_KEPT_OUT, _CHANGED = 2**60 - 1, 2**60  # as in marks.py
_SKIPPED = 72  # hours that may be stepped over in the search for today's level, as after a holiday

BASELINE = declare(
    "aligned",  # the prediction at today's level
    "plain",  # the prediction at the earlier days' own level
    "fortnight",  # the offer of two weeks ago, at its own level
    "weekend",  # of last Saturday's and Sunday's offers, the one further from the prediction
    "day_median",  # median hourly mean of the last day
    "day_level",  # median hourly mean of the adaptation window
    "shift_level",  # of the last six hours
    "swing",  # the usual range of the hourly means over a day
    "usual_jitter",  # mean step between points at this hour on earlier days
    "beyond",  # signed distance past everything seen around this time on earlier days
    "days",  # how many days made an offer
    "echo",  # the share of days that had at least half this departure at this time
    "near_echo",  # the same, within ten minutes of this time
    "week_echo",  # the same, for this weekday alone
    "spread",  # how far the days' offers lie apart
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
        ("shift_level", "f8"),
        ("swing", "f8"),
        ("usual_jitter", "f8"),
        ("gain", "f8", _OFFERS),
        ("shift", "f8", _OFFERS),
    ],
    align=True,
)


def window_hours(adapt_after: float) -> int:
    return int(np.clip(round(2 * adapt_after / _HOUR), 1, 7 * 24))


def hours_kept(days: int, adapt_after: float) -> int:
    return days * 24 + max(window_hours(adapt_after), 24) + _SKIPPED + 4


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
    offers, plain, work = np.empty(_OFFERS), np.empty(_OFFERS), np.empty((3, max(window, 24)))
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
            row.plain, row.fortnight = _predict(plain, ranked, level, x)[0], plain[7]
            expected, row.spread = _predict(offers, ranked, level, x)

            side = 1.0 if x >= expected else -1.0
            half = (x + expected) / 2
            echo, near_echo, week_echo, extreme = 0, 0, 0, side * expected
            for k in range(_OFFERS):
                if offers[k] == offers[k]:
                    edge = (then.high[k] if side > 0 else then.low[k]) * memo.gain[k] + memo.shift[k]
                    echo += side * (offers[k] - half) >= 0
                    near_echo += side * (edge - half) >= 0
                    week_echo += k >= 6 and side * (edge - half) >= 0
                    extreme = max(extreme, side * edge)
            saturday, sunday = offers[(weekdays[at[n]] + 1) % 7], offers[weekdays[at[n]]]
            further = abs(saturday - expected) > abs(sunday - expected) or sunday != sunday
            row.aligned, row.weekend = expected, saturday if further else sunday
            row.day_level, row.day_median = level, memo.day_median
            row.shift_level = memo.shift_level if memo.shift_level == memo.shift_level else level
            row.swing, row.usual_jitter = memo.swing, memo.usual_jitter
            row.beyond = side * max(0.0, side * x - extreme)
            row.days, row.week_echo = days, week_echo
            row.echo, row.near_echo = echo / max(days, 1), near_echo / max(days, 1)

            memo.count += 1
            memo.total += x
            memo.jitter += abs(x - memo.previous)
            memo.previous = x


@kernel
def _predict(offers: F64, ranked: F64, level: float, x: float) -> tuple[float, float]:
    """The prediction and the offers' spread. Where two sources disagree, the nearer one is believed."""
    count = 0
    for k in range(7):
        known = offers[k] == offers[k]
        ranked[k] = offers[k] if known else np.inf
        count += known
    for k in range(1, 7):
        for j in range(k, 0, -1):
            a, b = ranked[j - 1], ranked[j]
            ranked[j - 1], ranked[j] = min(a, b), max(a, b)
    if count >= 3:
        low, high = ranked[(count - 1) // 2], ranked[count // 2]
        daily = (low + high) / 2
        if high - low > 0.9 * (ranked[count - 1] - ranked[0]):  # two camps, and no day at their mean
            daily = _nearer(daily, low if x < daily else high, x)
        spread = ranked[count - 1 - count // 4] - ranked[count // 4]
    else:
        daily, spread = (_nearer(ranked[0], ranked[1] if count == 2 else level, x) if count else level), 0.0
    week, fortnight = offers[6], offers[7]
    if week == week and fortnight == fortnight:
        return max(min(week, fortnight), min(max(week, fortnight), daily)), spread
    return _nearer(daily, week if week == week else fortnight, x), spread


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
    memo.shift_level = _median(scratch, _gather(means, hour, min(window, 6), 1, marked, first_hour, scratch))
    count = _gather(means, hour, 24, 1, marked, first_hour, scratch)
    median = _median(scratch, count)
    memo.day_median = median if count >= 12 else np.nan
    memo.swing = scratch[count - 1 - count // 8] - scratch[count // 8] if count else 0.0
    all_day = _median(scratch, _gather(hourly[1], hour, 24, 1, marked, first_hour, scratch))
    this_hour = _median(scratch, _gather(hourly[1], hour, 7, 24, marked, first_hour, scratch))
    memo.usual_jitter = 0.8 * this_hour + 0.2 * all_day if this_hour == this_hour else all_day

    for k in range(_OFFERS):
        lag = (lags[k if k < 7 else DAYS - 1] * step + _HOUR // 2) // _HOUR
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
    if not one_sign:
        return 1.0, shift
    for j in range(count):
        scratch[j] = now[j] / then[j]
    gain = _median(scratch, count)
    by_gain, by_shift = 0.0, 0.0
    for j in range(count):
        by_gain += abs(now[j] - gain * then[j])
        by_shift += abs(now[j] - shift - then[j])
    return (gain, 0.0) if by_gain < 0.9 * by_shift else (1.0, shift)
