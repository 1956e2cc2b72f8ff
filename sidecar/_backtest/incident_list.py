"""A team's list of past faults, as CSV. `evaluate --incidents` and `labels import` both read it.

The code calls a row a "listed incident", after the option. Messages and reports call it a fault, because
there an incident is always one that the sidecar opened.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

from sidecar._config import KpiConfig
from sidecar._config.values import parse_duration
from sidecar._csv.table import Column, CsvError, Row, headers, plain, rows_under
from sidecar._csv.times import exact_seconds
from sidecar._formatting.text import csv_unsafe, decode, printable, quoted, suggestion
from sidecar._sources.series import series_labels

MAX_BYTES = 16 * 2**20
MAX_ROWS = 20_000

# The names that each column may have, as `plain` gives them, best first. They include PagerDuty's
# (created_on, resolved_on, service_name) and Opsgenie's (CreatedAt, Teams, Message).
_NAMES = {
    "start": ("start", "starttime", "started", "startedat", "createdon", "createdat"),
    "end": ("end", "endtime", "ended", "endedat", "resolvedon", "resolvedat", "closedat", "secondstoresolve"),
    "service": ("service", "servicename", "services", "teams"),
    "text": ("text", "title", "summary", "description", "message"),
}
_DURATION_COLUMN = re.compile(r"^seconds|duration")
_LONGEST_CELL = 1000  # characters
# A quoted string or a comment is matched too, so that its content is not taken for a matcher.
_MATCHER = re.compile(r"""(\w++)\s*=~?\s*(["'])([\w.:/ -]+)\2|"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'|#.*""")


class MissingColumn(CsvError):
    """The file lacks a column that a list of incidents needs."""


class ColumnNames(NamedTuple):
    """The columns that the user has named. Any other is found by its usual names."""

    start: str | None = None
    end: str | None = None
    service: str | None = None


@dataclass(frozen=True)
class ListedIncident:
    line: int
    start: int
    end: int | None  # None if the list does not say
    service: str  # "" stands for every series
    text: str = ""

    @cached_property
    def names(self) -> frozenset[str]:
        """A cell may list several services, and their case does not count."""
        return folded([self.service, *re.split(r"[,;]", self.service)])

    def concerns(self, values: frozenset[str]) -> bool:
        """Whether a series or an alert belongs to the service. `values` come from `label_values`."""
        return not self.names or not self.names.isdisjoint(values)


def service_hint(service: str, values: Collection[str], otherwise: str) -> str:
    """A hint for a service that is none of `values`. A paging tool's "Cart Service" may be the job `cart`."""
    words = re.findall(r"[^\W_]+", service.casefold())
    for guess in ("-".join(words), "_".join(words), *words):
        if guess in values:
            return f"did you mean {guess}?"
    return suggestion(service, values, otherwise)


def folded(texts: Iterable[str]) -> frozenset[str]:
    return frozenset(filter(None, (text.strip().casefold() for text in texts)))


def label_values(query: str, labels: dict[str, str]) -> frozenset[str]:
    """The values of a series' labels, and those that its query selects by and then aggregates away.

    So the one series of `sum(rate(orders_total{job="shop"}[5m]))` belongs to the service `shop`.
    """
    return folded([*labels.values(), *(value for name, value in _matchers(query) if name not in labels)])


def series_values(kpi: KpiConfig, key: str) -> frozenset[str]:
    """The `label_values` of one of a KPI's series, with the labels that the sidecar adds."""
    return label_values(kpi.query, series_labels(key)) | folded([kpi.name, *kpi.labels.values()])


@lru_cache(maxsize=1024)
def _matchers(query: str) -> list[tuple[str, str]]:
    return [(found[1], found[3]) for found in _MATCHER.finditer(query) if found[1]]


def is_incident_list(data: bytes, name: str, encoding: str | None) -> bool:
    """Whether the file lists incidents. A file of labels has the columns `kpi` and `kind` instead."""
    found = [set(map(plain, cells)) for _, (_, cells) in headers(decode(data, name, encoding).text)]
    if any(names >= {"kpi", "kind"} for names in found):
        return False
    return any(names & {*_NAMES["service"]} for names in found) or not any(
        names & {"kpi", "kind"} for names in found
    )


def read_incidents(
    data: bytes, name: str, columns: ColumnNames, zone: str, encoding: str | None = None
) -> tuple[list[ListedIncident], list[str]]:
    """The incidents in order of time, and notes on what was assumed. `zone` is for times that name none."""
    if len(data) > MAX_BYTES:
        raise CsvError(f"{name}: it is larger than {MAX_BYTES >> 20} MiB; export a shorter period")
    text, guessed = decode(data, name, encoding)
    notes = [f"{name} is not UTF-8, and was read as Windows-1252."] * guessed
    separator, (line, names), places = _header(text, name, columns)
    rows = _body(rows_under(text, separator, line, name), names, name)

    def column(role: str) -> Column:
        place, lines = places.get(role), [line for line, _ in rows]
        cells = ["" if place is None else csv_unsafe(cells[place]) for _, cells in rows]
        return Column(name, role if place is None else names[place].strip(), cells, lines)

    starts = exact_seconds(column("start"), [zone] * len(rows)) if rows else []
    ends, services = _ends(column("end"), starts, zone), column("service")
    for row, cell in enumerate(services.cells):
        if len(cell) > _LONGEST_CELL:
            raise services.fault(row, "is too long for a service's name; check for a quote left open")
    if "end" not in places:
        notes.append(f"{name} has no column of end times; if it has one, name it with --end-column.")
    texts = [" ".join(cell[:_LONGEST_CELL].split()) for cell in column("text").cells]
    distinct: dict[object, ListedIncident] = {}
    for each in map(ListedIncident, services.lines, starts, ends, services.cells, texts):
        distinct.setdefault((each.start, each.end, each.names), each)
    if repeats := len(rows) - len(distinct):
        notes.append(f"Rows of {name} that repeat an earlier row, and count once: {repeats:,}.")
    return sorted(distinct.values(), key=lambda each: each.start), notes


def _header(text: str, file: str, columns: ColumnNames) -> tuple[str, Row, dict[str, int]]:
    """The separator, the header, and the place of each column in it. A title may come before the header."""
    given = {role: name for role, name in columns._asdict().items() if name is not None}
    wanted = _NAMES | {role: (plain(name),) for role, name in given.items()}
    candidates = [(separator, row, _places(row[1], wanted)) for separator, row in headers(text)]
    if not candidates:
        raise CsvError(f"{file}: it is empty; it needs the columns start, end and service")
    separator, (line, names), places = max(candidates, key=lambda each: (len(each[2]), len(each[1][1])))
    for role in dict.fromkeys(["start", "service", *given]):
        if role not in places:
            raise MissingColumn(f"{file}:{line}: {_missing(role, given.get(role), names)}")
    keys = [plain(name) for name in names]
    for role in places.keys() - {"text"}:
        if keys.count(keys[places[role]]) > 1:
            raise CsvError(f"{file}:{line}: the column {quoted(names[places[role]])} is repeated; keep one")
    return separator, (line, names), places


def _places(names: Sequence[str], wanted: dict[str, tuple[str, ...]]) -> dict[str, int]:
    keys = [plain(name[:100]) for name in names]
    found = {role: [keys.index(each) for each in usual if each in keys] for role, usual in wanted.items()}
    return {role: places[0] for role, places in found.items() if places}


def _missing(role: str, given: str | None, names: Sequence[str]) -> str:
    shown = [printable(name, 40) for name in names[:30] if name]
    present = f"the columns are {', '.join(shown)}"
    if given is not None:
        return f"there is no column {quoted(given)} (--{role}-column); {suggestion(given, shown, present)}"
    return (
        f"found no column {role}; a list of faults needs start, end and service. "
        f"Rename a column, or name it with --{role}-column ({present})"
    )


def _body(rows: Iterable[Row], names: list[str], file: str) -> list[Row]:
    body: list[Row] = []
    for line, cells in rows:
        cells = [cell.strip() for cell in cells]
        if any(cells[len(names) :]):
            raise CsvError(f"{file}:{line}: there are more cells than columns; quote those with a separator")
        if len(body) == MAX_ROWS:
            raise CsvError(f"{file}: it has more than {MAX_ROWS:,} faults; export a shorter period")
        if cells[: len(names)] != names:  # files that were joined repeat their header
            body.append((line, cells + [""] * (len(names) - len(cells))))
    return body


def _ends(column: Column, starts: list[int], zone: str) -> list[int | None]:
    """The column holds times, or durations if its name says so. An empty cell gives None."""
    rows = [row for row, cell in enumerate(column.cells) if cell]
    if _DURATION_COLUMN.search(plain(column.name)):
        times = [starts[row] + _duration(column, row) for row in rows]
    else:
        cells, lines = [column.cells[row] for row in rows], [column.lines[row] for row in rows]
        times = exact_seconds(replace(column, cells=cells, lines=lines), [zone] * len(rows)) if rows else []
    ends = dict(zip(rows, times, strict=True))
    for row, end in ends.items():
        if end < starts[row]:
            raise column.fault(row, "is before the fault's start; correct one of the two")
    return [ends.get(row) for row in range(len(starts))]


def _duration(column: Column, row: int) -> int:
    cell = column.cells[row]
    if "second" not in column.name.casefold() and not re.search(r"[a-z]", cell):
        raise column.fault(row, "has no unit; write it like 45m, or put `seconds` in the column's name")
    try:
        return round(min(parse_duration(cell), 10**9))
    except ValueError:
        raise column.fault(row, "is not a duration; write it like 90s, 45m or 2h") from None
