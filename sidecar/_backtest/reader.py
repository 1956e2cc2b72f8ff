"""Reads a CSV file's bytes as series. Clean files take a fast path that gives the same result."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import msgspec
import numpy as np

from sidecar._backtest.numbers import holds_numbers, read_labels, read_values
from sidecar._csv.table import (
    CLOCK,
    MAX_CELLS,
    MAX_COLUMNS,
    TIME_NAMES,
    Column,
    CsvError,
    Table,
    plain,
    read_table,
)
from sidecar._csv.times import Times, from_numbers, localise, read_times
from sidecar._formatting.text import TextError, decode, printable
from sidecar._kernels.compiled import F64, I64
from sidecar._learning.metrics import UNKNOWN, Labels

_LABEL_NAMES = ("label", "labels", "anomaly", "isanomaly", "anomalous", "isanomalous", "anomalylabel")
_SERIES_NAMES = ("series", "seriesname", "metric", "name", "kpi", "kpiid", "instance", "host")
_CLEAN_HEADER = re.compile(rb"timestamp,([\w,]{1,100000}?)(,label)?\r?\n(?=\d)")
_NUMBER_BYTES = b"0123456789.eE+-"
_BYTES_AT_ONCE = 2**18
_JSON_NUMBERS = msgspec.json.Decoder(list[float | None])


@dataclass(frozen=True, eq=False)
class Recording:
    """One series' rows, in order of time, with no time twice. A value is NaN if the row has none."""

    title: str  # which of the file's series it is
    times: F64
    values: F64
    labels: Labels


@dataclass(frozen=True)
class Contents:
    recordings: list[Recording]
    notes: list[str] = field(default_factory=list)  # what was assumed or left out


def read_csv(data: bytes, file: str, zone: str = "UTC", grouped: bool = False) -> Contents:
    """Raises CsvError, whose messages call the file `file`. Times without a zone are in `zone`.

    If the file is `grouped`, every column of numbers is a series, and the labels are for them all.
    """
    notes: list[str] = []
    found = _read_clean(data, grouped) or _read_any(data, file, zone, grouped, notes)
    recordings = [_in_order(each, file, notes) for each in found if np.isfinite(each.values).any()]
    if not recordings:
        raise CsvError(f"{file}: has no values; it needs a column of numbers beside the time")
    if len(recordings) < len(found):
        notes.append(f"ignored {len(found) - len(recordings)} series without values")
    return Contents(recordings, list(dict.fromkeys(notes)))


def _read_clean(data: bytes, grouped: bool) -> list[Recording]:
    """The fast path, for a clean file of `timestamp,value[,label]` and plain numbers. Others give nothing.

    A grouped file may have several columns in place of `value`.
    """
    header = _CLEAN_HEADER.match(data)
    names = header[1].decode().split(",") if header else []
    unusual = any(plain(name) in ("", *_LABEL_NAMES, *TIME_NAMES) for name in names)
    if header is None or unusual or not (grouped or names == ["value"]):
        return []
    width = 1 + len(names) + bool(header[2])
    table = _numbers(data[header.end() :].replace(b"\r\n", b"\n").rstrip(b"\n") + b"\n", width)
    if table is None:
        return []
    times = from_numbers(table[0].copy())
    marked = table[-1] if header[2] else np.full(table.shape[1], np.nan)
    unknown = np.isnan(marked)
    labels_valid = unknown | (marked == 0) | (marked == 1)
    if not (times.valid & ~times.local & labels_valid).all():
        return []
    labels = np.where(unknown, UNKNOWN, marked).astype(np.int8)
    return [
        Recording(name * (len(names) > 1), times.seconds, table[column], labels)
        for column, name in enumerate(names, 1)
    ]


def _numbers(rows: bytes, width: int) -> F64 | None:
    """[width, rows], if each row has `width` cells that are empty or numbers as JSON writes them."""
    marks = rows.translate(None, _NUMBER_BYTES)
    count = len(marks) // width
    if len(marks) > MAX_CELLS or width > MAX_COLUMNS or marks != (b"," * (width - 1) + b"\n") * count:
        return None
    table, done = np.empty(len(marks)), 0
    file = io.BytesIO(rows)
    while piece := file.read(_BYTES_AT_ONCE) + file.readline():
        cells = piece.replace(b"\n", b",").replace(b",,", b",null,").replace(b",,", b",null,")
        try:
            numbers = _JSON_NUMBERS.decode(b"[%b]" % cells[:-1])
        except msgspec.DecodeError:
            return None
        table[done : done + len(numbers)] = numbers
        done += len(numbers)
    return table.reshape(count, width).T


def _read_any(data: bytes, file: str, zone: str, grouped: bool, notes: list[str]) -> list[Recording]:
    try:
        decoded = decode(data, file)
    except TextError as error:
        raise CsvError(str(error)) from error
    table = _with_whole_times(read_table(decoded.text, file, notes))
    label, series, columns = _roles(table, grouped, notes)
    times = read_times(table.time, notes)
    if times.local.any():
        notes.append(f"read times without a zone as {zone} (see --timezone)")
    labels = read_labels(label) if label else np.full(len(times.seconds), UNKNOWN, np.int8)
    values = read_values(columns, table.separator, notes)
    recordings = []
    for title, rows in _groups(series, len(labels)):
        seconds = localise(Times(times.seconds[rows], times.local[rows]), zone)
        for column, each in zip(columns, values, strict=True):
            name = f"{title} {column.name}".strip() if len(columns) > 1 else title
            recordings.append(Recording(name, seconds, each[rows], labels[rows]))
    if decoded.guessed and not all(each.title.isascii() for each in recordings):
        notes.append("read the series' names as Windows-1252; if they look wrong, save the file as UTF-8")
    return recordings


def _with_whole_times(table: Table) -> Table:
    """Join a column of dates and a column of times of day."""
    if not table.time.cells:
        raise CsvError(f"{table.time.file}: has no rows under its header")
    columns = [table.time, *table.others]
    clock = next((each for each in columns[:4] if CLOCK.match(each.cells[0])), None)
    dates = [each for each in columns if each is table.time or plain(each.name) in ("date", "day")]
    date = next((each for each in dates if each is not clock), None)
    if clock is None or date is None or ":" in date.cells[0] or date.cells[0].isdigit():
        return table
    time = replace(date, cells=[f"{a} {b}" for a, b in zip(date.cells, clock.cells, strict=True)])
    return Table(table.separator, time, [each for each in columns if each is not clock and each is not date])


def _roles(
    table: Table, grouped: bool, notes: list[str]
) -> tuple[Column | None, Column | None, list[Column]]:
    """The column of labels, the one that names each row's series, and those of values."""
    file, named = table.time.file, [each for each in table.others if each.name]
    labels = [each for each in named if plain(each.name) in _LABEL_NAMES]
    rest = [each for each in named if plain(each.name) not in (*_LABEL_NAMES, *TIME_NAMES)]
    values = [each for each in rest if plain(each.name) == "value" and not grouped]
    if not values:
        values = rest if len(rest) == 1 else [each for each in rest if holds_numbers(each)]
    if len(labels) > 1 or (labels and len(values) > 1 and not grouped):
        raise CsvError(
            f"{file}: it is not clear which values the column '{printable(labels[0].name)}' labels; "
            "give each labelled series a file of `timestamp,value,label`, or use --incidents"
        )
    used = {id(each) for each in (*labels, *values)}
    unused = [each for each in table.others if id(each) not in used and any(each.cells)]
    if empty := [each.name for each in rest if id(each) not in used and not any(each.cells)]:
        notes.append(f"ignored the empty columns {printable(', '.join(empty))}")
    repeats = len(set(table.time.cells)) < 0.9 * len(table.time.cells)
    series = next((each for each in unused if repeats and plain(each.name) in _SERIES_NAMES), None)
    if ignored := [each.name or "(no name)" for each in unused if each is not series]:
        notes.append(f"ignored the columns {printable(', '.join(ignored))}")
    return labels[0] if labels else None, series, values


def _groups(series: Column | None, count: int) -> Iterator[tuple[str, I64]]:
    """Each series' rows, where one column names the series."""
    if series is None:
        yield "", np.arange(count)
        return
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(series.cells):
        rows.setdefault(name, []).append(row)
    for name, each in rows.items():
        yield name, np.array(each)


def _in_order(recording: Recording, file: str, notes: list[str]) -> Recording:
    """Where rows share a time, the first value counts, as in Prometheus, and an anomaly label on any does."""
    times, values = recording.times, np.where(np.isfinite(recording.values), recording.values, np.nan)
    if (np.diff(times) > 0).all():
        return replace(recording, values=values)
    order = np.lexsort((np.isnan(values), times))
    times, values = times[order], values[order]
    distinct, firsts, which = np.unique(times, return_index=True, return_inverse=True)
    differing = np.flatnonzero((values != values[firsts][which]) & ~np.isnan(values))
    if len(differing) > max(12, len(times) / 4):
        raise CsvError(
            f"{file}: {len(differing):,} of {len(times):,} rows repeat a time with another value; if it "
            "holds several series, name them in a column `series`; if a spreadsheet has rounded the times "
            "or dropped their seconds, export it again"
        )
    if len(differing):
        first = np.datetime64(int(times[differing[0]]), "s")
        notes.append(f"ignored rows that repeat a time with another value: {len(differing):,}, from {first}Z")
    labels = np.maximum.reduceat(recording.labels[order], firsts)
    return Recording(recording.title, distinct, values[firsts], labels)
