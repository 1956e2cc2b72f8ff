"""The events of an iCalendar file, as Outlook, Google and Apple save them."""

import re
import warnings
from calendar import isleap
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, date, datetime, time
from functools import lru_cache
from typing import Any

import recurring_ical_events
from dateutil.rrule import rrulestr
from icalendar import Calendar

from sidecar._calendar import Holidays, Occasion, midnight
from sidecar._formatting.text import decode, printable, quoted

MAX_EVENTS = 5000
MAX_OCCURRENCES = 20_000

_EXPORT = "export the calendar again as iCalendar (.ics)"
_ONLY_HOLIDAYS = "export a calendar that has only the holidays"
# Other lines are dropped before parsing. They say nothing about time, and hold most of a file's faults.
_NEEDED = re.compile(
    r"^(?:BEGIN|END|UID|SUMMARY|STATUS|SEQUENCE|DTSTART|DTEND|DURATION|RRULE|RDATE|EXDATE|RECURRENCE-ID"
    r"|TZID|TZOFFSETFROM|TZOFFSETTO|X-WR-TIMEZONE|X-OBSERVANCE)[;:].*",
    re.MULTILINE | re.IGNORECASE,
)
_RECURRENCE = re.compile(r"((?:RRULE|RDATE|EXDATE)(?:;.*)?:)(.*)", re.IGNORECASE)
# Google's holiday calendars also list observances, such as Valentine's Day. Their description is the word
# "Observance", then a line like "To hide observances, go to Google Calendar Settings > Holidays in India".
# The second alternative finds that line in other languages.
_OBSERVANCE = re.compile(
    r"^DESCRIPTION(?:;[^:\n]*)?:"
    r"(?:Observance(?: in .*|\\n.*| *)|[^\\<\n]{1,40}\\n[^<\n]{0,200}Google[^<\n]{0,100}>[^<\n]*)$",
    re.MULTILINE | re.IGNORECASE,
)
# Weekdays and leap years repeat every 28 years. These are the last 28 that leave a whole cycle before 9999.
_LATE_YEARS = range(9943, 9971)
# The libraries raise any of these for a value that they cannot read, depending on where they first use it.
_UNREADABLE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, AssertionError, OSError)


@lru_cache(maxsize=16)
def read_calendar(data: bytes, name: str, years: range) -> Holidays:
    """Finds every occurrence in `years`. Raises ValueError or TextError with a message for the user."""
    if data.startswith(b"PK\x03\x04"):
        raise ValueError(f"{name}: it is a zip file; unpack it, and name the .ics file in it")
    occasions: list[Occasion] = []
    with warnings.catch_warnings(action="ignore"):  # they concern time zones whose names had to be guessed
        for event, calendar in _events(_calendars(decode(data, name).text, name)):
            try:
                occasions += _occasions(calendar, years)
            except _UNREADABLE as error:
                title = quoted(event.get("SUMMARY", "with no title"))
                cure = "correct or remove it"
                raise ValueError(
                    f"{name}: the event {title} cannot be used ({printable(str(error))}); {cure}"
                ) from None
            if len(occasions) > MAX_OCCURRENCES:
                raise ValueError(
                    f"{name}: its events occur more than {MAX_OCCURRENCES:,} times; {_ONLY_HOLIDAYS}"
                )
    return Holidays(name, tuple(occasions))


def _calendars(text: str, name: str) -> list[Any]:
    unfolded = _OBSERVANCE.sub("X-OBSERVANCE:1", re.sub(r"\n+[ \t]", "", text.strip()))
    lines = list(filter(None, map(_repaired, _NEEDED.findall(unfolded))))
    marks = [line.upper() for line in lines]
    if "BEGIN:VCALENDAR" not in marks:
        raise ValueError(f"{name}: it has no line BEGIN:VCALENDAR; {_EXPORT}")
    for part in ("VCALENDAR", "VEVENT"):
        if marks.count(f"BEGIN:{part}") != marks.count(f"END:{part}"):
            raise ValueError(
                f"{name}: its BEGIN:{part} and END:{part} do not pair up, as if it was cut off; {_EXPORT}"
            )
    if marks.count("BEGIN:VEVENT") > MAX_EVENTS:
        raise ValueError(f"{name}: it has more than {MAX_EVENTS:,} events; {_ONLY_HOLIDAYS}")
    try:
        calendars = Calendar.from_ical("\r\n".join(lines).encode(), multiple=True)
    except _UNREADABLE as error:
        raise ValueError(f"{name}: it cannot be read ({printable(str(error))}); {_EXPORT}") from None
    if sum(len(calendar.walk("VEVENT")) for calendar in calendars) != marks.count("BEGIN:VEVENT"):
        raise ValueError(f"{name}: a BEGIN has no END; {_EXPORT}")
    return calendars


def _repaired(line: str) -> str:
    """Exchange writes `BYDAY=MO, TU` with a space, and CalendarLabs writes an `RRULE:` with no value."""
    if match := _RECURRENCE.fullmatch(line):
        value = "".join(match[2].split()).strip(";,")
        return value and match[1] + value
    return line.rstrip()


def _events(calendars: list[Any]) -> Iterator[tuple[Any, Any]]:
    """Puts each event in a calendar of its own, together with the changes to its single occurrences.

    That way an error can name its event, and events that wrongly share a UID all count.
    """
    for calendar in calendars:
        events: list[Any] = []
        changes: dict[str, list[Any]] = defaultdict(list)
        for event in calendar.walk("VEVENT"):
            (changes[str(event.get("UID"))] if "RECURRENCE-ID" in event else events).append(event)
        series = [[event, *changes.pop(str(event.get("UID")), ())] for event in events]
        for together in (*series, *changes.values()):
            alone = calendar.copy()
            alone.subcomponents = together
            yield together[0], alone


def _occasions(calendar: Any, years: range) -> list[Occasion]:
    for event in calendar.subcomponents:
        _refuse_unsound(event)
        for rule in _rules(event.pop("RRULE", [])):
            if _ever_matches(rule, event["DTSTART"].dt):
                event.add("RRULE", rule)
    found = recurring_ical_events.of(calendar).between(date(years.start, 1, 1), date(years.stop, 1, 1))
    return [
        _occasion(event["DTSTART"].dt, event["DTEND"].dt)
        for event in found
        if str(event.get("STATUS")).upper() != "CANCELLED" and "X-OBSERVANCE" not in event
    ]


def _rules(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _ever_matches(rule: Any, start: date) -> bool:
    """Whether a recurrence rule gives any day. One for 30 February does not.

    dateutil searches for a rule's next day until the year 9999, even past its UNTIL, which takes seconds.
    So the rule is tried from a year shortly before that, whose calendar is the same as that of `start`.
    """
    parts = [part for part in rule.to_ical().decode().split(";") if not part.startswith(("UNTIL=", "COUNT="))]
    year = next(
        year
        for year in _LATE_YEARS
        if isleap(year) == isleap(start.year) and start.replace(year=year).weekday() == start.weekday()
    )
    occurrences = rrulestr(";".join(parts), dtstart=midnight(start).replace(year=year))
    try:
        return next(iter(occurrences), None) is not None
    except ValueError:  # a weekly rule runs into the year 10000
        return False


def _refuse_unsound(event: Any) -> None:
    for key, problem in event.errors:
        if key != "SUMMARY":
            raise ValueError(f"{key or 'a line'}: {problem}")
    if "DTSTART" not in event:
        raise ValueError("it has no DTSTART")
    for rule in _rules(event.get("RRULE", [])):
        daily_at_most = rule.get("FREQ") in (["DAILY"], ["WEEKLY"], ["MONTHLY"], ["YEARLY"])
        if not daily_at_most or any(len(rule.get(key, ())) > 1 for key in ("BYHOUR", "BYMINUTE", "BYSECOND")):
            raise ValueError("its RRULE must repeat it by the day, week, month or year")
        if min(rule.get("INTERVAL", [1])) < 1:
            raise ValueError("its RRULE has an INTERVAL below 1")


def _occasion(start: date, end: date) -> Occasion:
    """Outlook may write a whole day as midnight to midnight in its own zone. Such a day keeps its date."""
    if end.toordinal() - start.toordinal() > 366:
        raise ValueError("it lasts more than a year")
    if isinstance(start, datetime) and isinstance(end, datetime) and not start.time() == end.time() == time():
        return (
            (start.astimezone(UTC), end.astimezone(UTC))
            if start.tzinfo
            else (start, end.replace(tzinfo=None))
        )
    return midnight(start), midnight(end)
