"""A backtest's dataset from CSV files."""

import gzip
import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from sidecar._backtest.grid import Grid, find_step, on_grid
from sidecar._backtest.reader import Recording, read_csv
from sidecar._backtest.series import MAX_POINTS, Dataset, InputSeries, OnShare, file_names, first_replayed
from sidecar._backtest.spans import spans_of
from sidecar._csv.table import CsvError
from sidecar._domain.errors import SidecarError
from sidecar._domain.settings import Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.features.fleet import with_fleet
from sidecar._formatting.text import printable
from sidecar._learning.metrics import UNKNOWN

MAX_BYTES = 256 * 2**20  # in one file, unpacked

_ENDINGS = (".csv", ".csv.gz", ".tsv", ".tsv.gz")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FAULTS_SHOWN = 10


def name_of(path: Path) -> str:
    return path.name.lstrip(".").split(".")[0]


def _find_files(paths: Sequence[Path]) -> list[Path]:
    """The files named, and the CSV files directly in the folders named."""
    by_name: dict[str, Path] = {}
    for file in (file for path in paths for file in _files_at(path)):
        other = by_name.setdefault(name_of(file).casefold(), file)
        if other is not file and other.resolve() != file.resolve():
            raise SidecarError(
                f"{_shown(other)} and {_shown(file)} would both be written to "
                f"{printable(name_of(file))}.csv; rename one, so that their names differ before the first dot"
            )
    return list(by_name.values())


def _files_at(path: Path) -> list[Path]:
    try:
        if not path.is_dir():
            return [path]
        files = [each for each in sorted(path.iterdir()) if each.name.lower().endswith(_ENDINGS)]
        files = [each for each in files if not each.name.startswith(".") and not each.is_dir()]
    except OSError as error:
        raise SidecarError(f"{_shown(path)}: cannot list it: {error.strerror}") from error
    if not files:
        raise SidecarError(f"{_shown(path)}: holds no .csv or .csv.gz file; name the files, or their folder")
    return files


def _shown(path: Path) -> str:
    return printable(str(path), 400)


def read_files(
    paths: Sequence[Path],
    settings: Settings,
    fraction: float,
    on_share: OnShare = lambda _: None,
    grouped: bool = False,
) -> Dataset:
    """Raises one error that lists the faulty files: a result from only some would mislead.

    `grouped` makes each file a group, and each of its columns a KPI. The labels are then the group's.
    """
    series: list[InputSeries] = []
    spans: list[Span] = []
    notes: list[tuple[str, str]] = []
    files, faults, room = _find_files(paths), [], MAX_POINTS
    for number, file in enumerate(files, 1):
        try:
            found, remarks = _read_file(file, settings, fraction, room, grouped)
        except CsvError as error:
            faults.append(str(error))
        else:
            series += found
            spans += (
                _training_spans(found) if grouped else [s for each in found for s in _training_spans([each])]
            )
            notes += [(printable(file.name), remark) for remark in remarks]
            room -= sum(each.size for each in found)
        on_share(number / len(files))
    if faults:
        more = [f"and {len(faults) - _FAULTS_SHOWN} more files"] * (len(faults) > _FAULTS_SHOWN)
        raise CsvError("\n".join(faults[:_FAULTS_SHOWN] + more))
    _refuse_shared_names(series)
    return Dataset(in_fleets(series, settings), spans, notes, files=files)


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            packed = file.peek(2).startswith(b"\x1f\x8b")
            data = (gzip.GzipFile(fileobj=file) if packed else file).read(MAX_BYTES + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise CsvError(f"{_shown(path)}: its compression is damaged ({error}); copy it again") from error
    except OSError as error:
        raise CsvError(f"{_shown(path)}: cannot read it: {error.strerror}") from error
    if len(data) > MAX_BYTES:
        raise CsvError(f"{_shown(path)}: holds more than {MAX_BYTES >> 20} MiB; export a shorter span")
    if data.startswith(_WORKBOOKS):
        raise CsvError(f"{_shown(path)}: is a workbook or a zip file; save or unpack it as CSV")
    return data


def _read_file(
    path: Path, settings: Settings, fraction: float, room: int, grouped: bool
) -> tuple[list[InputSeries], list[str]]:
    contents = read_csv(read_bytes(path), _shown(path), settings.timezone, grouped)
    stem, titles = name_of(path), [each.title for each in contents.recordings]
    names = file_names(stem, titles) if any(titles) else [stem]
    series, notes = [], list(contents.notes)
    for name, rows in zip(names, contents.recordings, strict=True):
        try:
            grid = on_grid(name, rows.times, rows.values, find_step(rows.times))
        except SidecarError as error:
            raise CsvError(f"{_shown(path)}: {error}") from error
        room -= int(grid.cells[-1]) + 1
        if room < 0:
            raise SidecarError(f"the files hold more than {MAX_POINTS:,} points; backtest fewer at a time")
        notes += _remarks(rows, grid)
        if settings.missing != "ignore":
            rows, grid = _with_gap_rows(rows, grid, first_replayed(rows.times, fraction))
        title = f"{stem}: {rows.title}" if rows.title else stem
        first = first_replayed(rows.times, fraction)
        place = (stem, rows.title) if grouped else ()
        series.append(InputSeries(name, title, rows.times, rows.values, rows.labels, grid, first, *place))
    return series, list(dict.fromkeys(notes))


def _remarks(rows: Recording, grid: Grid) -> list[str]:
    remarks = []
    if shared := np.count_nonzero(np.diff(grid.cells) == 0):
        remarks.append(
            f"rows that share a {grid.tracks[0].step}s step, and its score, with an earlier one: {shared:,}"
        )
    if len(grid.tracks) > 1:
        ends = " and ".join(f"{np.datetime64(t, 's')}Z" for t in (grid.tracks[0].end, grid.tracks[1].start))
        remarks.append(
            f"has no rows between {ends}, so scoring starts afresh; "
            "a stray time would skew the training share"
        )
    if (np.abs(rows.values) > np.finfo(np.float32).max).any():
        remarks.append("values beyond 3.4e38 count as gaps, and score 0")
    return remarks


def _with_gap_rows(rows: Recording, grid: Grid, first: int) -> tuple[Recording, Grid]:
    """Where an absent point means something, it gets a row, with the label on both sides of it.

    The gap before the row `first` stays unknown, or that row's label would reach the training share.
    """
    grid_times = np.concatenate([track.times for track in grid.tracks])
    gaps = np.setdiff1d(np.arange(len(grid_times)), grid.cells)
    after = np.searchsorted(grid.cells, gaps)
    times = np.clip(grid_times[gaps], rows.times[after - 1] + 1e-3, rows.times[after] - 1e-3)
    agreed = (rows.labels[after - 1] == rows.labels[after]) & (after != first)
    labels = np.where(agreed, rows.labels[after], UNKNOWN)
    filled = Recording(
        rows.title,
        np.insert(rows.times, after, times),
        np.insert(rows.values, after, np.nan),
        np.insert(rows.labels, after, labels),
    )
    cells = np.insert(grid.cells, after, gaps)
    return filled, Grid(grid.tracks, cells, grid_times[cells])


def _refuse_shared_names(series: Sequence[InputSeries]) -> None:
    by_name: dict[str, InputSeries] = {}
    for each in series:
        other = by_name.setdefault(each.name.casefold(), each)
        if other is not each:
            raise SidecarError(
                f"the series '{printable(other.title)}' and '{printable(each.title)}' would both be written "
                f"to {printable(each.name)}.csv; rename one of their files"
            )


def _training_spans(together: Sequence[InputSeries]) -> list[Span]:
    """For series that share their labels. A row with neither a value nor a label is only a gap."""
    series = together[0]
    labels, values = series.labels[: series.first], series.values[: series.first]
    rows = np.flatnonzero((labels != UNKNOWN) | ~np.isnan(values))
    spans = spans_of(series.key, series.grid.times[rows], labels[rows])
    return [replace(span, keys=frozenset(each.key for each in together)) for span in spans]


def in_fleets(series: list[InputSeries], settings: Settings) -> list[InputSeries]:
    """A KPI's series of one step are one fleet."""
    fleets: dict[tuple[str, int], list[Track]] = defaultdict(list)
    for each in series:
        fleets[each.kpi, each.step] += each.grid.tracks
    filled = {
        (kpi, step): iter(with_fleet(tracks, replace(settings, step=step)))
        for (kpi, step), tracks in fleets.items()
    }
    return [
        replace(
            each,
            grid=replace(each.grid, tracks=[next(filled[each.kpi, each.step]) for _ in each.grid.tracks]),
        )
        for each in series
    ]
