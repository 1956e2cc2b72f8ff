"""The decorator for kernels, which are functions that Numba compiles, and the array types that they take."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import update_wrapper
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from sidecar._kernels.cache import KernelCache, Signature

F32 = NDArray[np.float32]
F64 = NDArray[np.float64]
I64 = NDArray[np.int64]
Mask = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_ALLOCATORS = frozenset({"empty", "zeros", "full", "array", "copy"})


class _Mode(threading.local):
    calls: "dict[tuple[Kernel, Signature], None] | None" = None  # during a dry run
    may_interpret = False
    interpreting = False


_mode = _Mode()


class _Records:
    """Lets Python read a record's fields as attributes, as Numba does. It also wraps an array of records.

    `np.recarray` is not enough, because its methods hide fields with names such as `mean` or `size`.
    """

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
    """A function compiled on first use. Python calls `entry`, and other kernels link their own copy."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self.function = function
        self.available = threading.Event()  # cleared while another process compiles this kernel
        self.available.set()
        # Reference counting takes much of a small kernel's time, and only one that allocates arrays needs it.
        options: Any = _OPTIONS | {"_nrt": not _ALLOCATORS.isdisjoint(function.__code__.co_names)}
        self.entry: Any = numba.njit(**options)(function)
        self.cache = KernelCache(self.entry, options)
        overload(self, jit_options=options, strict=False)(lambda *args, **keywords: function)
        KERNELS.append(self)

    def __call__(self, *args: Any) -> Any:
        if _mode.interpreting:
            return self.function(*args)
        if _mode.calls is not None:
            _mode.calls[self, tuple(map(numba.typeof, args))] = None
            return self._interpret(args) if self.function.__annotations__.get("return") else None
        if not self.available.is_set():
            if _mode.may_interpret:
                return self._interpret(args)
            self.available.wait()
        return self.entry(*args)

    def load(self, signature: Signature) -> bool:
        """Loads the kernel from the cache. Returns False, and compiles nothing, if it is not there."""
        if signature not in self.entry.signatures and not self.cache.has(signature):
            return False
        self.entry.compile(signature)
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
    """Compiles `function` on first use and caches it on disk. It releases the GIL, so scrapes go on.

    A cached kernel is only recompiled when its own file changes. So keep a kernel in the same file as the
    kernels and constants that it uses. A kernel that allocates no array itself cannot call NumPy's
    reductions, such as `max`, because they allocate one.
    """
    return cast(_Function, Kernel(function))


def is_compiling() -> bool:
    return not all(each.available.is_set() for each in KERNELS)


@contextmanager
def dry_run() -> Iterator[dict[tuple[Kernel, Signature], None]]:
    """Records which kernels this thread calls, without compiling. Those that return a value run as Python."""
    _mode.calls = {}
    try:
        with np.errstate(all="ignore"):
            yield _mode.calls
    finally:
        _mode.calls = None


@contextmanager
def interpret_while_compiling(enabled: bool = True) -> Iterator[None]:
    """Makes this thread run a kernel as Python instead of waiting for its compilation.

    That is only fast enough for a few thousand points.
    """
    _mode.may_interpret = enabled
    try:
        yield
    finally:
        _mode.may_interpret = False


def _with_attributes(value: Any) -> Any:
    return _Records(value) if isinstance(value, np.ndarray) and value.dtype.names else value
