"""The simple threshold."""

from sidecar._detectors.base import Block, Detector, State
from sidecar._kernels.compiled import F32


class Threshold(Detector):
    """The value itself. The model decides what level matters. It needs no warm-up."""

    family = "threshold"
    grid = ((),)

    def run(self, block: Block, state: State, out: F32) -> None:
        out[:] = block.values
