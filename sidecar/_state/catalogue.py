"""The list of series in a history. It is kept in memory, and saved to SQLite as it changes."""

import sqlite3
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from sidecar._kernels.compiled import F32
from sidecar._state.files import StateError
from sidecar._state.formats import extents
from sidecar._state.records import HistoryDatabase

LAG = 3600  # Saving `last` for every series is expensive, so the saved value may lag by this many seconds.


@dataclass(slots=True)
class StoredSeries:
    key: str
    group: str  # the key of its fleet group
    first: int  # the times of its first and last point
    last: int


class Catalogue:
    """Callers hold `lock` for changes. `save` takes the lock itself, and releases it before writing."""

    def __init__(self, records: HistoryDatabase, step: int, lock: threading.Lock) -> None:
        self._records, self._step, self._lock = records, step, lock
        self.series = {row[0]: StoredSeries(*row) for row in records.select("SELECT * FROM series")}
        self._losses = records.losses
        self._changed: set[str] = set()
        self._newest = self._saved = max((series.last for series in self.series.values()), default=0)

    def notice(self, start: int, keys: Sequence[str], values: F32) -> None:
        rows, first, last = extents(~np.isnan(values))
        firsts, lasts = (start + self._step * first).tolist(), (start + self._step * last).tolist()
        for row, begin, end in zip(rows.tolist(), firsts, lasts, strict=True):
            series = self.series.get(keys[row])
            if series is None:
                series = self.series[keys[row]] = StoredSeries(keys[row], "", begin, end)
                self._changed.add(series.key)
            if end > series.last:
                series.last = end
                if end <= self._saved:  # a backfill: newer points were already read and saved
                    self._changed.add(series.key)
            if begin < series.first:
                series.first = begin
                self._changed.add(series.key)
        self._newest = max(self._newest, start + self._step * (values.shape[1] - 1))

    def regroup(self, keys: Sequence[str], groups: Iterable[str]) -> None:
        for key, group in zip(keys, groups, strict=True):
            series = self.series.get(key)
            if series is not None and series.group != group:
                series.group = group
                self._changed.add(key)

    def forget(self, keys: Iterable[str]) -> None:
        self._changed.update(key for key in keys if self.series.pop(key, None))

    def rewind(self, time: int) -> None:
        self.forget([key for key, series in self.series.items() if series.first > time])
        for series in self.series.values():
            series.last = min(series.last, time)
        self._newest = self._saved = min(self._newest, time)
        self._changed.update(self.series)

    def save(self) -> None:
        with self._lock:
            newest, losses = self._newest, self._records.losses
            everything = newest >= self._saved + LAG or self._losses != losses
            keys, self._changed = self._changed.union(self.series if everything else ()), set()
            kept = [(s.key, s.group, s.first, s.last) for key in keys if (s := self.series.get(key))]
            gone = keys - self.series.keys() if len(kept) < len(keys) else ()
        if not keys:
            return

        def write(database: sqlite3.Connection) -> None:
            database.executemany("DELETE FROM series WHERE key = ?", zip(gone))
            database.executemany("INSERT OR REPLACE INTO series VALUES (?, ?, ?, ?)", sorted(kept))

        try:
            self._records.change(write)
        except StateError:
            with self._lock:
                self._changed |= keys
            raise
        if everything:
            self._saved, self._losses = newest, self._records.losses
