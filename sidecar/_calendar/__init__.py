"""Holidays, from a region's name, an iCalendar file or a date. The libraries are imported on first use."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from sidecar._domain.settings import Period, joined

FIRST_YEAR = 1990
YEARS_AHEAD = 10

Occasion = tuple[datetime, datetime]  # start, and end (not included); a naive time is in the KPI's zone


@dataclass(frozen=True)
class Holidays:
    """The occasions that one item of a KPI's `holidays` gives."""

    name: str
    occasions: tuple[Occasion, ...] = field(repr=False)


def years() -> range:
    """The years for which regions and recurring events are worked out."""
    return range(FIRST_YEAR, date.today().year + YEARS_AHEAD + 1)


def midnight(day: date) -> datetime:
    return datetime(day.year, day.month, day.day)


def whole_days(days: Iterable[date]) -> tuple[Occasion, ...]:
    return tuple((midnight(day), midnight(day)) for day in sorted(days))


@lru_cache(maxsize=64)
def periods(holidays: tuple[Holidays, ...], timezone: str) -> tuple[Period, ...]:
    """The whole of every local day that an occasion touches."""
    zone = ZoneInfo(timezone)

    def day_start(moment: datetime, days_later: int = 0) -> int:
        local = moment.astimezone(zone) if moment.tzinfo else moment
        return int((midnight(local) + timedelta(days_later)).replace(tzinfo=zone).timestamp())

    return joined(
        (day_start(start), day_start(max(start, end - timedelta(seconds=1)), 1) - 1)
        for each in holidays
        for start, end in each.occasions
    )
