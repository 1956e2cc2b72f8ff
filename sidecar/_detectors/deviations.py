"""The centre and spread of small samples, and distances counted in that spread."""

import numpy as np

from sidecar._detectors.base import RECENT, RESOLUTION, Block
from sidecar._kernels.compiled import F32, F64, I64, kernel

CENTRE, SPREAD, FALLBACK = range(3)  # the rows of a summary

# These make a MAD and a mean absolute deviation equal the standard deviation of normal noise.
_PER_MAD = 1.4826
_PER_MEAN_DEVIATION = 1.2533
_LANES = 128  # columns are sorted this many at a time, without branches, so that the compiler vectorises


def summarise(samples: F32, robust: bool, least: int) -> F64:
    """Summarise each column of `samples`, [size, N], as [3, N]: its centre, spread and fallback spread.

    The first two are the median and the scaled MAD if `robust`, else the mean and the standard deviation.
    NaNs are left out, and a column with fewer than `least` numbers has the centre NaN.
    """
    summary = np.zeros((3, samples.shape[1]))
    (_medians if robust else _means)(np.ascontiguousarray(samples), least, summary)
    return summary


def standardise(block: Block, summary: F64, out: F32) -> None:
    """How many spreads each point lies above its centre.

    Constant series and sparse counts have a spread of zero. It is replaced by the largest of the summary's
    fallback, the noise of the recent points and the resolution of the values.
    """
    _standardise(block.offsets, block.recent, RECENT, RESOLUTION, summary, out)


@kernel
def _means(samples: F32, least: int, summary: F64) -> None:
    size, width = samples.shape
    counts = np.zeros(width)
    for k in range(size):
        for n in range(width):
            present = not np.isnan(samples[k, n])
            counts[n] += 1.0 if present else 0.0
            summary[CENTRE, n] += samples[k, n] if present else 0.0
    for n in range(width):
        summary[CENTRE, n] = summary[CENTRE, n] / counts[n] if counts[n] >= least else np.nan
    for k in range(size):
        for n in range(width):
            off = samples[k, n] - summary[CENTRE, n]
            summary[SPREAD, n] += 0.0 if np.isnan(off) else off * off
    for n in range(width):
        summary[SPREAD, n] = np.sqrt(summary[SPREAD, n] / (counts[n] - 1))


@kernel
def _medians(samples: F32, least: int, summary: F64) -> None:
    size, width = samples.shape
    ranked, moving = np.empty((size, _LANES), np.float32), np.empty(_LANES, np.float32)
    counts = np.empty(_LANES, np.int64)
    for first in range(0, width, _LANES):
        lanes = min(_LANES, width - first)
        counts[:] = 0
        for k in range(size):
            for lane in range(lanes):
                value = samples[k, np.uint64(first + lane)]
                counts[lane] += not np.isnan(value)
                moving[lane] = np.float32(np.inf) if np.isnan(value) else value
            for rank in range(k):
                for lane in range(lanes):
                    held, value = ranked[rank, lane], moving[lane]
                    ranked[rank, lane] = held if held < value else value
                    moving[lane] = held if held > value else value
            for lane in range(lanes):
                ranked[k, lane] = moving[lane]
        for lane in range(lanes):
            n, count = first + lane, counts[lane]
            if count < least:
                summary[CENTRE, n] = np.nan
                continue
            lower, upper = (count - 1) // 2, count // 2
            median = (np.float64(ranked[lower, lane]) + ranked[upper, lane]) / 2
            # The values nearest the median are neighbours in rank, so the MAD needs no second sort.
            near, far, total = np.inf, np.inf, 0.0
            for k in range(count - upper):
                below = median - ranked[k, lane]
                near = min(near, max(below, ranked[k + lower, lane] - median))
                far = min(far, max(below, ranked[k + upper, lane] - median))
                total += below + (ranked[k + upper, lane] - median)
            near = min(near, ranked[count - 1, lane] - median)
            summary[CENTRE, n] = median
            summary[SPREAD, n] = _PER_MAD * (near + far) / 2
            summary[FALLBACK, n] = _PER_MEAN_DEVIATION * total / count


@kernel
def _standardise(offsets: I64, recent: F64, kept: int, resolution: float, summary: F64, out: F32) -> None:
    for s in range(len(offsets) - 1):
        for n in range(offsets[s], offsets[s + 1]):
            now = n + kept * (s + 1)
            centre, spread = summary[CENTRE, n], summary[SPREAD, n]
            off = recent[now] - centre
            if off == 0 or np.isnan(off):
                out[n] = off
                continue
            if spread <= resolution * abs(centre):
                squares = 0.0
                for k in range(now - kept + 1, now):
                    change = recent[np.uint64(k)] - recent[np.uint64(k - 1)]
                    squares += change * change
                spread = max(summary[FALLBACK, n], np.sqrt(squares / (2 * (kept - 1))))
            out[n] = off / max(spread, resolution * max(abs(centre), abs(recent[now])))
