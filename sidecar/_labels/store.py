"""The labels on disk: one SQLite file that the service, its shards and the command line share."""

import logging
import secrets
import sqlite3
import threading
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import msgspec

from sidecar._labels.label import MAX_LABELS, Label, LabelError
from sidecar._state.files import Damaged, StateUnwritable, set_aside
from sidecar._state.folder import LABELS_FILE

FORMAT = 1

log = logging.getLogger(__name__)

PATIENCE = 10.0  # seconds for which a write waits for another program's lock
_RETRY_EVERY = 0.02
_READ_PATIENCE = 0.2  # seconds for which a read waits for another thread
# Labels that are not in use have their own table, so that older releases never read them.
_TABLES = {"labels": True, "unused": False}
_TABLE = "CREATE TABLE IF NOT EXISTS {} (id TEXT PRIMARY KEY, label BLOB NOT NULL, checksum INTEGER NOT NULL)"
_SCHEMA = (
    "CREATE TABLE about (revision INTEGER NOT NULL, grafana TEXT NOT NULL)",
    "INSERT INTO about VALUES (0, '')",
    f"PRAGMA user_version = {FORMAT}",
)
_LABEL = msgspec.json.Decoder(Label)

_Changes = dict[str, Label | None]  # by id; None deletes
_Result = TypeVar("_Result")


class _Locked(LabelError):
    """Another program holds the file."""


@dataclass(frozen=True)
class _Contents:
    revision: int = 0  # random, so that a restored or rebuilt file never repeats one
    grafana: str = ""  # the address of the Grafana that was last read
    labels: Mapping[str, Label] = field(default_factory=dict)

    @cached_property
    def in_use(self) -> Mapping[str, Label]:
        return {key: label for key, label in self.labels.items() if label.in_use}

    def changed(self, changes: _Changes, grafana: str | None) -> "_Contents":
        labels = {key: label for key, label in {**self.labels, **changes}.items() if label}
        return _Contents(secrets.randbits(48) + 1, self.grafana if grafana is None else grafana, labels)


class LabelStore:
    """A read checks the file's revision, and then answers from memory. Any thread may call the store.

    A read never waits for a locked file: it gives what was last seen.
    Each use opens the file anew, so it may be replaced or set aside under a running process. The
    journal is SQLite's default, which leaves one file and can be read on a read-only disk.
    """

    def __init__(self, state_dir: Path) -> None:
        self.path = Path(state_dir).absolute() / LABELS_FILE
        self.set_aside: Path | None = None
        self._lock = threading.RLock()
        self._saved = _Contents()
        self._unsaved: _Changes = {}  # changes that could not be written
        self._view = self._saved
        self._last_fault = ""
        self._retrying(self._refresh)

    def all(self) -> Mapping[str, Label]:
        """The labels in use, by id. The mapping never changes."""
        return self._current().in_use

    def kept(self) -> Mapping[str, Label]:
        """All stored labels by id, including those that are not in use."""
        return self._current().labels

    def revision(self) -> int:
        return self._current().revision

    def last_read(self) -> tuple[int, Mapping[str, Label]]:
        """The revision and the labels in use, as this process last read or wrote them. It opens no file."""
        view = self._view
        return view.revision, view.in_use

    def grafana(self) -> str:
        return self._current().grafana

    def update(self, put: Iterable[Label] = (), delete: Iterable[str] = ()) -> None:
        """Saves all the changes, or raises a LabelError and makes none of them."""
        changes: _Changes = {**dict.fromkeys(delete), **{label.id: label for label in put}}
        stored = self.all()
        added = sum(key not in stored for key, label in changes.items() if label)
        if added and len(stored) + added > MAX_LABELS:
            raise LabelError(f"there would be more than {MAX_LABELS} labels; remove old ones first")
        if changes:
            self._retrying(lambda: self._write(changes, None, None))

    def follow(
        self,
        put: Iterable[Label] = (),
        delete: Iterable[str] = (),
        grafana: str | None = None,
        unless_past: int | None = None,
    ) -> bool:
        """Records what Grafana holds. If the disk cannot be written, the changes wait in memory.

        Returns False, with nothing changed, if the revision is no longer `unless_past`.
        """
        changes: _Changes = {**dict.fromkeys(delete), **{label.id: label for label in put}}

        def record(on_disk: bool) -> bool:
            view = self._current()
            if unless_past not in (None, view.revision):
                return False
            is_news = changes or grafana not in (None, view.grafana)
            if on_disk and (is_news or self._unsaved):
                return self._write(changes, grafana, None if unless_past is None else self._saved.revision)
            if is_news:
                self._unsaved |= changes
                self._view = self._view.changed(changes, grafana)
            return True

        try:
            return self._retrying(lambda: record(on_disk=True))
        except LabelError as error:
            self._report(error)
            with self._lock:
                return record(on_disk=False)

    def backup(self, target: Path) -> None:
        """A consistent copy of the file, while others write."""
        with (
            self._explained("copy"),
            self._connection("rw", PATIENCE) as source,
            closing(sqlite3.connect(target)) as copy,
        ):
            source.backup(copy)

    def close(self) -> None:
        """Tries once more to save the changes that could not be written."""
        self.follow()

    def _current(self) -> _Contents:
        if self._lock.acquire(timeout=_READ_PATIENCE):
            try:
                with suppress(_Locked):
                    self._refresh()
            except LabelError as error:
                self._report(error)
            finally:
                self._lock.release()
        return self._view

    def _retrying(self, attempt: Callable[[], _Result]) -> _Result:
        """Retries while the file is locked. SQLite's own timeout would block this process's readers too."""
        deadline = time.monotonic() + PATIENCE
        while True:
            try:
                with self._lock:
                    return attempt()
            except _Locked:
                if time.monotonic() > deadline:
                    raise
            time.sleep(_RETRY_EVERY)

    def _refresh(self) -> None:
        with self._explained("read"):
            try:
                if self.path.exists():
                    with self._connection("rw") as database:
                        database.execute("BEGIN")
                        self._adopt(self._read(database))
                else:
                    self._adopt(_Contents())
            except Damaged as damage:
                self._rescue(damage)

    def _adopt(self, saved: _Contents) -> None:
        if saved.revision != self._saved.revision:
            self._saved = saved
            self._view = saved.changed(self._unsaved, None) if self._unsaved else saved

    def _read(self, database: sqlite3.Connection) -> _Contents:
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > FORMAT:
            raise LabelError(f"{self.path} is from a newer kpi-sidecar (format {version}); upgrade this one")
        if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            return _Contents()  # its first transaction was cut short
        match database.execute("SELECT revision, grafana FROM about").fetchone():
            case (int(revision), str(grafana)) if version == FORMAT:
                if revision == self._saved.revision:
                    return self._saved
            case _:
                raise Damaged("it has no revision")
        labels = list(_rows(database))
        if None in labels or database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            raise Damaged("a label does not match its checksum")
        return _Contents(revision, grafana, {label.id: label for label in labels if label})

    def _write(self, changes: _Changes, grafana: str | None, unless_past: int | None) -> bool:
        with self._explained("write"):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            try:
                return self._transact(changes, grafana, unless_past)
            except Damaged as damage:
                self._rescue(damage)
                return self._transact(changes, grafana, None)

    def _transact(self, changes: _Changes, grafana: str | None, unless_past: int | None) -> bool:
        with self._connection("rwc") as database:
            database.execute("BEGIN EXCLUSIVE")
            before = self._read(database)
            if unless_past not in (None, before.revision):
                return False
            if before.revision == 0:
                for statement in _SCHEMA:
                    database.execute(statement)
            changes = self._unsaved | changes
            after = before.changed(
                changes, self._view.grafana if grafana is None and self._unsaved else grafana
            )
            for table, in_use in _TABLES.items():
                database.execute(_TABLE.format(table))
                database.executemany(f"DELETE FROM {table} WHERE id = ?", zip(changes))
                rows = (_row(label) for label in changes.values() if label and label.in_use == in_use)
                database.executemany(f"INSERT INTO {table} VALUES (?, ?, ?)", rows)
            database.execute("UPDATE about SET revision = ?, grafana = ?", (after.revision, after.grafana))
            database.execute("COMMIT")
        self._saved = self._view = after
        self._unsaved, self._last_fault = {}, ""
        return True

    def _rescue(self, damage: Damaged) -> None:
        """Starts a new file with what is in memory, or else with the rows that can still be read."""
        if self._view.revision == 0:
            salvaged: _Changes = {}
            with suppress(Damaged, sqlite3.Error), self._connection("rw") as database:
                salvaged.update((label.id, label) for label in _rows(database) if label)
            self._view = self._view.changed(salvaged, None)
        self._unsaved = {**self._view.labels}
        self._saved = replace(self._saved, revision=0)
        try:
            self.set_aside = set_aside(self.path, str(damage))
            self._transact({}, None, None)
        except (StateUnwritable, sqlite3.OperationalError) as error:
            self._report(error)

    @contextmanager
    def _connection(self, mode: str, patience: float = 0) -> Iterator[sqlite3.Connection]:
        address = f"{self.path.as_uri()}?mode={mode}"
        try:
            with closing(sqlite3.connect(address, patience, uri=True, isolation_level=None)) as database:
                yield database
        except (sqlite3.DatabaseError, UnicodeError) as error:
            if _code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
                raise Damaged(str(error)) from error
            raise

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error, Damaged) as error:
            if _code(error) == sqlite3.SQLITE_BUSY:
                cure = "close that, such as a sqlite3 shell or a backup, and try again"
                raise _Locked(f"cannot {verb} {self.path}: another program has locked it; {cure}") from error
            cause = getattr(error, "strerror", None) or error
            cure = "free some space, and check the folder's owner and mode"
            raise LabelError(f"cannot {verb} {self.path} ({cause}); {cure}") from error

    def _report(self, error: Exception) -> None:
        if str(error) != self._last_fault:
            self._last_fault = str(error)
            log.warning("%s", error)


def _code(error: Exception) -> int:
    """The SQLite error code.

    SQLITE_ERROR means a missing table or column, and no code means undecodable text.
    """
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF


def _row(label: Label) -> tuple[str, bytes, int]:
    data = msgspec.json.encode(label)
    return label.id, data, zlib.crc32(data)


def _rows(database: sqlite3.Connection) -> Iterator[Label | None]:
    """Yields each row, or None if it fails its checksum. Of two rows with one id, the later counts."""
    has_unused = database.execute("SELECT count(*) FROM sqlite_master WHERE name = 'unused'").fetchone()[0]
    for table in ["unused"] * has_unused + ["labels"]:
        for data, checksum in database.execute(f"SELECT label, checksum FROM {table}"):
            yield _LABEL.decode(data) if isinstance(data, bytes) and zlib.crc32(data) == checksum else None
