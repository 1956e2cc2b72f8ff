"""The exponentially weighted moving average."""

import numpy as np

from sidecar._detectors.base import Block, Detector, State
from sidecar._kernels.compiled import F32, F64, I64, kernel


class Ewma(Detector):
    """The value minus the smoothed level of the points before it. NaN at a series' first point."""

    family = "ewma"
    grid = ((0.1,), (0.3,), (0.5,), (0.7,), (0.9,))

    def new_state(self, count: int) -> State:
        return (np.full((count, len(self.configurations)), np.nan),)

    def run(self, block: Block, state: State, out: F32) -> None:
        _smooth(block.offsets, block.values, np.array(self.configurations, float).ravel(), state[0], out)


@kernel
def _smooth(offsets: I64, values: F64, alphas: F64, levels: F64, out: F32) -> None:
    for s in range(len(levels)):
        for c in range(len(alphas)):
            level = levels[s, c]
            for n in range(offsets[s], offsets[s + 1]):
                error = values[n] - level
                out[c, n] = error
                level = values[n] if np.isnan(level) else level + alphas[c] * error
            levels[s, c] = level
