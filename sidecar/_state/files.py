"""Whole files that are replaced atomically, checked when read, and set aside when damaged."""

import errno
import json
import logging
import os
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np
from numpy.typing import NDArray

from sidecar._domain.errors import SidecarError

Arrays = dict[str, NDArray[Any]]
DAMAGED = "damaged"

_Parsed = TypeVar("_Parsed")
_log = logging.getLogger(__name__)


class StateError(SidecarError):
    """The state folder cannot be used."""


class StateUnwritable(StateError):
    """The disk is full or read-only. What was saved before is intact, and saving may be tried again."""


class Damaged(Exception):
    """A file does not match its checksums."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise unwritable(path, error.strerror or str(error)) from error


def unwritable(path: Path, cause: str) -> StateUnwritable:
    return StateUnwritable(f"cannot write {path}: {cause}; free some space, or make the folder writable")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Replace a file atomically, so that readers see the old or the new one even if the writer dies.

    Only one writer may run at a time. The temporary file has a fixed name, so repeated crashes leave only one
    behind.
    """
    draft = path.with_name(path.name + ".tmp")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            with suppress(OSError):
                draft.unlink()


def set_aside(path: Path, why: str = "it cannot be read") -> Path:
    """Move a file into `damaged/` beside it, under a name that no other file there has."""
    with writing(path):
        folder = path.parent / DAMAGED
        folder.mkdir(exist_ok=True)
        stamp, number = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime()), 1
        while (target := folder / f"{path.name}.{stamp}.{number}").exists():
            number += 1
        path.rename(target)
    _log.warning("%s is damaged (%s) and was set aside as %s", path, why, target)
    return target


def names_in(folder: Path) -> list[str]:
    try:
        return sorted(entry.name for entry in folder.iterdir())
    except (FileNotFoundError, NotADirectoryError):
        return []


class ArrayFile:
    """Named arrays in NumPy's .npz format, which holds a checksum for each."""

    def __init__(self, path: Path, repairs: bool) -> None:
        """With `repairs`, a damaged file is moved aside. Without it, the file is treated as absent."""
        self.path = path
        self._repairs = repairs
        self._stuck = False  # the file is damaged, and could not be moved aside

    def load(self, parse: Callable[[Arrays], _Parsed]) -> _Parsed | None:
        try:
            return parse(self._read())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            if error.errno not in (None, errno.EIO, errno.EINVAL):
                raise StateError(f"cannot read {self.path}: {error.strerror}; check its owner") from error
            self._discard(error)
        except Exception as error:  # zipfile and NumPy raise many kinds of error on a corrupt file
            self._discard(error)
        return None

    def save(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        if self._stuck and self.path.exists():
            set_aside(self.path)
        self._stuck = False
        with replacing(self.path) as file, zipfile.ZipFile(file, "w") as bundle:
            for name, array in arrays.items():
                with bundle.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)

    def version(self) -> tuple[int, int, int] | None:
        """A value that changes whenever the file is replaced."""
        try:
            status = self.path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_mtime_ns, status.st_size

    def _read(self) -> Arrays:
        arrays = {}
        with zipfile.ZipFile(self.path) as bundle:
            for name in bundle.namelist():
                with bundle.open(name) as member:
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
                    if member.read(1):  # the checksum is compared only at the end of a member
                        raise Damaged(f"{name} is longer than its header says")
        return arrays

    def _discard(self, error: Exception) -> None:
        if self._repairs:
            try:
                set_aside(self.path, str(error) or type(error).__name__)
            except StateUnwritable:
                self._stuck = True


def json_array(value: Any) -> NDArray[np.uint8]:
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def array_json(array: NDArray[Any]) -> Any:
    return json.loads(array.tobytes())


def with_prefix(prefix: str, arrays: Mapping[str, NDArray[Any]]) -> Arrays:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def under_prefix(prefix: str, arrays: Arrays) -> Arrays:
    return {name.partition("/")[2]: array for name, array in arrays.items() if name.startswith(f"{prefix}/")}
