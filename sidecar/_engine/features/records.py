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


def write_rows(rows: F32, *parts: Records) -> F32:
    """Fill the first of `rows` ([features, N]) with each part's fields in turn, and give the rest."""
    for records in parts:
        width = len(names_of(records.dtype))
        rows[:width] = records.view(np.float32).reshape(len(records), width).T
        rows = rows[width:]
    return rows


def from_rows(declared: np.dtype[Any], rows: F32) -> Records:
    return np.ascontiguousarray(rows.T).view(declared)[:, 0]
