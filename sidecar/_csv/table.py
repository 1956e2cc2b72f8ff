"""Finds the table in a CSV file's text: its separator, its header and its rows."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from sidecar._domain.errors import SidecarError
from sidecar._formatting.text import printable

MAX_CELLS = 20_000_000
MAX_COLUMNS = 20_000
TIME_NAMES = ("timestamp", "datetime", "time", "date", "ts", "ds", "epoch", "unixtime", "unixtimestamp")
CLOCK = re.compile(r"\d\d?:\d\d")

_SEPARATORS = "\t;|,"  # the comma is last, since it is also a decimal mark
_HEAD = 100  # rows in which the header is looked for
_HINT = re.compile(r'\s*"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
_EPOCH = re.compile(r"\d{10,19}([.,]\d+)?")
_DATE = re.compile(
    r"(\w+,?\s)?(\d{1,4}[-/.]\s?\d\d?[-/.]\s?\d{1,4}"  # 2024-03-01, 1.3.2024
    r"|\d\d?\.?[-\s][a-z]{3,9}\.?[-\s]\d{2,4}|[a-z]{3,9}\.?\s\d\d?,?\s\d{4}"  # 1 Mar 2024, Mar 1, 2024
    r"|\d{8}(?=T))([T\s,_][\w\s:.,+()/@-]*)?",
    re.IGNORECASE,
)

Row = tuple[int, list[str]]  # the line number and the cells


class CsvError(SidecarError):
    """A file that cannot be read as a table."""


@dataclass(frozen=True)
class Column:
    file: str
    name: str
    cells: list[str]
    lines: list[int]

    def fault(self, row: int, problem: str) -> CsvError:
        where = f"{self.file}:{self.lines[row]}: column '{printable(self.name, 60)}'"
        return CsvError(f"{where}: '{printable(self.cells[row], 60)}' {problem}")


@dataclass(frozen=True)
class Table:
    separator: str
    time: Column
    others: list[Column]


def plain(name: str) -> str:
    """A header without its case, its punctuation and any unit in brackets."""
    return re.sub(r"[(\[][^(\[]*[)\]]$|[\W_]", "", name.casefold())


def read_table(text: str, file: str, notes: list[str]) -> Table:
    """Reads a table of series, in which one column holds the times."""
    text, heads = _heads(text)
    separator = max(heads, key=lambda each: sum(_holds_data(cells) for _, cells in heads[each]))
    names, time, first_line = _header(heads[separator], file)
    if len(names) > MAX_COLUMNS:
        raise CsvError(f"{file}: has more than {MAX_COLUMNS:,} columns; export fewer series")
    rows = (row for row in _rows(text, separator, file) if row[0] >= first_line and row[1] != names)
    columns = _columns(rows, names, file)
    _drop_footer(columns, time, notes)
    return Table(separator, columns.pop(time), columns)


def named_rows(text: str, file: str, required: Sequence[str]) -> tuple[Row, Iterator[Row]]:
    """The header that has the `required` names, made `plain`, and the rows of text under it."""
    for separator, (line, cells) in headers(text):
        if set(names := [plain(cell) for cell in cells]).issuperset(required):
            return (line, names), rows_under(text, separator, line, file)
    raise CsvError(f"{file}: found no header; the first line needs the columns {', '.join(required)}")


def headers(text: str) -> Iterator[tuple[str, Row]]:
    """Each row that may be the header, with the separator that splits it so."""
    return ((separator, row) for separator, head in _heads(text)[1].items() for row in head)


def rows_under(text: str, separator: str, line: int, file: str) -> Iterator[Row]:
    """The rows after a header's line, with their cells as they were written."""
    return _rows("\n" * line + "".join(text.split("\n", line)[line:]), separator, file, verbatim=True)


def _heads(text: str) -> tuple[str, dict[str, list[Row]]]:
    """The text without any `sep=` line, and its first rows by each separator that it may have."""
    separators = _SEPARATORS
    if hint := _HINT.match(text):
        separators, text = hint[1], "\n" * hint[0].count("\n") + text[hint.end() :]
    return text, {each: _head(text, each) for each in separators}


def _rows(text: str, separator: str, file: str, verbatim: bool = False) -> Iterator[Row]:
    """The rows that are not empty. `verbatim` keeps the spaces around a cell, and refuses a stray quote."""
    line = 0
    try:
        reader = csv.reader(
            io.StringIO(text), delimiter=separator, skipinitialspace=separator != " ", strict=verbatim
        )
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield line + 1, row if verbatim else cells
            line = reader.line_num
    except (csv.Error, ValueError) as error:
        raise CsvError(
            f"{file}:{line + 1}: not CSV ({error}); look for a stray quote, or one left open"
        ) from error


def _head(text: str, separator: str) -> list[Row]:
    head: list[Row] = []
    with suppress(CsvError):  # a wrong separator may fail; a real error is raised again later
        head.extend(islice(_rows(text, separator, ""), _HEAD))
    return head


def _is_date(cell: str) -> bool:
    return len(cell) < 80 and bool(_DATE.fullmatch(cell))


def _is_time(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _is_date(cell) or CLOCK.match(cell))


def _holds_data(cells: list[str]) -> bool:
    return len(cells) > 1 and any(map(_is_time, cells))


def _header(head: list[Row], file: str) -> tuple[list[str], int, int]:
    """The columns' names, which of them is the time, and the line on which the data starts."""
    found = _named_header(head) or _unnamed_header(head, file)
    if found is None:
        raise CsvError(
            f"{file}: found no rows of a time and a value; it needs a header such as `timestamp,value`, "
            "and under it Unix times or dates such as 2024-03-01 12:00:00"
        )
    return found


def _named_header(head: list[Row]) -> tuple[list[str], int, int] | None:
    for skipped in (0, 1):  # a row of units may come between
        for (_, names), (line, cells) in zip(head, head[1 + skipped :], strict=False):
            keys = [plain(name) for name in names[: len(cells)]]
            times = [keys.index(name) for name in TIME_NAMES if name in keys]
            titled = any(map(_is_date, names))  # as in "Date:,2024-03-01"
            if len(names) > 1 and not titled and times and _is_time(cells[times[0]]):
                return names, times[0], line
    return None


def _unnamed_header(head: list[Row], file: str) -> tuple[list[str], int, int] | None:
    """For a table with no usual name for time: the data begins where some column holds only times."""
    dated = [{n for n, c in enumerate(cells) if _EPOCH.fullmatch(c) or _is_date(c)} for _, cells in head]
    for row, (line, cells) in enumerate(head):
        if len(cells) > 1 and (times := set.intersection(*dated[row : row + 3])):
            if row and sum(map(bool, head[row - 1][1])) > 1:
                return head[row - 1][1], min(times), line
            if any(cells[2:]):
                raise CsvError(f"{file}: has no header; add a first line such as `timestamp,value,label`")
            return ["timestamp", "value"], 0, line
    return None


def _columns(rows: Iterator[Row], names: list[str], file: str) -> list[Column]:
    lines: list[int] = []
    cells: list[str] = []
    width = len(names)
    for line, row in rows:
        if row[0].startswith("#"):
            continue
        if any(row[width:]):
            raise CsvError(
                f"{file}:{line}: has {len(row)} cells under a header of {width}; name every column, and "
                "put quotes around any cell that holds the separator, such as a decimal comma"
            )
        lines.append(line)
        cells += row if len(row) == width else (row + [""] * width)[:width]
        if len(cells) > MAX_CELLS:
            raise too_many_cells(file)
    return [Column(file, name, cells[index::width], lines) for index, name in enumerate(names)]


def too_many_cells(file: str) -> CsvError:
    return CsvError(f"{file}: has more than {MAX_CELLS:,} cells; export a shorter span or fewer series")


def _drop_footer(columns: list[Column], time: int, notes: list[str]) -> None:
    """Totals and remarks under the table have no time."""
    times = columns[time]
    keep = len(times.cells)
    while keep > max(1, len(times.cells) - 10) and not _is_time(times.cells[keep - 1]):
        keep -= 1
    if keep < len(times.cells):
        notes.append(f"ignored the rows from line {times.lines[keep]} on, which have no time")
        for column in columns:
            del column.cells[keep:]
