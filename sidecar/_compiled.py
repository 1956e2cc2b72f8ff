"""The decorators for compiled kernels, and the array types that they take."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

F32 = NDArray[np.float32]
F64 = NDArray[np.float64]
I64 = NDArray[np.int64]
Mask = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on first use and cache on disk. Kernels release the GIL, so scrapes go on meanwhile.

    Numba checks only a kernel's own file when it validates the cache: keep a kernel and the
    compiled helpers and constants that it uses in one file.
    """
    try:
        compiled = numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # no cache folder is writable: compile at every start
        compiled = numba.njit(nogil=True, error_model="numpy")(function)
    return cast(_Function, compiled)
