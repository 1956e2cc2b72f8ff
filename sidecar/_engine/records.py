"""Kernels write a record for each point, whose fields are features. That is a feature's one declaration.

A stored model knows its features by name, so a feature whose meaning changes needs a new name.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._compiled import F32

Records = NDArray[Any]


def declare(*names: str, kind: str = "f4") -> np.dtype[Any]:
    return np.dtype([(name, kind) for name in names])


def names_of(declared: np.dtype[Any]) -> tuple[str, ...]:
    return declared.names or ()


def as_rows(records: Records) -> F32:
    """A view of [fields, N]."""
    return records.view(records.dtype[0]).reshape(len(records), len(records.dtype)).T


def from_rows(declared: np.dtype[Any], rows: F32) -> Records:
    return np.ascontiguousarray(rows.T).view(declared)[:, 0]
