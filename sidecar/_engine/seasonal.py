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

from sidecar._compiled import F32, F64, I64, Mask, kernel
from sidecar._engine.records import Records, declare

DAYS = 14  # the furthest day that makes an offer
_OFFERS = 8
_REACH = 600  # seconds either side of the same time in which a recurring blip is looked for
_HOUR = 3600
_KEPT_OUT, _CHANGED = 1, 2  # as in marks.py

BASELINE = declare(
    "aligned",  # the prediction at today's level
    "plain",  # the prediction at the earlier days' own level
    "day_level",  # median hourly mean of the adaptation window
    "shift_level",  # of the last six hours
    "swing",  # the usual range of the hourly means over a day
    "usual_jitter",  # mean step between points at this hour on earlier days
    "beyond",  # signed distance past everything seen around this time on earlier days
    "days",  # how many days made an offer
    "echo",  # the share of days that had at least half this departure at this time
    "near_echo",  # the same, within _REACH of this time
    "week_echo",  # the same, for this weekday alone
    "spread",  # how far the days' offers lie apart
    kind="f8",
)

MEMO = np.dtype(
    [
        ("last", "i8"),  # the step number of the last point, 0 before the first
        ("previous", "f8"),
        ("hour", "i8"),
        ("count", "f8"),
        ("total", "f8"),
        ("jitter", "f8"),
        ("aligned_hour", "i8"),
        ("bounded_tick", "i8"),
        ("day_level", "f8"),
        ("shift_level", "f8"),
        ("swing", "f8"),
        ("usual_jitter", "f8"),
        ("gain", "f8", _OFFERS),
        ("shift", "f8", _OFFERS),
        ("low", "f8", _OFFERS),
        ("high", "f8", _OFFERS),
    ]
)


def window_hours(adapt_after: float) -> int:
    return int(np.clip(round(2 * adapt_after / _HOUR), 1, 7 * 24))


def hours_kept(days: int, adapt_after: float) -> int:
    return days * 24 + max(window_hours(adapt_after), 24) + 4


def new_state(count: int, step: int, days: int, adapt_after: float) -> dict[str, NDArray[Any]]:
    return {
        "ring": np.full((count, (days * 24 + 4) * _HOUR // step), np.nan, np.float32),
        "hourly": np.full((count, 2, hours_kept(DAYS, adapt_after)), np.nan, np.float32),
        "seasonal": np.zeros(count, MEMO),
    }


@kernel
def advance(
    ring: F32,
    hourly: F32,
    memos: Any,
    offsets: I64,
    at: I64,
    values: F64,
    first: int,
    step: int,
    window: int,
    lags: I64,
    changing: Mask,
    marks: Any,
    mark_rows: I64,
    first_hour: int,
    earlier: F32,
    out: Records,
) -> None:
    """Remember each point, and fill `earlier` (Muninn's vector) and `out`, of BASELINE."""
    size = ring.shape[1]
    reach = max(1, _REACH // step)
    tick_steps = max(1, reach // 2)
    offers, plain, work = np.empty(_OFFERS), np.empty(_OFFERS), np.empty((4, max(window, 24)))
    ranked = np.empty(_OFFERS)
    for s in range(len(memos)):
        memo, points, marked = memos[s], ring[s], marks[mark_rows[s]]
        for n in range(offsets[s], offsets[s + 1]):
            t, x = at[n], values[n]
            index = first + t
            here, hour = index % size, index * step // _HOUR
            if memo.last == 0:
                memo.previous, memo.hour = x, hour
            else:
                for gone in range(max(memo.last + 1, index - size), index):
                    points[gone % size] = np.nan
            points[here] = x
            if hour != memo.hour:
                _close_hour(memo, hourly[s], hour)
            if hour != memo.aligned_hour:
                _align(memo, hourly[s], hour, window, lags[t], step, marked, first_hour, work)
            slip = _slip(points, here, lags[t], _HOUR // step, ranked) if changing[t] else 0
            if index // tick_steps != memo.bounded_tick or slip:
                memo.bounded_tick = 0 if slip else index // tick_steps
                _bound(memo, points, here - slip, lags[t], reach, tick_steps - 1 - index % tick_steps)

            for day in range(earlier.shape[0]):
                lag = lags[t, day] + slip
                kept_out = marked[(index - lag) * step // _HOUR - first_hour] & _KEPT_OUT
                earlier[day, n] = np.nan if kept_out else points[_wrap(here - lag, size)]
            days = 0
            for k in range(_OFFERS):
                lag = lags[t, _day(k)] + slip
                then = _middle(
                    points[_wrap(here - lag - 1, size)],
                    points[_wrap(here - lag, size)],
                    points[_wrap(here - lag + 1, size)],
                    step,
                )
                plain[k] = np.nan if marked[(index - lag) * step // _HOUR - first_hour] & _KEPT_OUT else then
                offers[k] = plain[k] * memo.gain[k] + memo.shift[k]
                days += offers[k] == offers[k]

            this_hour = memo.total / memo.count if memo.count else memo.previous
            level = memo.day_level if memo.day_level == memo.day_level else this_hour
            out[n]["plain"] = _predict(plain, ranked, level, x)[0]
            expected, spread = _predict(offers, ranked, level, x)
            side = 1.0 if x >= expected else -1.0
            half = (x + expected) / 2
            echo, near_echo, week_echo, extreme = 0, 0, 0, side * expected
            for k in range(_OFFERS):
                if offers[k] == offers[k]:
                    edge = (memo.high[k] if side > 0 else memo.low[k]) * memo.gain[k] + memo.shift[k]
                    echo += side * (offers[k] - half) >= 0
                    near_echo += side * (edge - half) >= 0
                    week_echo += k >= 6 and side * (edge - half) >= 0
                    extreme = max(extreme, side * edge)
            out[n]["aligned"] = expected
            out[n]["day_level"] = level
            out[n]["shift_level"] = memo.shift_level if memo.shift_level == memo.shift_level else level
            out[n]["swing"] = memo.swing
            out[n]["usual_jitter"] = memo.usual_jitter
            out[n]["beyond"] = side * max(0.0, side * x - extreme)
            out[n]["days"] = days
            out[n]["echo"] = echo / max(days, 1)
            out[n]["near_echo"] = near_echo / max(days, 1)
            out[n]["week_echo"] = week_echo
            out[n]["spread"] = spread

            memo.count += 1
            memo.total += x
            memo.jitter += abs(x - memo.previous)
            memo.last, memo.previous = index, x


@kernel
def _day(offer: int) -> int:
    return offer if offer < 7 else DAYS - 1


@kernel
def _wrap(position: int, size: int) -> Any:
    return np.uint64(position + size if position < 0 else position)


@kernel
def _slip(points: F32, here: int, lags: I64, hour: int, scratch: F64) -> int:
    """Steps to add to the lags: an hour either way if that explains the point far better, else none.

    A job that is due in the hour that a clock change skips or repeats may run late, once or twice.
    """
    best, least = 0, np.inf
    for slip in (0, hour, -hour):
        count = 0
        for day in range(7):
            scratch[count] = points[_wrap(here - lags[day] - slip, len(points))]
            count += scratch[count] == scratch[count]
        distance = abs(points[here] - _median(scratch, count)) * (5 if slip else 1)
        if distance < least:
            best, least = slip, distance
    return best


@kernel
def _middle(before: float, then: float, after: float, step: int) -> float:
    """A median of three keeps sharp edges and drops noise. At long steps one point is a whole job."""
    if then != then:
        return before if before == before else after
    if before != before or after != after or step > 120:
        return then
    return max(min(before, then), min(max(before, then), after))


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
        daily = (ranked[(count - 1) // 2] + ranked[count // 2]) / 2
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
    means, now, then, scratch = hourly[0], work[0], work[1], work[2]
    for back in range(2, window + 1):
        if marked[hour - back - first_hour] & _CHANGED:
            window = back - 1
            break
    memo.day_level = _median(scratch, _gather(means, hour, window, 1, marked, first_hour, scratch))
    memo.shift_level = _median(scratch, _gather(means, hour, min(window, 6), 1, marked, first_hour, scratch))
    count = _gather(means, hour, 24, 1, marked, first_hour, scratch)
    _median(scratch, count)
    memo.swing = scratch[count - 1 - count // 8] - scratch[count // 8] if count else 0.0
    all_day = _median(scratch, _gather(hourly[1], hour, 24, 1, marked, first_hour, scratch))
    this_hour = _median(scratch, _gather(hourly[1], hour, 7, 24, marked, first_hour, scratch))
    memo.usual_jitter = 0.8 * this_hour + 0.2 * all_day if this_hour == this_hour else all_day

    for k in range(_OFFERS):
        lag = (lags[_day(k)] * step + _HOUR // 2) // _HOUR
        count, one_sign = 0, True
        for h in range(hour - window, hour):
            now[count], then[count] = means[h % len(means)], means[(h - lag) % len(means)]
            kept_out = (marked[h - first_hour] | marked[h - lag - first_hour]) & _KEPT_OUT
            if not kept_out and np.isfinite(now[count] + then[count]):
                one_sign &= now[count] * then[count] > 0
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


@kernel
def _bound(memo: Any, points: F32, here: int, lags: I64, reach: int, ahead: int) -> None:
    """The least and greatest value of each earlier day around the next `ahead` steps."""
    for k in range(_OFFERS):
        low, high, centre = np.inf, -np.inf, here - lags[_day(k)]
        for position in range(centre - reach, centre + reach + ahead + 1):
            value = points[_wrap(position, len(points))]
            low = value if value < low else low
            high = value if value > high else high
        memo.low[k], memo.high[k] = low, high
