"""Opprentice's 14 detectors, in the order of its Table 3. To add one, write a file and list it here.

Windows that are counted in points skip gaps, and windows in days follow the clock, so any step works.
"""

from sidecar._detectors.arima import Arima
from sidecar._detectors.base import Detector
from sidecar._detectors.diff import Diff
from sidecar._detectors.ewma import Ewma
from sidecar._detectors.historical import HistoricalAverage, HistoricalMad
from sidecar._detectors.holt_winters import HoltWinters
from sidecar._detectors.moving_average import MaOfDiff, SimpleMa, WeightedMa
from sidecar._detectors.svd import Svd
from sidecar._detectors.threshold import Threshold
from sidecar._detectors.tsd import Tsd, TsdMad
from sidecar._detectors.wavelet import Wavelet

DETECTORS: tuple[type[Detector], ...] = (
    Threshold,
    Diff,
    SimpleMa,
    WeightedMa,
    MaOfDiff,
    Ewma,
    Tsd,
    TsdMad,
    HistoricalAverage,
    HistoricalMad,
    HoltWinters,
    Svd,
    Wavelet,
    Arima,
)
