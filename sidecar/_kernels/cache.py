"""Keeps compiled kernels on disk, one checksummed file for each kernel and signature.

Numba's own cache does not suit a service. It raises on a damaged index, runs damaged machine code, and
ignores a folder that it cannot write to, such as the one that the container image fills when it is built.

Numba has no public way to store a compiled function elsewhere, so this module uses a few private names. Apart
from `Dispatcher._cache`, they are all used inside `try` blocks: if a new Numba changes one, kernels are
compiled at every start, but they still work.
"""

import hashlib
import logging
import os
import pickle
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

log = logging.getLogger(__name__)

Signature = tuple[Any, ...]  # the Numba type of each argument

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache:
    """The cache of one Numba dispatcher. Whatever cannot be read or written is compiled again."""

    cache_path = None  # `Dispatcher.stats` reads this

    def __init__(self, dispatcher: Any, options: dict[str, Any]) -> None:
        self._dispatcher = dispatcher
        self._source = Path(dispatcher.py_func.__code__.co_filename)
        self._name = f"{dispatcher.py_func.__name__}-{_digest(self._source, sys.implementation.cache_tag)}"
        # The source is read now, because an upgrade may replace the file while this process still runs.
        # A closure's code depends on more than its file, so it gets a version that never matches again.
        is_reproducible = self._source.is_file() and not dispatcher.py_func.__closure__
        code = self._source.read_bytes() if is_reproducible else os.urandom(8)
        self._version = _digest(code, options, numba.__version__)
        dispatcher._cache = self

    def has(self, signature: Signature) -> bool:
        try:
            return self._read(signature) is not None
        except Exception:
            return False

    def is_writable(self) -> bool:
        return self._writable_folder() is not None

    def load_overload(self, signature: Signature, context: Any) -> Any:
        """Numba calls this before it compiles. None makes it compile."""
        try:
            if (data := self._read(signature)) is None:
                return None
            from numba.core.compiler import CompileResult

            context.refresh()
            result = CompileResult._rebuild(context, *pickle.loads(data))
            return result if tuple(result.signature.args) == tuple(signature) else None
        except Exception as error:
            log.warning("the cached kernel %s cannot be loaded, so it is compiled: %r", self._name, error)
            return None

    def save_overload(self, signature: Signature, result: Any) -> None:
        """Numba calls this after it has compiled."""
        try:
            from numba.core.serialize import dumps

            # Code that refers to a large global array holds its address, which no other process can use.
            if not result.library.has_dynamic_globals:
                self._write(signature, dumps(result._reduce()))
        except OSError as error:  # on a full disk every kernel would repeat this
            log.debug("the kernel %s cannot be written: %s", self._name, error)
        except Exception as error:
            log.warning("the kernel %s cannot be cached, so each start compiles it: %r", self._name, error)

    def _read(self, signature: Signature) -> bytes | None:
        for folder in self._folders():
            with suppress(OSError):
                content = (folder / self._file_name(signature)).read_bytes()
                checksum, data = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if hashlib.sha256(data).digest() == checksum:
                    return data
        return None

    def _write(self, signature: Signature, data: bytes) -> None:
        if (folder := self._writable_folder()) is None:
            return
        for path in folder.glob(f"{self._name}-*"):
            if not path.name.startswith(f"{self._name}-{self._version}"):
                path.unlink(missing_ok=True)
        # A reader that meets a half-written file finds a wrong checksum, so no rename is needed.
        path = folder / self._file_name(signature)
        path.unlink(missing_ok=True)
        path.write_bytes(hashlib.sha256(data).digest() + data)

    def _file_name(self, signature: Signature) -> str:
        processor = self._dispatcher.targetctx.codegen().magic_tuple()
        return f"{self._name}-{self._version}-{_digest(*signature, processor)}.nbc"

    def _folders(self) -> list[Path]:
        """The folders that Numba's own cache would try, in the same order."""
        chosen = os.environ.get("NUMBA_CACHE_DIR")
        folders = [self._source.with_name("__pycache__")]
        with suppress(RuntimeError):  # the user has no home folder
            folders.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "numba"))
        if not chosen:
            return folders
        return [Path(chosen)] if _can_write(Path(chosen)) else [Path(chosen), *folders]

    def _writable_folder(self) -> Path | None:
        return next(filter(_can_write, self._folders()), None)


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _digest(*parts: object) -> str:
    return hashlib.sha256("\n".join(map(str, parts)).encode(errors="replace")).hexdigest()[:16]
