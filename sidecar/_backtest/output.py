"""Writes a backtest's files."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec
import numpy as np

from sidecar._backtest.run import Result
from sidecar._backtest.series import Dataset
from sidecar._domain.errors import SidecarError
from sidecar._formatting.text import printable
from sidecar._learning.suggest import Question

REPORT = "report.html"
QUESTIONS = "questions.json"

_HEADER = b"timestamp,value,score,flag\n"
_ROWS_AT_ONCE = 20_000


def prepare(folder: Path, dataset: Dataset) -> None:
    """Make the folder, unless a result would replace a file that was read."""
    with _writing(folder):
        sources = {_identity(path): path for path in dataset.files}
        for target in (
            folder / REPORT,
            *(csv_path(folder, each.group or each.name) for each in dataset.series),
        ):
            if target.exists() and (source := sources.get(_identity(target))):
                raise SidecarError(f"{printable(str(source))} would be overwritten; choose another --out")
    make_folder(folder)


def make_folder(folder: Path) -> None:
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)


def remove_stale(folder: Path, stem: str, dataset: Dataset) -> None:
    """Remove the CSV files that an earlier run wrote for other series. They are known by name and header."""
    current = {csv_path(folder, each.name) for each in dataset.series}
    with _writing(folder):
        for path in {*folder.glob(f"{stem}.csv"), *folder.glob(f"{stem}-*.csv")} - current:
            if path.is_file() and _has_our_header(path):
                path.unlink()


def _has_our_header(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_HEADER)) == _HEADER


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def csv_path(folder: Path, name: str) -> Path:
    return folder / f"{name}.csv"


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
    """msgspec prints floats ten times as fast: the cells are one JSON list, cut at every fourth comma."""
    yield _HEADER
    times = result.times if (result.times % 1).any() else result.times.astype(np.int64)
    columns = times, result.values, result.scores, result.flags.view(np.uint8)
    for start in range(0, len(times), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        cells = [None] * (len(columns) * len(times[rows]))
        for number, column in enumerate(columns):
            cells[number :: len(columns)] = column[rows].tolist()
        text = np.frombuffer(msgspec.json.encode(cells)[1:-1] + b",", np.uint8).copy()
        text[np.flatnonzero(text == ord(","))[len(columns) - 1 :: len(columns)]] = ord("\n")
        yield text.tobytes().translate(None, b"nul")  # a NaN is `null`, and no number has those letters


def questions_json(questions: Sequence[tuple[str, Question]]) -> bytes:
    spans = [{"series": name, "start": each.start, "end": each.end} for name, each in questions]
    return msgspec.json.format(msgspec.json.encode(spans)) + b"\n"


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        problem = (
            f"cannot write it: {error.strerror}; choose a folder with room that you may write to, by --out"
        )
        raise SidecarError(f"{printable(str(path), 400)}: {problem}") from error
