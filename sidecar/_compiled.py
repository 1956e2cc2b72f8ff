"""The decorator for compiled kernels, and the array types that they take."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import update_wrapper
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import types
from numba.core.compiler_lock import global_compiler_lock
from numpy.typing import NDArray

from sidecar._kernel_cache import KernelCache

F32 = NDArray[np.float32]
F64 = NDArray[np.float64]
I64 = NDArray[np.int64]
Mask = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])
Signature = tuple[Any, ...]

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_ALLOCATORS = frozenset({"empty", "zeros", "full", "array", "copy"})


class _Mode(threading.local):
    calls: "dict[tuple[Kernel, Signature], None] | None" = None  # during a dry run
    impatient = False
    interpreting = False


_mode = _Mode()


class _Records:
    """A record whose fields are attributes, as in Numba, or an array of them. NumPy's methods hide fields."""

    _records: Any

    def __init__(self, records: Any) -> None:
        vars(self)["_records"] = records

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, at: Any) -> Any:
        return self._records[at] if isinstance(at, str) else _Records(self._records[at])

    def __setitem__(self, at: Any, value: Any) -> None:
        self._records[at] = value

    __getattr__, __setattr__ = __getitem__, __setitem__


class Kernel:
    """A function that is compiled on first use, apart for its callers in Python and in other kernels."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self.function, self.cache = function, KernelCache(function)
        self.available = threading.Event()  # not while another process compiles it
        self.available.set()
        # Counting references is much of a small helper's time, and only a kernel that makes arrays needs it.
        options: Any = _OPTIONS | {"_nrt": not _ALLOCATORS.isdisjoint(function.__code__.co_names)}
        self.entry: Any = numba.njit(**options)(function)
        self.entry._cache = self.cache
        self._helper: Any = numba.njit(**options | {"no_cpython_wrapper": True})(function)
        self._numba_type_ = self._helper._numba_type_
        # Numba would compile a helper once more for each constant that is passed to it.
        template = self._helper.get_call_template
        self._helper.get_call_template = lambda args, keywords: template(tuple(map(_plain, args)), keywords)
        KERNELS.append(self)

    def __call__(self, *args: Any) -> Any:
        if _mode.interpreting:
            return self.function(*args)
        if _mode.calls is not None:
            _mode.calls[self, tuple(map(self.entry.typeof_pyval, args))] = None
            return self._interpret(args) if self.function.__annotations__.get("return") else None
        if not self.available.is_set():
            if _mode.impatient:
                return self._interpret(args)
            self.available.wait()
        return self.entry(*args)

    def load(self, signature: Signature) -> bool:
        """From the cache, if it is there."""
        with global_compiler_lock:
            if signature not in self.entry.overloads:
                if (found := self.cache.load_overload(signature, self.entry.targetctx)) is None:
                    return False
                self.entry.add_overload(found)
        return True

    def _interpret(self, args: tuple[Any, ...]) -> Any:
        _mode.interpreting = True
        try:
            with np.errstate(all="ignore"):
                return self.function(*map(_with_attributes, args))
        finally:
            _mode.interpreting = False


KERNELS: list[Kernel] = []


def kernel(function: _Function) -> _Function:
    """Compile on first use and cache on disk. Kernels release the GIL, so scrapes go on meanwhile.

    Numba checks only a kernel's own file when it validates the cache: keep a kernel and the
    compiled helpers and constants that it uses in one file. A kernel that makes no array cannot call
    NumPy's reductions, such as `max`, which make one inside.
    """
    return cast(_Function, Kernel(function))


def is_compiling() -> bool:
    return not all(each.available.is_set() for each in KERNELS)


@contextmanager
def dry_run() -> Iterator[dict[tuple[Kernel, Signature], None]]:
    """Lists the kernels that this thread calls, and compiles none. Those with a result run as Python."""
    _mode.calls = {}
    try:
        with np.errstate(all="ignore"):
            yield _mode.calls
    finally:
        _mode.calls = None


@contextmanager
def impatience(wanted: bool = True) -> Iterator[None]:
    """On this thread, a kernel that is still being compiled runs as Python: for a few thousand points."""
    _mode.impatient = wanted
    try:
        yield
    finally:
        _mode.impatient = False


def _with_attributes(value: Any) -> Any:
    return _Records(value) if isinstance(value, np.ndarray) and value.dtype.names else value


def _plain(kind: Any) -> Any:
    return types.unliteral(kind) if isinstance(kind, types.IntegerLiteral | types.BooleanLiteral) else kind
