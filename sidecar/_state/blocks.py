"""Stores points on disk by series key and time. One process writes, and others may read without a lock.

Time is divided into blocks. Writes are appended to a block's log, and the log is merged into the block's file
when the block is complete. The writer replaces the file before it removes the log, and a reader reads the log
first. So a reader misses nothing, and at worst applies the same points twice.
"""

import errno
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from sidecar._domain.settings import HOUR
from sidecar._kernels.compiled import F32, I64
from sidecar._state.files import Damaged, StateError, StateUnwritable, names_in, replacing, set_aside, writing
from sidecar._state.formats import U64, BlockReader, Log, Patch, hashes_of, log_record, write_block

_BLOCK_SECONDS = 6 * HOUR
_LEAST_BLOCK_STEPS = 120
_MOST_LOGS = 2  # one for the present, and one for a backfill


class Blocks:
    def __init__(self, folder: Path, step: int, repairs: bool) -> None:
        self.folder, self.step = folder, step
        self._steps = max(_LEAST_BLOCK_STEPS, _BLOCK_SECONDS // step)
        self.seconds = self._steps * step
        self._repairs = repairs
        self._lock = threading.RLock()
        # For each log that this process started, the number that it gave each series key.
        self._logs: dict[int, dict[str, int]] = {}

    def starts(self) -> list[int]:
        """The first time of each stored block, in order."""
        parts = (name.split(".") for name in names_in(self.folder))
        return sorted(
            {int(part[0]) for part in parts if part[0].isdigit() and part[1:] in (["block"], ["log"])}
        )

    def read(self, keys: Sequence[str], start: int, end: int) -> F32:
        """Read [len(keys), steps] points, with both ends included. Absent or damaged points are NaN."""
        out = np.full((len(keys), max(0, (end - start) // self.step + 1)), np.nan, np.float32)
        hashes = hashes_of(keys)
        for block, columns in self._cut(start, out.shape[1]):
            self._read_block(block, keys, hashes, start + columns.start * self.step, out[:, columns])
        return out

    def keys(self, block: int) -> list[str]:
        keys = self._log(block).keys
        with suppress(Damaged), self._reader(block) as reader:
            keys += reader.keys() if reader else []
        return list(dict.fromkeys(keys))

    def sizes(self, block: int) -> tuple[U64, I64]:
        """The hash of each key in a block's file, and how many points it has there."""
        with suppress(Damaged), self._reader(block) as reader:
            if reader:
                return reader.hashes, reader.counts
        return np.zeros(0, np.uint64), np.zeros(0, np.int64)

    def append(self, patch: Patch) -> None:
        """Save the points, which is quick unless they end a block.

        It is safe to retry after StateUnwritable.
        """
        with self._lock:
            for block, part in self._parts(patch):
                if part.start + part.values.shape[1] * self.step == block + self.seconds:
                    self._rewrite(block, [part])
                else:
                    self._append(block, part)

    def merge(self, patches: Sequence[Patch]) -> None:
        """Write the patches directly to the block files, rewriting each file only once."""
        by_block: dict[int, list[Patch]] = {}
        for patch in patches:
            for block, part in self._parts(patch):
                by_block.setdefault(block, []).append(part)
        with self._lock:
            for block, parts in by_block.items():
                self._rewrite(block, parts)

    def keep_only(self, block: int, keys: Collection[str]) -> None:
        with self._lock:
            self._rewrite(block, [], keys)

    def drop(self, block: int) -> None:
        with self._lock, writing(self.folder):
            self._logs.pop(block, None)
            for kind in ("block", "log"):
                self._path(block, kind).unlink(missing_ok=True)

    def _path(self, block: int, kind: str) -> Path:
        return self.folder / f"{block}.{kind}"

    def _cut(self, start: int, steps: int) -> Iterator[tuple[int, slice]]:
        column = 0
        while column < steps:
            time = start + column * self.step
            stop = min(steps, column + self._steps - time % self.seconds // self.step)
            yield time - time % self.seconds, slice(column, stop)
            column = stop

    def _parts(self, patch: Patch) -> Iterator[tuple[int, Patch]]:
        for block, columns in self._cut(patch.start, patch.values.shape[1]):
            yield block, Patch(patch.start + columns.start * self.step, patch.keys, patch.values[:, columns])

    def _log(self, block: int) -> Log:
        path = self._path(block, "log")
        with suppress(Damaged), _reading(path):
            return Log(path.read_bytes())
        return Log(b"")

    @contextmanager
    def _reader(self, block: int) -> Iterator[BlockReader | None]:
        path, file = self._path(block, "block"), None
        with _reading(path):
            file = path.open("rb")
        if file is None:
            yield None
            return
        with file, _reading(path):
            yield BlockReader(file)

    def _read_block(self, block: int, keys: Sequence[str], hashes: U64, start: int, out: F32) -> None:
        log = self._log(block)
        damaged = bool(log.damage)
        try:
            with self._reader(block) as reader:
                if reader:
                    reader.fill(out, hashes, (start - block) // self.step)
        except Damaged:
            out[:], damaged = np.nan, True
        self._lay_log(log, keys, start, out)
        if damaged and self._repairs:
            with self._lock, suppress(StateUnwritable):
                self._rewrite(block, [])

    def _lay_log(self, log: Log, keys: Sequence[str], start: int, out: F32) -> None:
        if log.records:
            targets = rows_in(keys, log.keys)
            for time, rows, values in log.records:
                lay(out, (time - start) // self.step, targets.take(rows), values)

    def _append(self, block: int, part: Patch) -> None:
        path = self._path(block, "log")
        numbers = self._logs.pop(block, None)
        if numbers is None or not path.exists():
            # A log that this process did not begin, or failed to extend, may end in half a record.
            kept = sorted(self._logs)[1 - _MOST_LOGS :]
            for other in self.starts():
                if other not in kept and self._path(other, "log").exists():
                    self._rewrite(other, [])
            numbers = {}
        with writing(path):
            if not numbers:
                self.folder.mkdir(parents=True, exist_ok=True)
            with path.open("ab") as file:
                file.write(log_record(part, numbers))
        self._logs[block] = numbers

    def _rewrite(self, block: int, parts: Sequence[Patch], only: Collection[str] | None = None) -> None:
        """Merge the log and `parts` into the block's file."""
        log, stored = self._log(block), self._whole(block)
        named = dict.fromkeys([*stored.keys, *log.keys, *(key for part in parts for key in part.keys)])
        keys = [key for key in named if only is None or key in only]
        values = np.full((len(keys), self._steps), np.nan, np.float32)
        lay(values, 0, rows_in(keys, stored.keys), stored.values)
        self._lay_log(log, keys, block, values)
        for part in parts:
            lay(values, (part.start - block) // self.step, rows_in(keys, part.keys), part.values)
        if keys != stored.keys or not np.array_equal(values, stored.values, equal_nan=True):
            with replacing(self._path(block, "block")) as file:
                write_block(file, keys, values)
        self._logs.pop(block, None)
        path = self._path(block, "log")
        if log.damage:
            set_aside(path, log.damage)
        with writing(path):
            path.unlink(missing_ok=True)

    def _whole(self, block: int) -> Patch:
        try:
            with self._reader(block) as reader:
                if reader:
                    values = np.full((len(reader.hashes), self._steps), np.nan, np.float32)
                    reader.fill(values, reader.hashes, 0)
                    return Patch(block, reader.keys(), values)
        except Damaged as error:
            set_aside(self._path(block, "block"), str(error))
        return Patch(block, [], np.zeros((0, self._steps), np.float32))


def rows_in(keys: Sequence[str], wanted: Sequence[str]) -> I64:
    """Where each of `wanted` is in `keys`, or -1."""
    row_of = {key: row for row, key in enumerate(keys)}
    return np.array([row_of.get(key, -1) for key in wanted], np.int64)


def lay(out: F32, column: int, targets: I64, values: F32) -> None:
    """Copy each row of `values` to row `targets[row]` of `out`, from `column`, as far as it fits."""
    begin, stop = max(0, column), min(out.shape[1], column + values.shape[1])
    if begin < stop:
        rows = np.flatnonzero(targets >= 0)
        out[targets[rows], begin:stop] = values[rows, begin - column : stop - column]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, NotADirectoryError):
        pass
    except OSError as error:
        if error.errno == errno.EIO:
            raise Damaged("the disk cannot read it") from error
        raise StateError(f"cannot read {path}: {error.strerror}; check its owner") from error
