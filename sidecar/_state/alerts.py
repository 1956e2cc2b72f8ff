"""The log of past alerts, which the review queue reads. An alert is one unbroken run of a flag."""

import sqlite3
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sidecar._domain.detections import Detections
from sidecar._domain.runs import runs
from sidecar._domain.settings import HISTORY
from sidecar._kernels.compiled import F32, Mask
from sidecar._state.files import StateUnwritable
from sidecar._state.records import HistoryDatabase

_MOST_UNSAVED = 50_000
_MOST_KEPT = 200_000


@dataclass(frozen=True)
class Alert:
    """`end` is the last flagged step. For a `fleet` alert, `key` is the group and `peak` is its surprise."""

    id: int
    key: str
    start: int
    end: int
    peak: float
    peak_time: int
    fleet: bool


class AlertLog:
    def __init__(self, records: HistoryDatabase, step: int) -> None:
        self._records, self._step = records, step
        self._lock, self._saving = threading.Lock(), threading.Lock()
        # Each alert is paired with the scored step before it, so that it can extend a stored alert.
        self._unsaved: deque[tuple[Alert, int]] = deque(maxlen=_MOST_UNSAVED)
        self._closed = False

    def record(self, keys: Sequence[str], detections: Detections, previous: int | None = None) -> None:
        """Record the runs of flags in memory, until `flush` saves them.

        A run that touches a stored alert extends that alert, so recording a step twice is harmless.
        `previous` is the last step scored before these, which lets an alert continue across failed queries.
        """
        found = list(self._runs(keys, detections.start, detections.flag, detections.score, fleet=False))
        if fleet := detections.fleet:
            found += self._runs(fleet.groups, detections.start, fleet.flag, fleet.surprise, fleet=True)
        with self._lock:
            for alert in found:
                goes_on = previous if alert.start == detections.start else None
                self._unsaved.append((alert, goes_on or alert.start - self._step))

    def flush(self) -> None:
        with self._saving:
            with self._lock:
                taken = list(self._unsaved)
            if taken and not self._closed:
                self._records.change(lambda database: self._save(database, taken))
                saved = set(taken)
                with self._lock:
                    self._unsaved = deque(
                        (each for each in self._unsaved if each not in saved), _MOST_UNSAVED
                    )

    def between(
        self, start: float | None = None, end: float | None = None, key: str | None = None, limit: int = 1000
    ) -> list[Alert]:
        """The alerts that overlap the span, newest first."""
        with suppress(StateUnwritable):
            self.flush()
        tests = {"end >= ?": start, "start <= ?": end, "key = ?": key}
        given = {test: value for test, value in tests.items() if value is not None}
        where = " AND ".join(given) or "1"
        return self._select(f"{where} ORDER BY start DESC, id DESC LIMIT ?", *given.values(), limit)

    def get(self, number: int) -> Alert | None:
        return next(iter(self._select("id = ?", number)), None) if 0 <= number < 2**63 else None

    def prune(self, now: float) -> None:
        where = "end < ? OR id <= (SELECT id FROM alerts ORDER BY id DESC LIMIT 1 OFFSET ?)"
        limits = now - HISTORY, _MOST_KEPT
        if self._select(f"{where} LIMIT 1", *limits):
            self._records.change(
                lambda database: database.execute(f"DELETE FROM alerts WHERE {where}", limits)
            )

    def rewind(self, time: int) -> None:
        self.flush()

        def cut(database: sqlite3.Connection) -> None:
            database.execute("DELETE FROM alerts WHERE start > ?", (time,))
            database.execute(
                "UPDATE alerts SET end = ?1, peak_time = min(peak_time, ?1) WHERE end > ?1", (time,)
            )

        self._records.change(cut)

    def close(self) -> None:
        with suppress(StateUnwritable):
            self.flush()
        self._closed = True

    def _select(self, where: str, *parameters: object) -> list[Alert]:
        return list(map(_alert, self._records.select(f"SELECT * FROM alerts WHERE {where}", parameters)))

    def _runs(self, keys: Sequence[str], start: int, flag: Mask, score: F32, fleet: bool) -> Iterator[Alert]:
        for row in np.flatnonzero(flag.any(axis=1)).tolist():
            scores = np.nan_to_num(score[row])
            for begin, stop in np.transpose(runs(flag[row])).tolist():
                top = begin + int(scores[begin:stop].argmax())
                first, last, peak_time = (start + column * self._step for column in (begin, stop - 1, top))
                yield Alert(0, keys[row], first, last, float(scores[top]), peak_time, fleet)

    def _save(self, database: sqlite3.Connection, unsaved: list[tuple[Alert, int]]) -> None:
        for alert, before in unsaved:
            touching = database.execute(
                "SELECT * FROM alerts WHERE key = ? AND end >= ? AND +start <= ? AND fleet = ? ORDER BY id",
                (alert.key, before, alert.end + self._step, alert.fleet),
            )
            stored = list(map(_alert, touching))
            parts = [*stored, alert]
            merged = replace(
                max(parts, key=lambda part: part.peak),
                start=min(part.start for part in parts),
                end=max(part.end for part in parts),
            )
            database.executemany("DELETE FROM alerts WHERE id = ?", [(part.id,) for part in stored[1:]])
            database.execute(
                "INSERT OR REPLACE INTO alerts VALUES (:id, :key, :start, :end, :peak, :peak_time, :fleet)",
                vars(merged) | {"id": stored[0].id if stored else None},
            )


def _alert(row: tuple[int, str, int, int, float, int, int]) -> Alert:
    return Alert(*row[:-1], fleet=bool(row[-1]))
