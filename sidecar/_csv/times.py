"""Times as people and programs write them."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from sidecar._csv.table import Column
from sidecar._domain.settings import DAY, HOUR
from sidecar._kernels.compiled import F64, Mask

LAST_TIME = 1e11  # a larger number counts milliseconds, or something smaller

_EARLIEST_NUMBER = 10**8  # 1973; a smaller number is a year or a duration, not a Unix time
_LATEST_EVENT = 7_258_118_400  # the year 2200
_CURE = "write Unix seconds or ISO dates, such as 2024-03-01 12:00:00"
_EPOCH = datetime(1970, 1, 1)
_SPREADSHEET_EPOCH = 25569  # a spreadsheet's number for 1 January 1970
_COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_PARTS = re.compile(
    r"(?P<date>.{6,40}?)(?:(?:[T_]|,? (?:@ |at )?)(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<utc>Z|UTC|GMT)?"
    r"(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?: [\w ()]+)?)?)?",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*", re.IGNORECASE)
_DATE_FORMS = ["%Y %m %d", "%y %m %d"]
_DATE_FORMS += [f"{day} {year}" for day in ("%d %m", "%m %d", "%d %b", "%b %d") for year in ("%Y", "%y")]


class Times(NamedTuple):
    seconds: F64  # Unix time; a local time is read as if it were UTC.
    local: Mask  # whether the text gave no zone

    @property
    def valid(self) -> Mask:
        return (self.seconds >= 0) & (self.seconds < LAST_TIME)


def from_numbers(numbers: F64) -> Times:
    """Unix times in seconds, milliseconds, microseconds or nanoseconds, unless they spell dates."""
    if (local := _calendar_numbers(numbers)) is not None:
        return Times(local, np.ones(len(local), np.bool_))
    if numbers.max() >= LAST_TIME:
        scale = 1000.0 ** np.searchsorted(LAST_TIME * np.array([1, 1e3, 1e6]), numbers, side="right")
        numbers = np.round(np.clip(numbers / scale, -1, LAST_TIME), 3)
    return Times(numbers, np.zeros(len(numbers), np.bool_))


def _calendar_numbers(numbers: F64) -> F64 | None:
    """Local times written as a spreadsheet's days, such as 45352.5, or as 20240301120000."""
    low, high = numbers.min(), numbers.max()
    if _SPREADSHEET_EPOCH < low <= high < 80_000 and (numbers % 1).any():
        return np.round((numbers - _SPREADSHEET_EPOCH) * DAY)
    for digits, form in _COMPACT.items():
        if 1970 <= low / 10 ** (digits - 4) <= high / 10 ** (digits - 4) < 2100:
            with suppress(ValueError):
                return np.array([_wall(datetime.strptime(f"{each:.0f}", form)) for each in numbers])
    return None


def read_times(column: Column, notes: list[str]) -> Times:
    if np.isnan(_number(column.cells[0])):
        times = _from_text(column, notes)
    else:
        times = from_numbers(np.array([_number(cell) for cell in column.cells]))
    if not times.valid.all():
        raise column.fault(int(times.valid.argmin()), f"is not a time from 1970 on, like the others; {_CURE}")
    return times


def exact_seconds(column: Column, zones: Sequence[str]) -> list[int]:
    """The Unix times of events, given each row's time zone. A rounded or ambiguous time is refused."""
    times, result = read_times(column, []), []
    for row, (seconds, local) in enumerate(zip(times.seconds.tolist(), times.local, strict=True)):
        cell = column.cells[row]
        is_rounded = re.fullmatch(r"[\d.,]{1,9}e\+?\d+", cell, re.IGNORECASE)  # as a spreadsheet shows it
        if seconds > _LATEST_EVENT or is_rounded or (seconds < _EARLIEST_NUMBER and ":" not in cell):
            raise column.fault(row, "is not an exact time; write it like 2026-03-01T12:00:00Z")
        if local:
            wall = datetime.fromtimestamp(seconds, UTC).replace(tzinfo=ZoneInfo(zones[row]))
            if (seconds := wall.timestamp()) != wall.replace(fold=1).timestamp():
                raise column.fault(
                    row, f"is when the clocks change in {zones[row]}; add its offset, like +01:00"
                )
        result.append(int(seconds))
    return result


def _number(cell: str) -> float:
    if not cell.isdigit() and re.fullmatch(r"\d{1,3}([.,\s']\d{3}){3,}", cell):
        cell = re.sub(r"\D", "", cell)
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _from_text(column: Column, notes: list[str]) -> Times:
    seconds, local = np.zeros(len(column.cells)), np.zeros(len(column.cells), np.bool_)
    rows_of_date: dict[str, list[int]] = {}
    for row, cell in enumerate(column.cells):
        try:
            time = datetime.fromisoformat(cell)
            seconds[row], local[row] = (time.timestamp(), False) if time.tzinfo else (_wall(time), True)
        except ValueError:
            date, seconds[row], local[row] = _split(column, row)
            rows_of_date.setdefault(date, []).append(row)
    for date, midnight in _dates(column, rows_of_date, notes).items():
        seconds[rows_of_date[date]] += midnight
    return Times(seconds, local)


def _split(column: Column, row: int) -> tuple[str, float, bool]:
    """A cell's date as text, the seconds to add to it, and whether it is local."""
    parts = _PARTS.fullmatch(" ".join(column.cells[row].split()))
    if parts is None or ":" in parts["date"]:
        raise column.fault(row, f"is not a date and time with a known zone; {_CURE}")
    hour = int(parts["hour"] or 0)
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] in "pP")
    seconds = hour * HOUR + 60 * int(parts["minute"] or 0) + float((parts["second"] or "0").replace(",", "."))
    offset = int(parts["hours"] or 0) * HOUR + 60 * int(parts["minutes"] or 0)
    zoned = parts["utc"] or parts["sign"]
    return parts["date"], seconds + (offset if parts["sign"] == "-" else -offset), not zoned


def _dates(column: Column, rows_of_date: dict[str, list[int]], notes: list[str]) -> dict[str, float]:
    """Each date's midnight, in the one order of day and month that suits them all."""
    readings: dict[str, dict[str, float]] = {form: {} for form in _DATE_FORMS}
    for date, rows in rows_of_date.items():
        for form in list(readings):
            if (midnight := _midnight(date, form)) is None:
                del readings[form]
            else:
                readings[form][date] = midnight
        if not readings:
            raise column.fault(rows[0], f"is not a date in the form of the others; {_CURE}")
    distinct = list({tuple(each.values()): each for each in readings.values()}.values())
    if len(distinct) == 1:
        return distinct[0]
    daily = [each for each in distinct if _consecutive(each.values())]
    row = next(iter(rows_of_date.values()))[0]
    if len(daily) != 1 or len(column.cells) <= len(rows_of_date):
        raise column.fault(row, f"is ambiguous: the day or the month may come first; {_CURE}")
    date, midnight = next(iter(daily[0].items()))
    day = datetime.fromtimestamp(midnight, UTC)
    notes.append(f"read {date} as {day:%d %B %Y}, since only then do the days follow each other")
    return daily[0]


def _midnight(date: str, form: str) -> float | None:
    if re.fullmatch(r"\d\d?\. ?\d\d?\. ?\d+", date) and not form.startswith("%d"):
        return None  # with dots the day comes first everywhere
    words = re.findall(r"\d+|[^\W\d]+", _WEEKDAY.sub("", date))
    try:
        return _wall(datetime.strptime(" ".join(w if w.isdigit() else w[:3] for w in words), form))
    except ValueError:
        return None


def _consecutive(midnights: Collection[float]) -> bool:
    return max(midnights) - min(midnights) < DAY * len(midnights)


def _wall(time: datetime) -> float:
    return (time - _EPOCH).total_seconds()


def localise(times: Times, zone: str) -> F64:
    """One series' Unix times. In the hour that a clock change repeats, the order of the rows decides."""
    if zone == "UTC" or not times.local.any():
        return times.seconds
    if times.seconds[0] > times.seconds[-1]:
        return localise(Times(times.seconds[::-1], times.local[::-1]), zone)[::-1]
    quarters, which = np.unique(times.seconds // 900, return_inverse=True)
    walls = [(_EPOCH + timedelta(minutes=15 * each)).replace(tzinfo=ZoneInfo(zone)) for each in quarters]
    first, second = (np.array([wall.replace(fold=fold).timestamp() for wall in walls]) for fold in (0, 1))
    seconds = np.where(times.local, times.seconds + (first - 900 * quarters)[which], times.seconds)
    repeat = (second - first)[which] * times.local
    for row in np.flatnonzero(repeat > 0):
        if row and 0 <= seconds[row - 1] - seconds[row] <= repeat[row]:
            seconds[row] += repeat[row]
    return seconds
