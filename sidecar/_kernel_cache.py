"""Numba's cache of compiled kernels, made safe against damage and against folders that cannot be written."""

import logging
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core import caching, config
from numba.core.serialize import dumps

log = logging.getLogger(__name__)


class _Checksummed(caching.CompileResultCacheImpl):
    """Damaged machine code would crash the process, or score wrongly."""

    def reduce(self, cres: Any) -> tuple[int, bytes]:
        data = dumps(super().reduce(cres))
        return zlib.crc32(data), data

    def rebuild(self, target_context: Any, payload: tuple[int, bytes]) -> Any:
        checksum, data = payload
        if zlib.crc32(data) != checksum:
            raise ValueError("it fails its checksum")
        return super().rebuild(target_context, pickle.loads(data))


class _Writable(caching.FunctionCache):
    _impl_class = _Checksummed


class _AsItIs(caching.InTreeCacheLocator):
    """Numba passes over a folder that it cannot write, although an image may have filled it."""

    @classmethod
    def from_function(cls, py_func: Callable[..., Any], py_file: str) -> Any:
        return (caching.UserProvidedCacheLocator if vars(config)["CACHE_DIR"] else cls)(py_func, py_file)


class _ChecksummedAsItIs(_Checksummed):
    _locator_classes = [_AsItIs]  # noqa: RUF012


class _ReadOnly(caching.FunctionCache):
    _impl_class = _ChecksummedAsItIs


class KernelCache(caching.NullCache):
    """Whatever cannot be read is a miss, and whatever cannot be written is compiled again next time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, sig: tuple[Any, ...], target_context: Any) -> Any:
        for kind in _ReadOnly, _Writable:
            try:
                found = kind(self._function).load_overload(sig, target_context)
            except Exception as error:  # pickle raises a dozen kinds on bytes that are not its own
                log.debug("the cache of %s cannot be read: %s", self._function.__qualname__, error)
                continue
            if found is not None and tuple(found.signature.args) == tuple(sig):
                return found
        return None

    def save_overload(self, sig: tuple[Any, ...], data: Any) -> None:
        with suppress(OSError, RuntimeError):
            cache = _Writable(self._function)
            try:
                cache.save_overload(sig, data)
            except Exception:  # its index is damaged
                cache.flush()
                cache.save_overload(sig, data)

    def is_writable(self) -> bool:
        try:
            _Writable(self._function)
        except RuntimeError:
            return False
        return True
