"""Differences from one earlier point."""

import numpy as np

from sidecar._detectors.base import Block, Detector, State
from sidecar._detectors.moving_average import above_recent
from sidecar._kernels.compiled import F32

_DAYS = {"slot": 0, "day": 1, "week": 7}


class Diff(Detector):
    """The value minus the previous one, or minus that of a day or a week ago. NaN if that is absent."""

    family = "diff"
    grid = (("slot",), ("day",), ("week",))

    @property
    def days(self) -> int:
        return max((_DAYS[lag] for (lag,) in self.configurations), default=0)

    def run(self, block: Block, state: State, out: F32) -> None:
        for row, (lag,) in zip(out, self.configurations, strict=True):
            if lag == "slot":
                above_recent(block, np.ones(1), row)
            else:
                row[:] = block.values - block.earlier[_DAYS[lag] - 1]
