"""Kernels write a record for each point, whose fields are features. That is a feature's one declaration.

A stored model knows its features by name, so a feature whose meaning changes needs a new name.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._kernels.compiled import F32, kernel

Records = NDArray[Any]

_BLOCK = 128  # records that are transposed together, so that they stay in the fastest cache


def declare(*names: str, kind: str = "f4") -> np.dtype[Any]:
    return np.dtype([(name, kind) for name in names])


def names_of(declared: np.dtype[Any]) -> tuple[str, ...]:
    return declared.names or ()


def write_rows(rows: F32, *parts: Records) -> F32:
    """Fill the first of `rows` ([features, N]) with each part's fields in turn, and give the rest."""
    for records in parts:
        width = len(names_of(records.dtype))
        _transpose(records.view(np.float32).reshape(len(records), width), rows)
        rows = rows[width:]
    return rows


@kernel
def _transpose(table: F32, rows: F32) -> None:
    for first in range(0, len(table), _BLOCK):
        for field in range(table.shape[1]):
            into, source = rows[field, first : first + _BLOCK], table[first : first + _BLOCK]
            for n in range(len(source)):
                into[n] = source[n, field]
