"""Singular value decomposition of the last points.

The rank-one reconstruction needs only the projection v v' onto the first right singular vector v. That
vector is the first eigenvector of the small Gram matrix, so a high power of the Gram matrix, divided by its
trace, approaches v v'. Six squarings give the 64th power. The method needs no state, no starting vector and
no branch, so the compiler can vectorise it across points.
"""

import numpy as np

from sidecar._detectors.base import RECENT, Block, Detector, State
from sidecar._kernels.compiled import F32, F64, I64, kernel

_SQUARINGS = 6
_LANES = 64
_ROUNDING = 1e-12  # a residual below this share of the value is only rounding error


class Svd(Detector):
    """The value minus its rank-one reconstruction. NaN until the matrix is full.

    The matrix holds the last `rows + columns - 1` points, each row one point later than the last.
    """

    family = "svd"
    grid = tuple((rows, columns) for rows in (10, 20, 30, 40, 50) for columns in (3, 5, 7))

    def run(self, block: Block, state: State, out: F32) -> None:
        shapes = np.array(self.configurations, np.int64).reshape(-1, 2)
        lengths = shapes.sum(axis=1) - 1
        sizes, points = np.diff(block.offsets), np.arange(len(block.values))
        places = points + np.repeat(RECENT * np.arange(1, len(sizes) + 1), sizes)
        _residuals(block.recent, places, shapes, int(lengths.max()), int(shapes[:, 1].max()), out)
        if (block.seen < lengths.max()).any():
            earlier = points + np.repeat(block.seen - block.offsets[:-1], sizes)
            out[earlier < lengths[:, None] - 1] = np.nan


@kernel
def _residuals(recent: F64, places: I64, shapes: I64, longest: int, widest: int, out: F32) -> None:
    window = np.zeros((longest, _LANES))  # newest first
    power, spare = np.empty((widest, widest, _LANES)), np.empty((widest, widest, _LANES))
    for first in range(0, len(places), _LANES):
        lanes = min(_LANES, len(places) - first)
        for lane in range(lanes):
            for age in range(longest):
                window[age, lane] = recent[np.uint64(places[first + lane] - age)]
        for c in range(len(shapes)):
            rows, columns = shapes[c, 0], shapes[c, 1]
            _gram(window, rows, columns, power)
            for _ in range(_SQUARINGS):
                _square(power, columns, spare)
                power, spare = spare, power
            for lane in range(lanes):
                fitted, trace = 0.0, 0.0
                for j in range(columns):
                    fitted += power[0, j, lane] * window[j, lane]
                    trace += power[j, j, lane]
                residual = window[0, lane] - fitted / trace if trace > 0 else 0.0
                out[c, first + lane] = residual if abs(residual) > _ROUNDING * abs(window[0, lane]) else 0.0


@kernel
def _gram(window: F64, rows: int, columns: int, gram: F64) -> None:
    """The Gram matrix's upper triangle, scaled to a trace of 1 so that its powers stay in range."""
    for lag in range(columns):
        for lane in range(_LANES):
            gram[0, lag, lane] = 0.0
        for row in range(rows):
            for lane in range(_LANES):
                gram[0, lag, lane] += window[row, lane] * window[row + lag, lane]
    for i in range(columns - 1):  # each entry is the one before it on its diagonal, slid by a point
        for j in range(i, columns - 1):
            for lane in range(_LANES):
                slide = window[rows + i, lane] * window[rows + j, lane] - window[i, lane] * window[j, lane]
                gram[i + 1, j + 1, lane] = gram[i, j, lane] + slide
    scale = np.zeros(_LANES)
    for i in range(columns):
        for lane in range(_LANES):
            scale[lane] += gram[i, i, lane]
    for lane in range(_LANES):
        scale[lane] = 1 / scale[lane] if scale[lane] > 0 else 0.0
    for i in range(columns):
        for j in range(i, columns):
            for lane in range(_LANES):
                gram[i, j, lane] *= scale[lane]


@kernel
def _square(matrix: F64, size: int, out: F64) -> None:
    """Square a symmetric matrix, given and returned as its upper triangle."""
    for i in range(size):
        for j in range(i, size):
            for lane in range(_LANES):
                out[i, j, lane] = matrix[0, i, lane] * matrix[0, j, lane]
            for k in range(1, size):
                a, b, c, d = min(k, i), max(k, i), min(k, j), max(k, j)
                for lane in range(_LANES):
                    out[i, j, lane] += matrix[a, b, lane] * matrix[c, d, lane]
