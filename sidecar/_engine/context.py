"""Features of a point's surroundings: how its departure has gone, and what kind of series it is in."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._compiled import F32, F64, I64, kernel
from sidecar._engine.records import Records, declare

_TRAIL = 32
_LIMIT = 1000.0

# The scale-free features that are read.
READS = declare(
    "seasonal.daily",
    "seasonal60.quiet",
    "step.quiet",
    "median10.daily",
    "seasonal60.typical",
    "median60.daily",
)

CONTEXT = declare(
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
    "raw.departure",  # these two are in the series' unit, so no model that is shared may read them
    "raw.expected",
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
    residuals: Records,
    baseline: Records,
    floor: F64,
    scaled: Records,
    out: Records,
) -> None:
    """Fill `out`, of CONTEXT. Signed features are positive on the side that the point departs to."""
    for s in range(len(memos)):
        memo = memos[s]
        for n in range(offsets[s], offsets[s + 1]):
            number, time = seen[s] + n - offsets[s], times[n]
            if number == 0:
                memo.born, memo.last = time, time - step
            seasonal, sudden = scaled[n]["seasonal.daily"], scaled[n]["seasonal60.quiet"]
            side = (
                1.0
                if seasonal + sudden + scaled[n]["median10.daily"] + scaled[n]["median60.daily"] >= 0
                else -1.0
            )
            out[n]["side"] = side

            slot = number % _TRAIL
            memo.trail[0, slot], memo.trail[1, slot], memo.trail[2, slot] = (
                sudden,
                scaled[n]["step.quiet"],
                seasonal,
            )
            o = out[n]
            o["seasonal60.max3"], o["seasonal60.min3"] = _extremes(memo, 0, number, 3, side)
            o["seasonal60.max8"], o["seasonal60.min8"] = _extremes(memo, 0, number, 8, side)
            o["seasonal60.max30"] = _extremes(memo, 0, number, 30, side)[0]
            o["step.max3"] = _extremes(memo, 1, number, 3, side)[0]
            o["step.max8"], o["step.min8"] = _extremes(memo, 1, number, 8, side)
            o["step.max30"] = _extremes(memo, 1, number, 30, side)[0]
            o["seasonal.max3"] = _extremes(memo, 2, number, 3, side)[0]
            o["seasonal.max8"], o["seasonal.min8"] = _extremes(memo, 2, number, 8, side)
            o["seasonal.max30"] = _extremes(memo, 2, number, 30, side)[0]
            out[n]["seasonal60.before1"] = side * memo.trail[0, (number - 1) % _TRAIL]
            out[n]["seasonal60.before2"] = side * memo.trail[0, (number - 2) % _TRAIL]

            _follow_run(memo, seasonal, sudden)
            out[n]["run.length"], out[n]["run.onset"], out[n]["run.peak"] = (
                min(abs(memo.run), 500),
                memo.onset,
                memo.peak,
            )

            out[n]["bursts.hours"], out[n]["bursts.days"] = memo.bursts[0], memo.bursts[1]
            burst, repeat = abs(scaled[n]["seasonal60.typical"]) > 6, residuals[n]["step"] == 0 and number > 0
            memo.bursts[0] += (burst - memo.bursts[0]) / min(number + 1, 120)
            memo.bursts[1] += (burst - memo.bursts[1]) / min(number + 1, 4000)
            memo.repeats[0] += (repeat - memo.repeats[0]) / min(number + 1, 8)
            memo.repeats[1] += (repeat - memo.repeats[1]) / min(number + 1, 4000)
            out[n]["repeats.now"], out[n]["repeats.days"] = memo.repeats[0], memo.repeats[1]

            gap = (time - memo.last) // step - 1
            memo.since_gap = 0 if gap >= 5 else memo.since_gap + 1
            memo.last = time
            out[n]["gap.steps"], out[n]["gap.since"] = min(gap, 100), min(memo.since_gap, 60)
            out[n]["age"] = min((time - memo.born) / 86400, 8)
            o["days"], o["echo"] = baseline[n]["days"], baseline[n]["echo"]
            o["near_echo"], o["week_echo"] = baseline[n]["near_echo"], baseline[n]["week_echo"]

            x, far, near = values[n], residuals[n]["seasonal"], residuals[n]["seasonal60"]
            out[n]["seasonal.share"] = _ratio(side * far, abs(x - far), floor[n])
            out[n]["seasonal60.share"] = _ratio(side * near, abs(x - near), floor[n])
            out[n]["seasonal.swing"] = _ratio(side * far, baseline[n]["swing"], floor[n])
            out[n]["seasonal60.swing"] = _ratio(side * near, baseline[n]["swing"], floor[n])
            out[n]["seasonal.spread"] = _ratio(side * far, baseline[n]["spread"], floor[n])
            out[n]["zero"] = x == 0
            o["raw.departure"], o["raw.expected"] = far, x - far


@kernel
def _extremes(memo: Any, row: int, number: int, count: int, side: float) -> tuple[float, float]:
    high, low = -np.inf, np.inf
    for back in range(count):
        value = side * memo.trail[row, (number - back) & (_TRAIL - 1)]
        high, low = max(high, value), min(low, value)
    return high, low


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
