"""Additive Holt-Winters with a daily season, in a form that cannot diverge.

The textbook form learns the season from the level's residual, and the level from the season's residual. With
a season of 1,440 points, that feedback diverges for many of the paper's parameters. Here the season is learnt
from the values alone, and Holt's damped smoothing runs on the remainder. Both stages are always stable.

The season has 96 bins a day, and configurations with the same gamma share it. So all 64 configurations keep
2,600 bytes a series, where full seasons at a 1m step would take 360 KiB.
"""

from typing import Any

import numpy as np

from sidecar._detectors.base import Block, Detector, State
from sidecar._kernels.compiled import F32, F64, I64, kernel

DAMPING = 0.9
BINS = 96  # the season's bins in a day; a long step has fewer
_DAY = 86400
_RATES = (0.2, 0.4, 0.6, 0.8)

# The bin that is filling, and the mean of the one before it (NaN if that was empty).
_FILLING = np.dtype([("time", "i8"), ("bin", "i8"), ("count", "i8"), ("total", "f8"), ("before", "f8")])


class HoltWinters(Detector):
    """The value minus its one-step forecast, for (alpha, beta, gamma). NaN at a series' first point.

    The season is kept as the rise from each bin's mean to the next, smoothed over days by gamma.
    """

    family = "holt_winters"
    grid = tuple((alpha, beta, gamma) for alpha in _RATES for beta in _RATES for gamma in _RATES)

    def new_state(self, count: int) -> State:
        gammas = {gamma for _, _, gamma in self.configurations}
        rises = np.zeros((count, len(gammas), min(BINS, _DAY // self.step)), np.float32)
        levels = np.full((count, len(self.configurations)), np.nan)
        return np.zeros(count, _FILLING), rises, levels, np.zeros_like(levels)

    def run(self, block: Block, state: State, out: F32) -> None:
        filling, rises, levels, trends = state
        alphas, betas, each_gamma = np.array(self.configurations, float).reshape(-1, 3).T.copy()
        gammas, season_of = np.unique(each_gamma, return_inverse=True)
        moves = np.zeros((len(gammas), len(block.values)))
        clock = block.times, block.day_seconds, self.step
        _season(block.offsets, block.values, *clock, gammas, filling, rises, moves)
        _holt(block.offsets, block.values, moves, season_of, alphas, betas, levels, trends, out)


@kernel
def _season(
    offsets: I64,
    values: F64,
    times: I64,
    day_seconds: I64,
    step: int,
    gammas: F64,
    filling: Any,
    rises: F32,
    moves: F64,
) -> None:
    """Fill `moves` with each season's change since the series' last point, and update the seasons."""
    bins = rises.shape[2]
    width = _DAY / bins
    for s in range(len(filling)):
        memo = filling[s]
        for n in range(offsets[s], offsets[s + 1]):
            elapsed = times[n] - memo.time if memo.count else 0
            # Counted in bins, so that rises[i] is spread from i - 1 to i.
            end = (day_seconds[n] - (width - step) / 2) / width
            start = end - elapsed % _DAY / width
            for i in range(int(np.floor(start)) + 1, int(np.ceil(end)) + 1):
                share = min(end, i) - max(start, i - 1)
                for g in range(len(gammas)):
                    moves[g, n] += share * rises[s, g, i - bins if i >= bins else i]
            now = day_seconds[n] * bins // _DAY
            if memo.count == 0 or now != memo.bin or elapsed > width:
                mean = memo.total / memo.count
                if not np.isnan(mean - memo.before):
                    for g in range(len(gammas)):
                        rises[s, g, memo.bin] += gammas[g] * (mean - memo.before - rises[s, g, memo.bin])
                follows = now == (memo.bin + 1) % bins and elapsed < 2 * width
                memo.before = mean if follows else np.nan
                memo.bin, memo.count, memo.total = now, 0, 0.0
            memo.time = times[n]
            memo.count += 1
            memo.total += values[n]


@kernel
def _holt(
    offsets: I64,
    values: F64,
    moves: F64,
    season_of: I64,
    alphas: F64,
    betas: F64,
    levels: F64,
    trends: F64,
    out: F32,
) -> None:
    """Holt's damped smoothing. Each level includes the season, whose changes come from `moves`."""
    for s in range(len(levels)):
        for c in range(len(alphas)):
            level, trend = levels[s, c], trends[s, c]
            for n in range(offsets[s], offsets[s + 1]):
                forecast = level + DAMPING * trend + moves[season_of[c], n]
                error = values[n] - forecast
                out[c, n] = error
                if np.isnan(level):
                    level = values[n]
                else:
                    level = forecast + alphas[c] * error
                    trend = DAMPING * trend + alphas[c] * betas[c] * error
            levels[s, c], trends[s, c] = level, trend
