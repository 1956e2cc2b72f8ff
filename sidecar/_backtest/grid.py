"""Puts rows at any times on the regular grid that the engine needs."""

from dataclasses import dataclass

import numpy as np

from sidecar._domain.errors import SidecarError
from sidecar._domain.settings import DAY, HISTORY, HOUR
from sidecar._domain.track import Track
from sidecar._kernels.compiled import F64, I64

MAX_STEPS = 10_000_000  # in one series, gaps included
MAX_STRETCHES = 500

_STEPS = [step for step in range(HOUR, 4, -1) if DAY % step == 0]
_USUAL_STEPS = np.array([5, 10, 15, 20, 30, 60, 120, 180, 300, 600, 900, 1200, 1800, 3600])
_PHASE_ROWS = 100


@dataclass(frozen=True, eq=False)
class Grid:
    """A series as tracks. A new one starts after a gap so long that the sidecar would have forgotten it."""

    tracks: list[Track]
    cells: I64  # each row's place among the tracks' points, laid end to end
    times: I64  # each row's time on the grid


def find_step(times: F64) -> int:
    """The longest step that divides nearly all intervals, or else a usual one near the shorter ones."""
    intervals, counts = np.unique(np.round(np.diff(times), 3), return_counts=True)
    if not len(intervals):
        return 60
    shares = counts / counts.sum()
    for step in _STEPS:
        if step <= intervals[-1] and shares[intervals % step == 0].sum() >= 0.9:
            return step
    short = max(intervals[np.searchsorted(shares.cumsum(), 0.25)], 1)
    return int(_USUAL_STEPS[np.abs(np.log(_USUAL_STEPS / short)).argmin()])


def on_grid(key: str, times: F64, values: F64, step: int) -> Grid:
    """Each row goes to its nearest step. If several share one, the first with a value gives it."""
    ticks = np.floor((times - _phase(times, step)) / step + 0.5).astype(np.int64)
    moves = np.diff(ticks, prepend=ticks[0])
    breaks = np.flatnonzero(moves * step > HISTORY)
    moves[breaks] = 1
    cells = np.cumsum(moves)
    if cells[-1] >= MAX_STEPS or len(breaks) >= MAX_STRETCHES:
        raise SidecarError(
            f"its times cover more than {MAX_STEPS:,} steps of {step}s, or have more than {MAX_STRETCHES} "
            "gaps of five weeks; check the time column, or cut the file shorter"
        )
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[np.diff(cells[rows], prepend=-1) > 0]
    points = np.full(cells[-1] + 1, np.nan, np.float32)
    with np.errstate(over="ignore"):  # the engine takes infinity as a gap
        points[cells[rows]] = values[rows]
    pieces = zip(ticks[[0, *breaks]].tolist(), np.split(points, cells[breaks]), strict=True)
    return Grid([Track(key, tick * step, step, piece) for tick, piece in pieces], cells, ticks * step)


def _phase(times: F64, step: int) -> float:
    """Where in the step the first rows fall, so that jitter does not scatter them over two steps."""
    turns = np.exp(2j * np.pi * (times[:_PHASE_ROWS] % step) / step)
    return float(np.angle(turns.sum()) * step / (2 * np.pi))
