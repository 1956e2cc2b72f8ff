"""Values and labels as spreadsheets and Grafana write them."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sidecar._csv.table import Column
from sidecar._formatting.text import printable
from sidecar._kernels.compiled import F64
from sidecar._learning.metrics import ANOMALY, NORMAL, UNKNOWN, Labels

LABEL_CURE = "is no label; write 1 for an anomaly, 0 for known normal, and nothing for unknown"

_ABSENT = {"", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "?", "na", "n/a", "nan", "null", "none", "nil"}
_ABSENT |= {"undefined", "no data", "#n/a", "#div/0!", "#value!", "#num!", "\\n"}
_INFINITE = {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")}
_LABELS = {
    **dict.fromkeys(("1", "true", "yes", "y", "anomaly", "wahr"), ANOMALY),
    **dict.fromkeys(("0", "false", "no", "n", "normal", "falsch"), NORMAL),
    **dict.fromkeys((*_ABSENT, "unknown"), UNKNOWN),
}

_PARTS = re.compile(
    r"(?P<before>[-+]?)[$€£¥]? ?(?P<after>-?)(?P<digits>[.,]?\d(?:[\d.,]|[ '\u2019](?=\d{3}))*)"
    r"(?P<exponent>[eE][-+]?\d+)?(?P<last>-?) ?(?P<unit>(?:[^\W\d]|[%°$€£¥/])\D{0,15})?"
)
_WITH_DECIMAL = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}(,\d\d)*(,\d{3})+)(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?"),
}

# Grafana scales each value by itself, so one column may hold both "950 ms" and "1.2 s".
_SECONDS = {
    "ns": 1e-9,
    "\u03bcs": 1e-6,
    "us": 1e-6,
    "ms": 1e-3,
    "s": 1,
    "min": 60,
    "hour": 3600,
    "day": 86400,
}
_SECONDS |= {"mins": 60, "hours": 3600, "days": 86400}
_PREFIXES = {"": 1.0, "n": 1e-9, "\u03bc": 1e-6, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_PREFIXES |= {"P": 1e15, "Mil": 1e6, "B": 1e9, "Bil": 1e9, "Tri": 1e12}
_PREFIXES |= {f"{letter}i": 1024.0**power for power, letter in enumerate("KMGTP", 1)}


class _Number(NamedTuple):
    sign: str
    digits: str  # with any decimal mark and thousands separators
    exponent: str
    unit: str


def holds_numbers(column: Column) -> bool:
    """Whether most of its first filled cells are numbers."""
    filled = [cell for cell in dict.fromkeys(column.cells) if cell.casefold() not in _ABSENT][:50]
    return 2 * sum(_split(cell) is not None for cell in filled) >= max(len(filled), 1)


def read_values(columns: Sequence[Column], separator: str, notes: list[str]) -> list[F64]:
    """Each column's values, NaN where there is none. One file has one decimal mark."""
    if separator != ";":  # there, 1.234 may be more than a thousand
        with suppress(ValueError):
            return [np.array([cell or "nan" for cell in column.cells], np.float64) for column in columns]
    numbers = [_numbers(column) for column in columns]
    mark = _decimal_mark(columns, numbers, separator, notes)
    return [_convert(column, each, mark, notes) for column, each in zip(columns, numbers, strict=True)]


def read_labels(column: Column) -> Labels:
    meanings = {}
    for cell in dict.fromkeys(column.cells):
        word = re.sub(r"(?<=\d)[.,]0*$", "", _tidy(cell).casefold())
        if word not in _LABELS:
            raise column.fault(column.cells.index(cell), LABEL_CURE)
        meanings[cell] = _LABELS[word]
    return np.array([meanings[cell] for cell in column.cells], np.int8)


def _tidy(cell: str) -> str:
    """Plain digits, spaces and minus signs, without the marks that keep a spreadsheet from converting."""
    cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    return cell.removeprefix("=").strip("'\" \u200b")


def _split(cell: str) -> _Number | None:
    cell = _tidy(cell)
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    parts = _PARTS.fullmatch(cell) if len(cell) < 400 else None
    if parts is None:
        return None
    sign = "-" if "-" in parts["before"] + parts["after"] + parts["last"] else ""
    digits = re.sub(r"[^\d.,]", "", parts["digits"])
    return _Number(sign, digits, parts["exponent"] or "", parts["unit"] or "")


def _numbers(column: Column) -> dict[str, _Number]:
    """The column's distinct cells that hold a finite number."""
    found = {}
    for cell in dict.fromkeys(column.cells):
        if number := _split(cell):
            found[cell] = number
        elif _tidy(cell).casefold() not in _ABSENT | _INFINITE:
            raise column.fault(column.cells.index(cell), "is not a number; correct it or leave it empty")
    return found


def _decimal_mark(
    columns: Sequence[Column], numbers: Sequence[dict[str, _Number]], separator: str, notes: list[str]
) -> str:
    doubtful, whole = None, False
    for column, each in zip(columns, numbers, strict=True):
        for cell, number in each.items():
            fits = [mark for mark, form in _WITH_DECIMAL.items() if form.fullmatch(number.digits)]
            if len(fits) == 1:
                return fits[0]
            if number.digits.isdigit():
                whole = True
            elif fits and doubtful is None:
                doubtful = column, cell
    if doubtful is None:
        return "."
    column, cell = doubtful
    mark = "," if "," in cell else "."
    if separator == ";" and not whole:
        notes.append(f"read the '{mark}' in {printable(cell, 40)} as a decimal mark")
    elif separator == ";" or mark == ",":
        problem = f"is ambiguous: '{mark}' may mark decimals or thousands; save plain numbers, like 1234.5"
        raise column.fault(column.cells.index(cell), problem)
    return mark


def _convert(column: Column, numbers: dict[str, _Number], mark: str, notes: list[str]) -> F64:
    units = dict.fromkeys(number.unit for number in numbers.values() if number.digits.strip("0.,"))
    scales = _scales(units)
    if scales is None:
        first, *others = units
        cell = next(cell for cell, number in numbers.items() if number.unit in others)
        problem = f"is not in the unit of the rows above ({printable(first) or 'none'}); save plain numbers"
        raise column.fault(column.cells.index(cell), f'{problem} (in Grafana, turn off "Formatted data")')
    if len(units) > 1:
        notes.append(f"converted {printable(', '.join(filter(None, units)))} to their base unit")
    values = {}
    for cell, number in numbers.items():
        if not _WITH_DECIMAL[mark].fullmatch(number.digits):
            problem = f"is not a number with '{mark}' as its decimal mark, like the others; correct it"
            raise column.fault(column.cells.index(cell), problem)
        digits = number.digits.replace("," if mark == "." else ".", "").replace(",", ".")
        values[cell] = float(number.sign + digits + number.exponent) * scales.get(number.unit, 1)
    return np.array([values.get(cell, np.nan) for cell in column.cells])


def _scales(units: Collection[str]) -> dict[str, float] | None:
    """The factor that converts each unit to a common base unit, or None if there is no such base."""
    if len(units) <= 1:
        return {}
    if all(unit in _SECONDS for unit in units):
        return _SECONDS
    some = next(iter(units))
    for base in (some[start:] for start in range(len(some), -1, -1)):  # shortest first: KiB is not K of iB
        prefixes = {unit: unit.removesuffix(base).strip() for unit in units if unit.endswith(base)}
        if len(prefixes) == len(units) and all(prefix in _PREFIXES for prefix in prefixes.values()):
            return {unit: _PREFIXES[prefix] for unit, prefix in prefixes.items()}
    return None
