"""A KPI's holidays and maintenance windows, as spans."""

from bisect import bisect_left
from calendar import monthrange
from collections.abc import Iterator
from datetime import date, timedelta
from functools import lru_cache

from sidecar._domain.settings import DAY, Period, Ranges, Settings, TimeInterval, joined
from sidecar._domain.track import Span
from sidecar._engine.calendar import ERA, zone_offsets

_EPOCH = date(1970, 1, 1)


def scheduled_spans(settings: Settings, start: int, end: int) -> list[Span]:
    """The spans that overlap `start` to `end`: first the maintenance windows in order, then the holidays.

    Adjacent spans of one kind are merged. A maintenance window may be cut short outside the requested time.
    """
    eras = range(int(start) // ERA, int(end) // ERA + 1) if settings.maintenance else ()
    windows = joined(
        window
        for interval in settings.maintenance
        for era in eras
        for window in _touching(_windows(interval, interval.location or settings.timezone, era), start, end)
    )
    return [
        *(Span("maintenance", *window) for window in windows),
        *(Span("holiday", *holiday) for holiday in _touching(settings.holidays, start, end)),
    ]


def _touching(periods: tuple[Period, ...], start: int, end: int) -> tuple[Period, ...]:
    first = bisect_left(periods, start, key=lambda period: period[1])
    return periods[first : bisect_left(periods, end + 1, key=lambda period: period[0])]


@lru_cache(maxsize=1024)
def _windows(interval: TimeInterval, zone: str, era: int) -> tuple[Period, ...]:
    """The periods of a window. As in Alertmanager, only what the local clock shows decides.

    So an hour that the clocks repeat counts twice, and an hour that they skip does not count.
    """
    changes = zone_offsets(zone, era)
    ends = [*(time for time, _ in changes[1:]), (era + 1) * ERA]
    return joined(
        (first - offset, last - offset)
        for (since, offset), until in zip(changes, ends, strict=True)
        for first, last in _on_the_clock(interval, since + offset, until + offset - 1)
    )


def _on_the_clock(interval: TimeInterval, start: int, end: int) -> Iterator[Period]:
    """The window's periods in local clock time, as seconds since the local clock showed 1970."""
    for day in range(start // DAY, end // DAY + 1):
        if _has_day(interval, _EPOCH + timedelta(day)):
            for opens, closes in interval.times or ((0, DAY - 1),):
                first, last = max(start, day * DAY + opens), min(end, day * DAY + closes)
                if first <= last:
                    yield first, last


def _has_day(interval: TimeInterval, day: date) -> bool:
    length = monthrange(day.year, day.month)[1]

    def from_the_start(number: int) -> int:
        return number if number > 0 else length + number + 1

    days = tuple((from_the_start(first), from_the_start(last)) for first, last in interval.days_of_month)
    return (
        _within(day.isoweekday() % 7, interval.weekdays)
        and _within(day.day, days)
        and _within(day.month, interval.months)
        and _within(day.year, interval.years)
    )


def _within(number: int, ranges: Ranges) -> bool:
    return not ranges or any(first <= number <= last for first, last in ranges)
