"""The state folder, and each KPI's part of it."""

import json
import os
import shutil
import threading
from collections.abc import Collection, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import NDArray

from sidecar import __version__
from sidecar._domain.settings import HISTORY, Missing
from sidecar._state.alerts import AlertLog
from sidecar._state.archive import Archive
from sidecar._state.files import (
    DAMAGED,
    ArrayFile,
    Arrays,
    StateError,
    StateUnwritable,
    names_in,
    replacing,
    set_aside,
    writing,
)
from sidecar._state.history import History
from sidecar._state.locks import LOCKS, claim, holding
from sidecar._state.records import HistoryDatabase

if TYPE_CHECKING:
    from sidecar._config import KpiConfig, PrometheusConfig

FORMAT = 1
STAMP = "format.json"
KPIS = "kpis"
LABELS_FILE = "labels.db"
CLUSTERS = "clusters"
INCIDENTS = "incidents"
SNAPSHOT = "snapshot.npz"
RECORDS = "records.db"
_FLAGS = "flags.npz"
_HISTORIES, _ARCHIVE = "history", "archive"


class KpiState:
    """One KPI's stored state.

    Flags, models and the archive survive an edit of the query or the step. The rest starts afresh.
    """

    def __init__(self, path: Path, identity: str, step: int, missing: Missing, owner: bool) -> None:
        self.path, self.identity = path, identity
        folder = path / _HISTORIES / identity
        records = HistoryDatabase(folder / RECORDS, repairs=owner)
        self.history = History(folder, records, step, missing, owner)
        self.alerts = AlertLog(records, step)
        self.archive = Archive(path / _ARCHIVE)
        self.flags = ArrayFile(path / _FLAGS, repairs=owner)
        self.snapshot_path = folder / SNAPSHOT
        self._snapshot = ArrayFile(self.snapshot_path, repairs=owner)
        self._owner = owner
        self._saving = threading.Lock()

    def known_keys(self) -> list[str]:
        """The series that a label can refer to: those in the history and those in the archive."""
        return list(self.history.series().keys() | self.archive.keys())

    def flush(self) -> None:
        """Save the pending points and alerts. If this raises StateUnwritable, they stay in memory."""
        self.history.flush()
        self.alerts.flush()

    def rewind(self, time: int) -> None:
        """Drop what was read after `time`, while the clock was ahead."""
        if self.history.rewind(time):
            self.alerts.rewind(time)

    def save_snapshot(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        with self._saving:
            if self._owner:
                self.flush()  # the snapshot must never be newer than the saved history
                self._snapshot.save(arrays)

    def save_flags(self, arrays: Arrays) -> None:
        with self._saving:
            if self._owner:
                self.flags.save(arrays)

    def load_snapshot(self) -> Arrays | None:
        return self._snapshot.load(dict)

    def close(self) -> None:
        with self._saving:
            self._owner = False
        self.history.close()
        self.alerts.close()


class StateFolder:
    def __init__(self, path: Path, lock: ExitStack | None, shard: int = 0) -> None:
        self.path, self.shard = path, shard
        self._claim = lock
        self._lock = threading.RLock()
        self._states: dict[str, KpiState] = {}

    @classmethod
    def open(cls, path: Path, shard: int = 0, shards: int = 1) -> Self:
        """Open the folder for the service, which is the only process that writes its KPIs' history."""
        return cls(path, claim(cls.prepare(path), shard, shards), shard)

    @classmethod
    def attach(cls, path: Path) -> Self:
        """Open the folder for a command, whether or not the service is running."""
        if not (path / STAMP).exists():
            raise StateError(f"{path} holds no state; start `kpi-sidecar run` first, or give its --state-dir")
        is_stamped(path)
        return cls(path, None)

    @staticmethod
    def prepare(path: Path) -> Path:
        """Create the folder and its format file if needed.

        A folder of a newer format is refused untouched.
        """
        if not is_stamped(path):
            with holding(path / LOCKS / "stamp"):
                if not is_stamped(path):
                    if (path / STAMP).exists():
                        set_aside(path / STAMP)
                    with replacing(path / STAMP) as file:
                        file.write(json.dumps({"format": FORMAT, "created_by": __version__}).encode() + b"\n")
        return path

    @property
    def is_owner(self) -> bool:
        return self._claim is not None

    def kpi(self, kpi: "KpiConfig", prometheus: "PrometheusConfig") -> KpiState:
        identity = kpi.history_id(prometheus)
        with self._lock:
            state = self._states.get(kpi.name)
            if state is None or state.identity != identity:
                self._release(kpi.name, *kpi.previous_names)
                state = KpiState(
                    self._home(kpi, self.is_owner), identity, kpi.step, kpi.missing, self.is_owner
                )
                self._states[kpi.name] = state
            state.history.missing = kpi.missing
            if self.is_owner:
                self._absorb_archives(state, kpi.previous_names)
            return state

    def preview(self, kpi: "KpiConfig", prometheus: "PrometheusConfig") -> None:
        """Raises StateError if the KPI's state cannot be opened. It closes and renames nothing."""
        identity = kpi.history_id(prometheus)
        with self._lock:
            if (state := self._states.get(kpi.name)) is None or state.identity != identity:
                home = self._home(kpi, rename=False)
                KpiState(home, identity, kpi.step, kpi.missing, owner=False).history.series()

    def damaged(self) -> list[Path]:
        """The files that were set aside."""
        folders = [self.path, self.path / CLUSTERS, self.path / INCIDENTS]
        for name in names_in(self.path / KPIS):
            home = self.path / KPIS / name
            folders += [home, home / _ARCHIVE]
            folders += [
                home / part / each for part in (_HISTORIES, _ARCHIVE) for each in names_in(home / part)
            ]
        return [folder / DAMAGED / name for folder in folders for name in names_in(folder / DAMAGED)]

    def writable(self) -> bool:
        probe = self.path / LOCKS / f"probe-{self.shard}"
        try:
            with probe.open("wb") as file:
                file.write(bytes(4096))
                file.flush()
                os.fsync(file.fileno())
            probe.unlink()
        except OSError:
            return False
        return True

    def prune(self, keep: Collection[str], now: float) -> None:
        """Drop old alerts, and histories of removed KPIs and edited queries once they are five weeks old."""
        with self._lock, writing(self.path):
            self._release(*(name for name in self._states if name not in keep))
            for state in self._states.values():
                state.alerts.prune(min(now, state.history.end or now))
            for name in names_in(self.path / KPIS):
                if name in self._states or name not in keep:  # skip the KPIs of other shards
                    current = self._states[name].identity if name in self._states else None
                    histories = self.path / KPIS / name / _HISTORIES
                    for identity in set(names_in(histories)) - {current}:
                        _expire(histories / identity, now)

    def close(self) -> None:
        with self._lock:
            self._release(*self._states)
            if self._claim is not None:
                self._claim.close()
                self._claim = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _release(self, *names: str) -> None:
        for name in names:
            if state := self._states.pop(name, None):
                state.close()

    def _home(self, kpi: "KpiConfig", rename: bool) -> Path:
        """The KPI's folder. A folder with a previous name is renamed, or used as it is if that fails."""
        home, *earlier = (self.path / KPIS / name for name in (kpi.name, *kpi.previous_names))
        earlier = [path for path in earlier if path.exists()]
        if home.exists() or not earlier:
            return home
        latest = max(earlier, key=lambda path: path.stat().st_mtime)
        if rename:
            with suppress(OSError):
                return latest.rename(home)
        return latest

    def _absorb_archives(self, state: KpiState, names: Collection[str]) -> None:
        """Merge in the archives kept under the KPI's previous names.

        A KPI has two folders if it ran under its new name before `previous_names` was set.
        """
        for name in names:
            other = Archive(self.path / KPIS / name / _ARCHIVE)
            if other.folder != state.archive.folder:
                with suppress(StateUnwritable):
                    state.archive.absorb(other)


def stamped_format(text: bytes, source: Path) -> int | None:
    """The format version in `text`, or None if it has no valid one. Raises StateError for a newer format."""
    try:
        version = json.loads(text)["format"]
    except (ValueError, KeyError, TypeError):
        return None
    if isinstance(version, int) and version > FORMAT:
        raise StateError(
            f"{source} has state format {version}, and kpi-sidecar {__version__} reads up to {FORMAT}; "
            "it was left untouched: upgrade kpi-sidecar, or use another state_dir"
        )
    return version if version == FORMAT else None


def is_stamped(path: Path) -> bool:
    """Whether the folder has a valid format file. Raises StateError if this release must not use it."""
    try:
        return stamped_format((path / STAMP).read_bytes(), path) is not None
    except FileNotFoundError:
        return False
    except OSError as error:
        raise StateError(f"cannot read {path / STAMP}: {error.strerror}; check state_dir") from error


def _expire(history: Path, now: float) -> None:
    """Delete an unused history once it is five weeks old. Its snapshot, a large cache, is deleted at once."""
    (history / SNAPSHOT).unlink(missing_ok=True)
    starts = [int(stem) for name in names_in(history) if (stem := name.partition(".")[0]).isdigit()]
    if max(starts, default=0) < now - HISTORY and not (history / DAMAGED).exists():
        shutil.rmtree(history, ignore_errors=True)
