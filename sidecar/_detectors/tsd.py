"""Time series decomposition into a weekly season, a trend and noise."""

import numpy as np

from sidecar._detectors.base import Block, State
from sidecar._detectors.deviations import CENTRE, standardise, summarise
from sidecar._detectors.historical import OverWeeks
from sidecar._kernels.compiled import F32, F64, I64, kernel

SAMPLES = 48
SPACING = 29 * 60  # seconds between samples: about a day in all, and out of step with hourly jobs
LEAST_SAMPLES = 8


class Tsd(OverWeeks):
    """The value minus its season and trend, in standard deviations.

    The season is the mean of this time of week over some weeks. If no earlier week has a value, it is the
    mean of this time of day over the last six days. The value minus the season is the remainder. The trend
    and the spread are the mean and the standard deviation of 48 remainders sampled over the last day. The
    output is NaN for the first day, and then until there are 8 samples.
    """

    family = "tsd"

    def new_state(self, count: int) -> State:
        """The sampled remainders, how many remainders there have been, and the samples' summary."""
        shape = count, len(self.configurations)
        return (
            np.full((*shape, SAMPLES), np.nan, np.float32),
            np.zeros(shape, np.int64),
            np.full((*shape, 3), np.nan),
        )

    def run(self, block: Block, state: State, out: F32) -> None:
        rings, counts, summaries = state
        every = max(1, SPACING // self.step)
        for c, (weeks,) in enumerate(self.configurations):
            season = self._season(block, weeks)
            samples, sampled = _sample(block.offsets, block.values - season, every, c, rings, counts)
            fresh = summarise(samples.T, self.robust, LEAST_SAMPLES)
            summary = _carry(block.offsets, sampled, fresh, c, summaries)
            summary[CENTRE] += season
            standardise(block, summary, out[c])

    def _season(self, block: Block, weeks: int) -> F64:
        weekly = block.earlier[6 : 7 * weeks : 7]
        season = weekly[0].astype(np.float64) if weeks == 1 else summarise(weekly, self.robust, 1)[CENTRE]
        absent = np.flatnonzero(np.isnan(season))
        if len(absent):
            season[absent] = summarise(block.earlier[:6].take(absent, axis=1), self.robust, 1)[CENTRE]
        return season


class TsdMad(Tsd):
    """Like Tsd, but with medians and the MAD."""

    family = "tsd_mad"
    robust = True


@kernel
def _sample(offsets: I64, remainders: F64, every: int, c: int, rings: F32, counts: I64) -> tuple[F32, I64]:
    """Put one remainder in `every` into its series' ring buffer.

    Returns a copy of the ring after each addition, and the index of the point that was added.
    """
    most = len(remainders) // every + len(counts)
    samples, sampled, found = np.empty((most, SAMPLES), np.float32), np.empty(most, np.int64), 0
    for s in range(len(counts)):
        due = -counts[s, c] % every
        for n in range(offsets[s], offsets[s + 1]):
            if np.isnan(remainders[n]):
                continue
            if due == 0:
                rings[s, c, counts[s, c] // every % SAMPLES] = remainders[n]
                for k in range(SAMPLES):
                    samples[found, k] = rings[s, c, k]
                sampled[found] = n
                found, due = found + 1, every
            due -= 1
            counts[s, c] += 1
    return samples[:found], sampled[:found]


@kernel
def _carry(offsets: I64, sampled: I64, fresh: F64, c: int, summaries: F64) -> F64:
    """For each point, the last summary that was made before it."""
    out, used = np.empty((3, offsets[-1])), 0
    for s in range(len(summaries)):
        for n in range(offsets[s], offsets[s + 1]):
            for part in range(3):
                out[part, n] = summaries[s, c, part]
            if used < len(sampled) and sampled[used] == n:
                for part in range(3):
                    summaries[s, c, part] = fresh[part, used]
                used += 1
    return out
