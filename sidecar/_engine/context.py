"""Features of a point's surroundings: how its departure has gone, and what kind of series it is in."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._compiled import F32, F64, I64, kernel

_TRAIL = 32
_LIMIT = 1000.0

# The scale-free features that are read, in this order.
READS = (
    "seasonal.daily",
    "seasonal60.quiet",
    "step.quiet",
    "median10.daily",
    "seasonal60.typical",
    "median60.daily",
)

NAMES = (
    "side",  # 1 if the point departs upward, else -1
    *(
        f"{name}.{view}"
        for name in ("seasonal60", "step", "seasonal")
        for view in ("max3", "max8", "min8", "max30")
    ),
    "seasonal60.min3",
    "seasonal60.before1",
    "seasonal60.before2",
    "run.length",  # points for which the series has been outside its band on this side
    "run.onset",  # the sharpest departure in that run
    "run.peak",
    "bursts.hours",  # the share of points far from their recent level
    "bursts.days",
    "repeats.now",  # the share of points equal to the one before
    "repeats.days",
    "gap.steps",
    "gap.since",
    "age",
    "days",
    "echo",
    "near_echo",
    "week_echo",
    "seasonal.share",  # of the expected value
    "seasonal60.share",
    "seasonal.swing",  # of the daily swing
    "seasonal60.swing",
    "seasonal.spread",  # of the spread of earlier days
    "zero",
)

MEMO = np.dtype(
    [
        ("born", "i8"),
        ("last", "i8"),
        ("since_gap", "i8"),
        ("run", "i8"),  # negative below the band
        ("onset", "f8"),
        ("peak", "f8"),
        ("bursts", "f8", 2),
        ("repeats", "f8", 2),
        ("trail", "f4", (3, _TRAIL)),
    ]
)


def new_state(count: int) -> dict[str, NDArray[Any]]:
    return {"context": np.zeros(count, MEMO)}


@kernel
def advance(
    memos: Any,
    seen: I64,
    offsets: I64,
    times: I64,
    step: int,
    values: F64,
    residuals: F32,
    baseline: F64,
    floor: F64,
    scaled: F32,
    reads: I64,
    out: F32,
) -> None:
    """Fill `out` ([NAMES, N]). Signed features are positive on the side that the point departs to."""
    for s in range(len(memos)):
        memo = memos[s]
        for n in range(offsets[s], offsets[s + 1]):
            number, time = seen[s] + n - offsets[s], times[n]
            if number == 0:
                memo.born, memo.last = time, time - step
            seasonal, sudden = scaled[reads[0], n], scaled[reads[1], n]
            side = 1.0 if seasonal + sudden + scaled[reads[3], n] + scaled[reads[5], n] >= 0 else -1.0
            out[0, n] = side

            slot = number % _TRAIL
            memo.trail[0, slot], memo.trail[1, slot], memo.trail[2, slot] = (
                sudden,
                scaled[reads[2], n],
                seasonal,
            )
            for row in range(3):
                high, low = -np.inf, np.inf
                for back in range(30):
                    value = side * memo.trail[row, (number - back) & (_TRAIL - 1)]
                    high, low = max(high, value), min(low, value)
                    if back == 2:
                        out[1 + 4 * row, n] = high
                        if row == 0:
                            out[13, n] = low
                    elif back == 7:
                        out[2 + 4 * row, n], out[3 + 4 * row, n] = high, low
                out[4 + 4 * row, n] = high
            out[14, n] = side * memo.trail[0, (number - 1) % _TRAIL]
            out[15, n] = side * memo.trail[0, (number - 2) % _TRAIL]

            _follow_run(memo, seasonal, sudden)
            out[16, n], out[17, n], out[18, n] = min(abs(memo.run), 500), memo.onset, memo.peak

            out[19, n], out[20, n] = memo.bursts[0], memo.bursts[1]
            burst, repeat = abs(scaled[reads[4], n]) > 6, residuals[0, n] == 0 and number > 0
            memo.bursts[0] += (burst - memo.bursts[0]) / min(number + 1, 120)
            memo.bursts[1] += (burst - memo.bursts[1]) / min(number + 1, 4000)
            memo.repeats[0] += (repeat - memo.repeats[0]) / min(number + 1, 8)
            memo.repeats[1] += (repeat - memo.repeats[1]) / min(number + 1, 4000)
            out[21, n], out[22, n] = memo.repeats[0], memo.repeats[1]

            gap = (time - memo.last) // step - 1
            memo.since_gap = 0 if gap >= 5 else memo.since_gap + 1
            memo.last = time
            out[23, n], out[24, n] = min(gap, 100), min(memo.since_gap, 60)
            out[25, n] = min((time - memo.born) / 86400, 8)
            for j in range(4):
                out[26 + j, n] = baseline[7 + j, n]

            x, far, near = values[n], residuals[5, n], residuals[7, n]
            out[30, n] = _ratio(side * far, abs(x - far), floor[n])
            out[31, n] = _ratio(side * near, abs(x - near), floor[n])
            out[32, n] = _ratio(side * far, baseline[4, n], floor[n])
            out[33, n] = _ratio(side * near, baseline[4, n], floor[n])
            out[34, n] = _ratio(side * far, baseline[11, n], floor[n])
            out[35, n] = x == 0


@kernel
def _follow_run(memo: Any, seasonal: float, sudden: float) -> None:
    side = 1 if seasonal > 0 else -1
    if memo.run * side <= 0 or abs(seasonal) < 0.5:
        memo.run, memo.onset, memo.peak = 0, 0.0, 0.0
    if memo.run or abs(seasonal) >= 1:
        memo.run += side
        memo.onset, memo.peak = max(memo.onset, side * sudden), max(memo.peak, abs(seasonal))


@kernel
def _ratio(value: float, size: float, floor: float) -> float:
    ratio = value / max(size, floor)
    return min(max(ratio, -_LIMIT), _LIMIT) if ratio == ratio else 0.0


@kernel
def orient(columns: F32, side: F32) -> None:
    """Turn signed features so that a drop and a rise look alike to the model."""
    for row in range(columns.shape[0]):
        for n in range(columns.shape[1]):
            columns[row, n] *= side[n]
