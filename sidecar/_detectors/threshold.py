"""The simple threshold."""

from sidecar._compiled import F32
from sidecar._detectors.base import Block, Detector, State


class Threshold(Detector):
    """The value itself. The model decides what level matters. It needs no warm-up."""

    family = "threshold"
    grid = ((),)

    def run(self, block: Block, state: State, out: F32) -> None:
        out[:] = block.values
