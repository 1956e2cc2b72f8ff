"""The three detectors that average a window of points. Each is NaN until its window is full.

A window is summed afresh at each point. A sliding sum would keep the rounding error of a huge
outlier for ever, and would not give exactly zero on a constant series.
"""

import numpy as np

from sidecar._detectors.base import RECENT, Block, Detector, State
from sidecar._kernels.compiled import F32, F64, I64, kernel

_WINDOWS = ((10,), (20,), (30,), (40,), (50,))


class SimpleMa(Detector):
    """The value minus the mean of the points before it."""

    family = "simple_ma"
    grid = _WINDOWS

    def run(self, block: Block, state: State, out: F32) -> None:
        for row, (window,) in zip(out, self.configurations, strict=True):
            above_recent(block, np.full(window, 1 / window), row)


class WeightedMa(Detector):
    """The value minus a weighted mean of the points before it. The weights fall linearly with age."""

    family = "weighted_ma"
    grid = _WINDOWS

    def run(self, block: Block, state: State, out: F32) -> None:
        for row, (window,) in zip(out, self.configurations, strict=True):
            weights = np.arange(1.0, window + 1)
            above_recent(block, weights / weights.sum(), row)


class MaOfDiff(Detector):
    """The mean size of the last changes, this point's included. It finds jitter, and has no sign."""

    family = "ma_of_diff"
    grid = _WINDOWS

    def run(self, block: Block, state: State, out: F32) -> None:
        for row, (window,) in zip(out, self.configurations, strict=True):
            _mean_change(block.offsets, block.recent, block.seen, RECENT, window, row)


def above_recent(block: Block, weights: F64, out: F32) -> None:
    """The weighted sum of each point's differences from up to RECENT earlier ones, oldest weight first."""
    _above_recent(block.offsets, block.recent, block.seen, RECENT, weights, out)


@kernel
def _above_recent(offsets: I64, recent: F64, seen: I64, kept: int, weights: F64, out: F32) -> None:
    window = len(weights)
    for s in range(len(seen)):
        for n in range(offsets[s], offsets[s + 1]):
            now = n + kept * (s + 1)
            total = 0.0
            for k in range(window):
                total += weights[k] * (recent[now] - recent[np.uint64(now - window + k)])
            out[n] = total if seen[s] + n - offsets[s] >= window else np.nan


@kernel
def _mean_change(offsets: I64, recent: F64, seen: I64, kept: int, window: int, out: F32) -> None:
    for s in range(len(seen)):
        for n in range(offsets[s], offsets[s + 1]):
            now = n + kept * (s + 1)
            total = 0.0
            for k in range(window):
                total += abs(recent[np.uint64(now - k)] - recent[np.uint64(now - k - 1)])
            out[n] = total / window if seen[s] + n - offsets[s] >= window else np.nan
