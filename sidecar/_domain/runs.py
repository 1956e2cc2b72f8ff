"""Runs of flags."""

import numpy as np
from numpy.typing import ArrayLike

from sidecar._kernels.compiled import I64


def runs(mask: ArrayLike) -> tuple[I64, I64]:
    """The starts and the exclusive ends of the stretches where `mask` is true."""
    padded = np.concatenate([[False], np.asarray(mask, np.bool_), [False]])
    edges = np.flatnonzero(padded[1:] != padded[:-1])
    return edges[::2], edges[1::2]
