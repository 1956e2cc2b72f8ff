"""Three frequency bands from the undecimated Haar transform, which looks only backwards."""

import numpy as np

from sidecar._detectors.base import RECENT, RESOLUTION, Block, Detector, State
from sidecar._detectors.moving_average import above_recent
from sidecar._kernels.compiled import F32, F64, I64, kernel

LEAST_POINTS = 16
_DAY = 86400
_LONGEST_DETAIL = 2 * 3600  # seconds: slower movements belong to the low band
_COUNT, _MEAN, _SQUARES = range(3)
_WHOLE = -1  # `moments` has a row for each day, and this last row for the whole window


class Wavelet(Detector):
    """How many standard deviations a band lies from its mean over today and some days before (UTC).

    Haar's approximation at level j is the mean of the last 2**j points. The high band is the details
    of levels 1 and 2, the mid band those of 3 to 6, and the low band the rest. Long steps have fewer
    levels. NaN until the longest mean is full and the window holds 16 points.
    """

    family = "wavelet"
    grid = tuple((days, band) for days in (3, 5, 7) for band in ("low", "mid", "high"))
    in_series_unit = False

    @property
    def lengths(self) -> tuple[int, int]:
        """The lengths, in points, of the two moving averages that separate the three bands."""
        long = min(RECENT, 2 ** max(2, int(np.log2(_LONGEST_DETAIL / self.step))))
        return min(4, long // 2), long

    def new_state(self, count: int) -> State:
        """For each configuration, the last day seen, and each day's count, mean and sum of squares."""
        shape = count, len(self.configurations)
        days = max((days for days, _ in self.configurations), default=0)
        return np.zeros(shape, np.int64), np.zeros((*shape, days + 2, 3))

    def run(self, block: Block, state: State, out: F32) -> None:
        details = np.empty((2, len(block.values)), np.float32)
        for row, length in zip(details, self.lengths, strict=True):
            above_recent(block, np.full(length - 1, 1 / length), row)
        high, both = details.astype(np.float64)
        bands = {"low": block.values - both, "mid": both - high, "high": high}
        floor, today = RESOLUTION * np.maximum(abs(block.values), abs(bands["low"])), block.times // _DAY
        for c, (days, band) in enumerate(self.configurations):
            _deviations(block.offsets, bands[band], floor, today, days, c, state[0], state[1], out[c])


@kernel
def _deviations(
    offsets: I64, band: F64, floor: F64, today: I64, days: int, c: int, last_day: I64, moments: F64, out: F32
) -> None:
    for s in range(len(moments)):
        slot = last_day[s, c] % (days + 1)
        for n in range(offsets[s], offsets[s + 1]):
            if np.isnan(floor[n]):
                out[n] = np.nan
                continue
            if today[n] != last_day[s, c]:
                _turn(moments[s, c], days + 1, last_day[s, c], today[n])
                last_day[s, c], slot = today[n], today[n] % (days + 1)
            count, off = moments[s, c, _WHOLE, _COUNT], band[n] - moments[s, c, _WHOLE, _MEAN]
            spread = max(np.sqrt(moments[s, c, _WHOLE, _SQUARES] / count), floor[n], RESOLUTION * abs(off))
            out[n] = np.nan if count < LEAST_POINTS else off / spread if off else 0.0
            for part in (slot, _WHOLE):  # Welford's update
                off = band[n] - moments[s, c, part, _MEAN]
                moments[s, c, part, _COUNT] += 1
                moments[s, c, part, _MEAN] += off / moments[s, c, part, _COUNT]
                moments[s, c, part, _SQUARES] += off * (band[n] - moments[s, c, part, _MEAN])


@kernel
def _turn(moments: F64, slots: int, last_day: int, today: int) -> None:
    """Forget the days that have left the window, and pool the others."""
    for day in range(max(last_day, today - slots) + 1, today + 1):
        for part in range(3):
            moments[day % slots, part] = 0.0
    count, mean, squares = 0.0, 0.0, 0.0
    for slot in range(slots):
        more, off = moments[slot, _COUNT], moments[slot, _MEAN] - mean
        if more:
            share = more / (count + more)
            squares += moments[slot, _SQUARES] + off * off * count * share
            count, mean = count + more, mean + off * share
    moments[_WHOLE, _COUNT], moments[_WHOLE, _MEAN], moments[_WHOLE, _SQUARES] = count, mean, squares
