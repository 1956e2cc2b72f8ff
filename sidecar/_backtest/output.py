"""Writes a backtest's files."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec
import numpy as np

from sidecar._backtest.run import Result
from sidecar._backtest.series import InputSeries
from sidecar._errors import SidecarError
from sidecar._text import printable

REPORT = "report.html"

_ROWS_AT_ONCE = 20_000


def prepare(folder: Path, series: Sequence[InputSeries], inputs: Sequence[Path]) -> None:
    """Make the folder, unless a result would replace one of the `inputs`."""
    with _writing(folder):
        sources = {_identity(path): path for path in inputs}
        for target in (folder / REPORT, *(csv_path(folder, each) for each in series)):
            if target.exists() and (source := sources.get(_identity(target))):
                raise SidecarError(f"{printable(str(source))} would be overwritten; choose another --out")
        folder.mkdir(parents=True, exist_ok=True)


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def csv_path(folder: Path, series: InputSeries) -> Path:
    return folder / f"{series.name}.csv"


def write(path: Path, parts: Iterable[bytes]) -> None:
    """The file is replaced whole, so an interrupted run leaves none half written."""
    partial = path.with_name(f".{path.name}.part")
    with _writing(path):
        try:
            with partial.open("wb") as file:
                file.writelines(parts)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def csv_parts(result: Result) -> Iterator[bytes]:
    """Rows of numbers are JSON but for their brackets, and msgspec prints floats ten times as fast."""
    yield b"timestamp,value,score,flag\n"
    whole = not (result.times % 1).any()
    times = result.times.astype(np.int64) if whole else result.times
    columns = times, result.values, result.scores, result.flags.view(np.uint8)
    for start in range(0, len(times), _ROWS_AT_ONCE):
        rows = list(zip(*(column[start : start + _ROWS_AT_ONCE].tolist() for column in columns), strict=True))
        yield msgspec.json.encode(rows)[2:-2].replace(b"],[", b"\n").replace(b"null", b"") + b"\n"


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        problem = (
            f"cannot write it: {error.strerror}; choose a folder with room that you may write to, by --out"
        )
        raise SidecarError(f"{printable(str(path), 400)}: {problem}") from error
