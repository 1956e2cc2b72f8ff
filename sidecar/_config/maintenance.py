"""A recurring window, in the syntax of Alertmanager's `time_interval`."""

import re
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import Field, model_validator
from tzlocal import get_localzone_name

from sidecar._config.fields import KeyFault, Parsed, Section, listed
from sidecar._config.values import parse_timezone
from sidecar._domain.settings import DAY, HOUR, TimeInterval
from sidecar._formatting.text import quoted, suggestion

_WEEKDAYS = ("sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday")
_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_MONTH_LENGTHS = ((31,), (28, 29), (31,), (30,), (31,), (30,), (31,), (31,), (30,), (31,), (30,), (31,))


def _time_of_day(value: object) -> int:
    match = re.fullmatch(r"(\d\d?):([0-5]\d)", str(value).strip(), re.ASCII)
    if not match or (seconds := int(match[1]) * HOUR + int(match[2]) * 60) > DAY:
        raise ValueError(f"{quoted(value)} is not a time of day; write it like '02:30', up to '24:00'")
    return seconds


def _weekday(word: str) -> int:
    if word not in _WEEKDAYS:
        raise ValueError(f"{quoted(word)} is not a weekday; {suggestion(word, _WEEKDAYS)}")
    return _WEEKDAYS.index(word)


def _day_of_month(word: str) -> int:
    if not re.fullmatch(r"-?\d\d?", word, re.ASCII) or not 1 <= abs(int(word)) <= 31:
        raise ValueError(f"{quoted(word)} is not a day of the month; use 1 to 31, or -1 for the last")
    return int(word)


def _month(word: str) -> int:
    if word in _MONTHS:
        return _MONTHS.index(word) + 1
    if not re.fullmatch(r"0?[1-9]|1[0-2]", word):
        raise ValueError(
            f"{quoted(word)} is not a month; {suggestion(word, _MONTHS, 'use its name, or 1 to 12')}"
        )
    return int(word)


def _year(word: str) -> int:
    if not re.fullmatch(r"\d{4}", word, re.ASCII):
        raise ValueError(f"{quoted(word)} is not a year; write it like 2027")
    return int(word)


def _location(value: object) -> str:
    """As in Alertmanager, `Local` is the zone of the machine that runs the program."""
    if str(value).strip().lower() != "local":
        return parse_timezone(value)
    try:
        with warnings.catch_warnings(action="ignore"):  # a container often has no zone, and then runs on UTC
            name = get_localzone_name()
        return parse_timezone(name or ("UTC" if time.timezone == time.altzone == 0 else ""))
    except (LookupError, ValueError, OSError):
        raise ValueError("this machine's time zone has no name; give one such as Europe/Berlin") from None


def _has_a_day(days: tuple[int, int], month_length: int) -> bool:
    first, last = (day if day > 0 else month_length + day + 1 for day in days)
    return max(first, 1) <= min(last, month_length)


@dataclass(frozen=True)
class _RangeOf:
    """Parses `A` or `A:B`."""

    number: Callable[[str], int]
    cure: str = "swap them"

    def __call__(self, value: object) -> tuple[int, int]:
        if not isinstance(value, str | int):
            raise ValueError("this is not a range; write it like 'FIRST:LAST', with no space after the colon")
        words = str(value).lower().split(":", 1)
        first, last = self.number(words[0].strip()), self.number(words[-1].strip())
        if (first < 0, first) > (last < 0, last):  # days from the month's end come after those from its start
            raise ValueError(f"{quoted(value)} ends before it starts; {self.cure}")
        return first, last


def _days(value: object) -> tuple[int, int]:
    days = _RangeOf(_day_of_month, "give the earlier day first, and -1 for a month's last day")(value)
    if not any(_has_a_day(days, length) for length in (28, 29, 30, 31)):
        raise ValueError(f"{quoted(value)} ends before it starts in every month; -1 is a month's last day")
    return days


_Range = tuple[int, int]
_Weekdays = Annotated[
    _Range, Parsed(_RangeOf(_weekday, "a week starts on sunday, so list sunday separately"))
]
_Days = Annotated[_Range, Parsed(_days)]
_Months = Annotated[_Range, Parsed(_RangeOf(_month, "give two ranges, one on each side of the new year"))]
_Years = Annotated[_Range, Parsed(_RangeOf(_year))]
_TimeOfDay = Annotated[int, Parsed(_time_of_day, {"type": "string", "examples": ["02:30"]})]
_Location = Annotated[str, Parsed(_location, {"type": "string"})]
_FEW = Field(max_length=100)


class TimeRange(Section):
    """A part of a day."""

    start_time: _TimeOfDay
    """HH:MM, included."""
    end_time: _TimeOfDay
    """HH:MM, not included; up to 24:00."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end_time <= self.start_time:
            cure = "to pass midnight, end one range at '24:00' and start another at '00:00'"
            raise KeyFault("end_time", f"this is not after start_time; {cure}")
        return self


class MaintenanceWindow(Section):
    """Alertmanager's time_interval. A moment is inside if it fits every key that is given."""

    times: Annotated[tuple[TimeRange, ...], _FEW, listed] = ()
    """Parts of the day."""
    weekdays: Annotated[tuple[_Weekdays, ...], _FEW, listed] = ()
    """Such as saturday, or monday:friday."""
    days_of_month: Annotated[tuple[_Days, ...], _FEW, listed] = ()
    """Such as 1:5, or -1 for the last."""
    months: Annotated[tuple[_Months, ...], _FEW, listed] = ()
    """Such as december, or 1:3."""
    years: Annotated[tuple[_Years, ...], _FEW, listed] = ()
    """Such as 2027, or 2027:2030."""
    location: _Location | None = None
    """An IANA zone, or Local for the machine's. The default is the KPI's timezone; Alertmanager's is UTC."""

    @model_validator(mode="after")
    def _not_always(self) -> Self:
        if not (self.times or self.weekdays or self.days_of_month or self.months or self.years):
            raise ValueError(
                "this window never ends; give it times, weekdays, days_of_month, months or years"
            )
        return self

    @model_validator(mode="after")
    def _days_exist(self) -> Self:
        months = [_MONTH_LENGTHS[first - 1 : last] for first, last in self.months or ((1, 12),)]
        lengths = {length for each in months for month in each for length in month}
        if self.days_of_month and not any(
            _has_a_day(days, n) for days in self.days_of_month for n in lengths
        ):
            raise KeyFault("days_of_month", "none of the window's months has such a day; correct one of them")
        return self

    def interval(self) -> TimeInterval:
        times = tuple((each.start_time, each.end_time - 1) for each in self.times)
        return TimeInterval(times, self.weekdays, self.days_of_month, self.months, self.years, self.location)
