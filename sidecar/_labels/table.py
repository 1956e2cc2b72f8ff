"""Labels as CSV, and times as people type them."""

import csv
import difflib
import io
import logging
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime

from sidecar._config.values import parse_duration
from sidecar._csv.table import Column, CsvError, named_rows
from sidecar._csv.times import exact_seconds
from sidecar._formatting.text import TextError, csv_safe, csv_unsafe, decode, printable, quoted
from sidecar._labels.label import MAX_LABELS, Label, LabelError, new_label
from sidecar._labels.tags import match_tags, parse_match

log = logging.getLogger(__name__)

COLUMNS = ("id", "kpi", "kind", "start", "end", "series", "text", "author", "exact")
MAX_BYTES = 64 * 2**20

_REQUIRED = ("kpi", "kind", "start")
_YES_OR_NO = dict.fromkeys(("true", "yes", "1"), True) | dict.fromkeys(("false", "no", "0", ""), False)
_LOOKALIKES = {"series": ("labels", "match", "selector"), "end": ("edn", "stop", "until", "to")}

_Row = tuple[int, dict[str, str]]  # the line, and the cells by column


def iso(seconds: int) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"


def write_csv(labels: Iterable[Label]) -> str:
    """Every cell is quoted, so that a spreadsheet that splits at semicolons finds no formula either."""
    labels, out = list(labels), io.StringIO()
    columns = COLUMNS if any(label.exact for label in labels) else COLUMNS[:-1]
    out.write(",".join(columns) + "\n")
    writer = csv.writer(out, quoting=csv.QUOTE_ALL, lineterminator="\n")
    for label in labels:
        what = (label.id, ",".join(label.kpis), label.kind, iso(label.start), iso(label.end))
        rest = (",".join(match_tags(label.match)), label.text, label.author, "true" if label.exact else "")
        writer.writerow(map(csv_safe, (*what, *rest)[: len(columns)]))
    return out.getvalue()


def read_csv(
    data: bytes, name: str, zone_of: Callable[[str], str], encoding: str | None = None
) -> list[Label]:
    """`zone_of` gives the time zone of a KPI, for times that state none."""
    if len(data) > MAX_BYTES:
        raise LabelError(f"{name}: it is larger than {MAX_BYTES >> 20} MiB; split it")
    try:
        text, guessed = decode(data, name, encoding)
        if guessed:
            line = data.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
            raise LabelError(f"{name}:{line}: this is not UTF-8; save it so, or give --encoding, like cp1252")
        rows = list(_rows(text, name))
        starts, ends = (_times(rows, column, name, zone_of) for column in ("start", "end"))
    except (TextError, CsvError) as error:
        raise LabelError(str(error)) from None
    labels = []
    for line, row in rows:
        try:
            labels.append(_label(row, starts[line], ends.get(line, starts[line])))
        except (LabelError, ValueError) as error:
            raise LabelError(f"{name}:{line}: {error}") from None
    return labels


def parse_time(text: str, zone: str, now: float, option: str) -> int:
    """Parses a time. It also accepts `now`, `now-2h`, `-2h`, `2h ago` and `now+2h`."""
    near = re.fullmatch(r"(?i:now|(?:now ?)?([-+]) ?(.+)|(.+) ago)", text.strip())
    try:
        if near:
            distance = parse_duration(near[2] or near[3] or 0)
            return int(now + distance if near[1] == "+" else now - distance)
        return exact_seconds(Column(option, option, [text.strip()], [1]), [zone])[0]
    except (CsvError, ValueError) as error:
        cause = (
            "is twice or never on the clock in " + zone if "clocks change" in str(error) else "is not a time"
        )
        cure = "write it like 2026-03-01T12:00:00Z, '2026-03-01 12:00', now-2h or Unix seconds"
        raise LabelError(f"{option}: {quoted(text)} {cause}; {cure}") from None


def _rows(text: str, name: str) -> Iterator[_Row]:
    (header_line, names), rows = named_rows(text, name, _REQUIRED)
    _check_names(names, f"{name}:{header_line}")
    for count, (line, cells) in enumerate(rows, 1):
        if any(cell.strip() for cell in cells[len(names) :]):
            raise LabelError(
                f"{name}:{line}: there are more cells than columns; quote those with a separator"
            )
        if count > MAX_LABELS:
            raise LabelError(f"{name}: it has more than {MAX_LABELS} labels; remove old ones")
        row = {key: csv_unsafe(cell) for key, cell in zip(names, cells, strict=False) if key in COLUMNS}
        yield line, dict.fromkeys(COLUMNS, "") | row


def _check_names(names: list[str], place: str) -> None:
    """Refuses a misspelt `series` or `end`: ignoring it would widen a label or shrink it to a point."""
    if repeated := [each for each in COLUMNS if names.count(each) > 1]:
        raise LabelError(f"{place}: the column {quoted(repeated[0])} is repeated; keep one")
    others = [each for each in names if each and each not in COLUMNS]
    for column, words in _LOOKALIKES.items():
        for each in others if column not in names else ():
            if each.startswith(column) or difflib.get_close_matches(each, [column, *words], 1, 0.8):
                cure = f"name it {column} if it is that, or else add an empty column {column}"
                raise LabelError(f"{place}: the column {quoted(each)} is unknown; {cure}")
    if others:
        log.warning("%s: ignoring the columns %s", place, ", ".join(map(quoted, others)))


def _times(rows: list[_Row], column: str, name: str, zone_of: Callable[[str], str]) -> dict[int, int]:
    """A column's times by line. They are read together, which may show whether day or month is first."""
    given = [(line, row) for line, row in rows if column == "start" or row[column].strip()]
    lines, cells = [line for line, _ in given], [row[column].strip() for _, row in given]
    zones = [zone_of(row["kpi"].split(",")[0].strip()) for _, row in given]
    return (
        dict(zip(lines, exact_seconds(Column(name, column, cells, lines), zones), strict=True))
        if given
        else {}
    )


def _label(row: dict[str, str], start: int, end: int) -> Label:
    kpis = [each.strip() for each in row["kpi"].split(",")]
    if not all(kpis) or len(row["kpi"]) > 2000 or not row["kpi"].strip().isprintable():
        raise LabelError(f"'{printable(row['kpi'], 60)}' is not a KPI's name; fill in the column kpi")
    match = parse_match(pair for pair in row["series"].strip().strip("{}").split(",") if pair.strip())
    exact = _YES_OR_NO.get(row["exact"].strip().lower())
    if exact is None:
        raise LabelError(f"the column exact has {quoted(row['exact'])}; write true or false")
    label = new_label(kpis, row["kind"], start, end, match, row["text"], row["author"], exact)
    return replace(label, id=row["id"].strip()) if re.fullmatch(r"[0-9a-f]{12}", row["id"].strip()) else label
