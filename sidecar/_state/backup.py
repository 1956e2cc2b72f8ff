"""Backs up a state folder to a zip file while the service runs, and restores it while it is stopped."""

import shutil
import sqlite3
import tempfile
import time
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from sidecar._state.files import DAMAGED, StateError, names_in, replacing, writing
from sidecar._state.folder import (
    CLUSTERS,
    INCIDENTS,
    KPIS,
    LABELS_FILE,
    SNAPSHOT,
    STAMP,
    StateFolder,
    stamped_format,
)

_PARTS = (LABELS_FILE, f"{LABELS_FILE}-journal", KPIS, CLUSTERS, INCIDENTS)
_STAGING = "restoring"
# Files are copied in the reverse of the order in which the service writes them, so the backup never refers to
# data that it lacks.
_ORDER = (".npz", ".log", ".block", ".db")


@dataclass(frozen=True)
class Copied:
    kpis: list[str]
    skipped: list[Path]  # damaged databases


def back_up(path: Path, target: Path) -> Copied:
    """Write the backup. Snapshots are left out, because they are large and can be rebuilt from history."""
    StateFolder.attach(path)
    if target.exists():
        raise StateError(f"{target} exists already; give the backup a new name")
    kpis, skipped = names_in(path / KPIS), []
    with (
        replacing(target) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as bundle,
    ):
        for source in [path / STAMP, *_files(path / KPIS), *_files(path / INCIDENTS), path / LABELS_FILE]:
            try:
                bundle.writestr(source.relative_to(path).as_posix(), _contents(source, target.parent))
            except FileNotFoundError:
                continue  # the file was just merged into its block, or has expired
            except sqlite3.OperationalError as error:
                raise StateError(f"cannot copy {source}: {error}; check the disk, and try again") from error
            except sqlite3.DatabaseError:
                skipped.append(source)
    if set(kpis) - set(names_in(path / KPIS)):
        target.unlink()
        raise StateError("a KPI was renamed during the backup; run it again")
    return Copied(kpis, skipped)


def restore(source: Path, path: Path, kpis: list[str]) -> Path | None:
    """Restore everything, or only some KPIs' folders. Returns where the replaced state was moved."""
    with _opened(source) as bundle:
        parts = [f"{KPIS}/{name}" for name in dict.fromkeys(kpis)] or list(_PARTS)
        members = {
            part: [name for name in bundle.namelist() if f"{name}/".startswith(f"{part}/")] for part in parts
        }
        if absent := [name for name in kpis if not members[f"{KPIS}/{name}"]]:
            raise StateError(f"{source} holds no KPI named {absent[0]}; check --kpi")
        with StateFolder.open(path), writing(path):
            staging = path / _STAGING
            shutil.rmtree(staging, ignore_errors=True)
            try:
                _unpack(bundle, [name for names in members.values() for name in names], staging, source)
                return _swap(parts, staging, path)
            finally:
                shutil.rmtree(staging, ignore_errors=True)


def _files(folder: Path) -> Iterator[Path]:
    """The files to copy. Each kind is listed afresh, because the service may be merging logs into blocks."""
    for suffix in _ORDER:
        yield from (
            folder / name
            for name in names_in(folder)
            if name.endswith(suffix) and name != SNAPSHOT and not (folder / name).is_dir()
        )
    for name in names_in(folder):
        if (name != DAMAGED or folder.name == KPIS) and (folder / name).is_dir():
            yield from _files(folder / name)


def _contents(path: Path, scratch: Path) -> bytes:
    try:
        if path.suffix != ".db" or not path.exists():
            return path.read_bytes()
    except PermissionError as error:
        raise StateError(f"cannot read {path}: {error.strerror}; run this as the service's user") from error
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        copy = Path(folder) / path.name
        source = sqlite3.connect(f"{path.absolute().as_uri()}?mode=rw", timeout=30, uri=True)
        with closing(source), closing(sqlite3.connect(copy)) as target:
            source.backup(target)
        return copy.read_bytes()


def _opened(source: Path) -> zipfile.ZipFile:
    try:
        with zipfile.ZipFile(source) as bundle:
            if stamped_format(bundle.read(STAMP), source) is None:
                raise zipfile.BadZipFile
        return zipfile.ZipFile(source)
    except OSError as error:
        raise StateError(f"cannot read {source}: {error.strerror}") from error
    except (zipfile.BadZipFile, zlib.error, KeyError) as error:
        raise StateError(
            f"{source} is not a whole backup; give a file made by `kpi-sidecar backup`"
        ) from error


def _unpack(bundle: zipfile.ZipFile, names: list[str], staging: Path, source: Path) -> None:
    try:
        bundle.extractall(staging, names)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise StateError(f"{source} is damaged ({error}); nothing was changed: try another backup") from error


def _swap(parts: list[str], staging: Path, path: Path) -> Path | None:
    aside = None
    for part in parts:
        if (path / part).exists():
            prefix = time.strftime("before-restore-%Y%m%dT%H%M%SZ-", time.gmtime())
            aside = aside or Path(tempfile.mkdtemp(prefix=prefix, dir=path))
            _move(path / part, aside / part)
        if (staging / part).exists():
            _move(staging / part, path / part)
    return aside


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(exist_ok=True)
    source.rename(target)
