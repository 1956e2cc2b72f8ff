"""The events of an iCalendar file, as Outlook, Google and Apple save them."""

from datetime import datetime, timedelta
from functools import lru_cache

import icalendar
import recurring_ical_events

from sidecar._calendar import Holidays, Occasion, midnight
from sidecar._text import decode, printable

MAX_EVENTS = 5000
MAX_OCCURRENCES = 20_000

_EXPORT_AGAIN = "export the calendar again as iCalendar (.ics)"


@lru_cache(maxsize=16)
def read_calendar(data: bytes, path: str, years: range) -> Holidays:
    """Every occurrence in `years`. Raises ValueError with the cure."""
    name = printable(path, 1000)
    text = decode(data, name).text
    try:
        calendars = icalendar.Calendar.from_ical(text.encode(), multiple=True)
        events = (e for c in calendars for e in recurring_ical_events.of(c).between(years.start, years.stop))
        return Holidays(name, tuple(_occasion(event) for event in events))
    except ValueError as error:
        raise ValueError(f"{name}: {printable(str(error))}; {_EXPORT_AGAIN}") from None


def _occasion(event: icalendar.Event) -> Occasion:
    start, end = event.start, event.end
    if not isinstance(start, datetime) or not isinstance(end, datetime):
        return midnight(start), max(midnight(end), midnight(start) + timedelta(1))
    return start, end
