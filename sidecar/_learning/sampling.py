"""Chooses the few rows of a long series that are worth keeping for training."""

import numpy as np

from sidecar._engine.features.pipeline import Rows
from sidecar._kernels.compiled import F32, F64

_TELLING = tuple(
    f"{name}.daily"
    for name in ("step", "median10", "seasonal60", "seasonal60_mean3", "seasonal60_mean8", "jitter8")
)
_SLOW = ("seasonal.daily", "seasonal_mean30.daily")
_SLOW_SHARE = 0.7  # these stay high for hours on end, so they count for less
_CHANCES = (0.002, 0.08)  # the least for any row, and the most that the slow features alone can give


def suspicion(rows: Rows) -> F32:
    """How extreme each point is by any of a few features. An ordinary series reaches 1 about daily."""
    return np.maximum(_greatest(rows, _TELLING), _SLOW_SHARE * _greatest(rows, _SLOW))


def chance(rows: Rows) -> F64:
    """The chance of keeping each row if it is normal. A kept one then weighs the inverse."""
    quick, slow = (
        np.minimum(_greatest(rows, names) / 1.6, 1).astype(np.float64) ** 5 for names in (_TELLING, _SLOW)
    )
    return np.maximum(quick, np.clip(slow / 4, *_CHANCES))


def _greatest(rows: Rows, names: tuple[str, ...]) -> F32:
    return np.asarray(np.abs(rows.columns[[rows.names.index(name) for name in names]]).max(axis=0))
