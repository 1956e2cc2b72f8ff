"""The SQLite file with the series and the alerts of one history."""

import sqlite3
import threading
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from sidecar._state.files import StateError, StateUnwritable, set_aside, unwritable, writing

_BUSY_SECONDS = 10
_SCHEMA = (
    """CREATE TABLE IF NOT EXISTS series (
        key TEXT PRIMARY KEY, fleet_group TEXT NOT NULL, first INTEGER NOT NULL, last INTEGER NOT NULL
    ) WITHOUT ROWID""",
    """CREATE TABLE IF NOT EXISTS alerts (
        id INTEGER PRIMARY KEY AUTOINCREMENT, key TEXT NOT NULL, start INTEGER NOT NULL, end INTEGER NOT NULL,
        peak REAL NOT NULL, peak_time INTEGER NOT NULL, fleet INTEGER NOT NULL
    )""",
    "CREATE INDEX IF NOT EXISTS alerts_by_series ON alerts (key, end)",
    "CREATE INDEX IF NOT EXISTS alerts_by_start ON alerts (start)",
)


class HistoryDatabase:
    """Opens a connection for each use, so a thousand KPIs hold no open files and any thread may call.

    It uses SQLite's default journal, because a write-ahead log cannot be read on a read-only disk.
    """

    def __init__(self, path: Path, repairs: bool) -> None:
        self.path = path
        self.losses = 0  # how many times the file was found damaged and moved aside
        self._repairs = repairs
        self._lock = threading.RLock()

    def select(self, query: str, parameters: Sequence[Any] = ()) -> list[Any]:
        with self._lock:
            if not self.path.exists():
                return []
            try:
                with closing(self._connect("rw")) as database:
                    return database.execute(query, parameters).fetchall()
            except sqlite3.DatabaseError as error:
                if _is_damage(error):
                    with suppress(StateUnwritable):
                        self._discard(error)
                # The table is missing if the first transaction was cut short.
                elif "no such table" not in str(error):
                    raise StateError(f"cannot read {self.path}: {error}; check its owner") from error
                return []

    def change(self, work: Callable[[sqlite3.Connection], object]) -> None:
        """Run `work` in one transaction."""
        with self._lock:
            try:
                try:
                    self._transact(work)
                except sqlite3.DatabaseError as error:
                    if not _is_damage(error):
                        raise
                    self._discard(error)
                    self._transact(work)
            except sqlite3.OperationalError as error:
                raise unwritable(self.path, str(error)) from error

    def _transact(self, work: Callable[[sqlite3.Connection], object]) -> None:
        with writing(self.path):
            self.path.parent.mkdir(parents=True, exist_ok=True)
        with closing(self._connect("rwc")) as database, database:
            database.execute("BEGIN IMMEDIATE")
            for statement in _SCHEMA:
                database.execute(statement)
            work(database)

    def _connect(self, mode: str) -> sqlite3.Connection:
        return sqlite3.connect(f"{self.path.absolute().as_uri()}?mode={mode}", _BUSY_SECONDS, uri=True)

    def _discard(self, error: Exception) -> None:
        if self._repairs:
            set_aside(self.path, str(error))
            self.losses += 1


def _is_damage(error: sqlite3.DatabaseError) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    unreadable = any(text in str(error) for text in ("Could not decode", "unsupported file format", "column"))
    return unreadable or code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
