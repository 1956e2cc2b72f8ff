"""Compares a point with the same local time on earlier days."""

from typing import ClassVar

from sidecar._detectors.base import Block, Detector, State
from sidecar._detectors.deviations import standardise, summarise
from sidecar._kernels.compiled import F32

LEAST_DAYS = 3


class OverWeeks(Detector):
    """A detector that looks back one to five weeks. If `robust`, it uses the median and the MAD."""

    grid = ((1,), (2,), (3,), (4,), (5,))
    in_series_unit = False
    robust: ClassVar[bool] = False

    @property
    def days(self) -> int:
        return 7 * max((weeks for (weeks,) in self.configurations), default=0)


class HistoricalAverage(OverWeeks):
    """Standard deviations from the mean of this time of day, over some weeks. NaN for the first 3 days."""

    family = "historical_average"

    def run(self, block: Block, state: State, out: F32) -> None:
        for row, (weeks,) in zip(out, self.configurations, strict=True):
            standardise(block, summarise(block.earlier[: 7 * weeks], self.robust, LEAST_DAYS), row)


class HistoricalMad(HistoricalAverage):
    """Like HistoricalAverage, but with the median and the MAD."""

    family = "historical_mad"
    robust = True
