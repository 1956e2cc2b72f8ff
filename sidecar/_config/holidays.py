"""One item of a KPI's `holidays`: a country or region, a calendar file, or a date."""

import re
from datetime import date
from typing import Annotated

from pydantic import PlainValidator, ValidationInfo, WithJsonSchema

from sidecar._calendar import Holidays, whole_days, years
from sidecar._config.document import ConfigError, read_file
from sidecar._config.fields import file_path
from sidecar._formatting.text import TextError, printable, quoted

_LIKE_A_DATE = re.compile(r"[\d./ -]+([T ][\d:.+Z-]+)?")


def names_a_file(item: str) -> bool:
    return not _LIKE_A_DATE.fullmatch(item) and bool(re.search(r"[./\\]", item))


def _holidays(value: object, info: ValidationInfo) -> Holidays:
    if not isinstance(value, str | date) or not (item := str(value).strip()):
        raise ValueError(
            "give a country or region, a calendar file or a date, like [DE-BY, a.ics, 2027-03-08]"
        )
    if _LIKE_A_DATE.fullmatch(item):
        return Holidays(item, whole_days([_date(item)]))
    if not names_a_file(item):
        from sidecar._calendar.regions import public_holidays

        return public_holidays(item, years())
    if "://" in item:
        raise ValueError("a calendar is not fetched; save it as a file, and give the file's name")
    from sidecar._calendar.ical import read_calendar

    path = file_path(item, info)
    try:
        return read_calendar(
            read_file(path, "an iCalendar file", "export fewer years"), printable(str(path), 1000), years()
        )
    except (ConfigError, TextError) as error:
        raise ValueError(str(error)) from None


def _date(text: str) -> date:
    try:
        if match := re.fullmatch(r"((?:19|2\d)\d\d)-(\d\d?)-(\d\d?)", text):
            return date(*map(int, match.groups()))
    except ValueError:
        pass
    raise ValueError(f"{quoted(text)} is not a date; write it like 2027-03-08, as year, month and day")


HolidaysItem = Annotated[Holidays, PlainValidator(_holidays), WithJsonSchema({"type": "string"})]
