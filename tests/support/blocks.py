"""Feeds arrays to a detector without the engine, in UTC."""

import numpy as np

from sidecar._detectors.base import RECENT, Block

DAY = 86400
START = 20_000 * DAY


def block_of(values, step, days, first=0, last=None):
    """The columns `first` to `last` of `values` ([S, T], NaN where absent), and where its points lie."""
    series, at = np.nonzero(np.isfinite(values[:, first:last]))
    at += first
    recent, seen = [], np.isfinite(values[:, :first]).sum(axis=1)
    for row, before in zip(values[:, :last], seen, strict=True):
        points = row[np.isfinite(row)]
        recent.append(np.r_[np.full(RECENT, points[0] if len(points) else 0), points][before:])
    back = at - np.arange(1, days + 1)[:, None] * (DAY // step)
    earlier = np.where(back >= 0, values[series, np.maximum(back, 0)], np.nan).astype(np.float32)
    offsets = np.searchsorted(series, np.arange(len(values) + 1))
    times = START + at * step
    points = values[series, at].astype(float)
    return (
        Block(offsets, points, np.concatenate(recent, dtype=float), seen, times, times % DAY, earlier),
        series,
        at,
    )


def outputs(detector, values, cuts=()):
    """[configurations, T] for one series or [configurations, S, T] for several, fed in pieces."""
    grid = np.atleast_2d(values).astype(np.float32)
    state = detector.new_state(len(grid))
    result = np.full((len(detector.configurations), *grid.shape), np.nan, np.float32)
    for first, last in zip((0, *cuts), (*cuts, grid.shape[1]), strict=True):
        block, series, at = block_of(grid, detector.step, detector.days, first, last)
        out = np.full((len(result), len(at)), np.inf, np.float32)
        detector.run(block, state, out)
        result[:, series, at] = out
        state = tuple(part.copy() for part in state)  # as a snapshot and a restart would
    return result if np.ndim(values) == 2 else result[:, 0]


def seasonal(days, step, seed=0):
    """A daily wave around 100, with noise of deviation 1."""
    times = np.arange(0, int(days * DAY), step)
    noise = np.random.default_rng(seed).normal(size=len(times))
    return (100 + 30 * np.sin(2 * np.pi * times / DAY) + noise).astype(np.float32)
