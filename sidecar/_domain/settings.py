"""What the numerical code needs to know about one KPI. Durations are in seconds."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

Method = Literal["auto", "opprentice", "ads", "muninn"]
Direction = Literal["both", "up", "down"]
Missing = Literal["ignore", "zero", "alert"]
# Users feel every departure of a service (traffic, errors). A resource (CPU, disk) may have harmless habits.
Role = Literal["service", "resource"]

Period = tuple[int, int]  # its first second and its last
Ranges = tuple[tuple[int, int], ...]  # each includes both its ends

HOUR = 3600
DAY = 24 * HOUR
WEEK = 7 * DAY
HISTORY = 5 * WEEK


@dataclass(frozen=True)
class Preference:
    """The minimum precision and recall wanted, counted on alerts or on points."""

    precision: float = 0.66
    recall: float = 0.66
    per: Literal["alert", "point"] = "alert"
    alerts_per_week: float | None = None  # a budget for the whole KPI


@dataclass(frozen=True)
class FleetSettings:
    """Atlas's test. It runs on each group that has at least `min_series` reporting series."""

    enabled: bool = True
    min_series: int = 20
    quantile: float = 0.9
    window: int = 60  # points that each series' line is fitted to


@dataclass(frozen=True)
class TimeInterval:
    """A recurring window on the local clock. A field with no ranges allows any time."""

    times: Ranges = ()  # seconds since midnight
    weekdays: Ranges = ()  # Sunday is 0
    days_of_month: Ranges = ()  # the last is -1
    months: Ranges = ()
    years: Ranges = ()
    location: str | None = None  # in place of the KPI's time zone


@dataclass(frozen=True)
class Settings:
    step: int = 60
    timezone: str = "UTC"
    method: Method = "auto"
    role: Role = "service"
    preference: Preference = Preference()
    min_duration: float = 0.0
    direction: Direction = "both"
    min_deviation: float = 0.0  # in the series' unit
    min_deviation_share: float = 0.0  # of the expected value
    lower_bound: float | None = None
    upper_bound: float | None = None
    missing: Missing = "ignore"
    adapt_after: float = 12 * HOUR
    fleet: FleetSettings = FleetSettings()
    holidays: tuple[Period, ...] = ()  # in Unix seconds, as `joined` gives them
    maintenance: tuple[TimeInterval, ...] = ()


def joined(periods: Iterable[Period]) -> tuple[Period, ...]:
    """The periods in order, with adjacent or overlapping ones merged."""
    found: list[Period] = []
    for first, last in sorted(periods):
        if found and first <= found[-1][1] + 1:
            found[-1] = (found[-1][0], max(last, found[-1][1]))
        else:
            found.append((first, last))
    return tuple(found)
