"""Muninn's test (Goldberg and Shan, sections 2 and 4). It is not one of Opprentice's detectors."""

from sidecar._detectors.base import Block, Detector, State
from sidecar._detectors.deviations import standardise, summarise
from sidecar._detectors.historical import LEAST_DAYS
from sidecar._kernels.compiled import F32


class Muninn(Detector):
    """(x - median) / (1.4826 MAD) over the same local time on the last 30 days. NaN for 3 days."""

    family = "muninn"
    grid = ((),)
    in_series_unit = False

    @property
    def days(self) -> int:
        return 30

    def run(self, block: Block, state: State, out: F32) -> None:
        standardise(block, summarise(block.earlier[: self.days], True, LEAST_DAYS), out[0])
