"""The simple threshold."""

from sidecar._compiled import F32
from sidecar._detectors.base import Block, Detector, State


class Threshold(Detector):
    """The value itself, which leaves the level to whoever reads it. It needs no warm-up."""

    family = "threshold"
    grid = ((),)

    def run(self, block: Block, state: State, out: F32) -> None:
        out[:] = block.values
