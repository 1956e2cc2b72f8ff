"""Features of a point's surroundings: how its departure has gone so far, and what kind of series it is in."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._engine.features.records import Records, declare
from sidecar._kernels.compiled import F32, F64, I64, kernel

_DAY = 86400
_SOME, _MANY, _TRAIL = 8, 30, 32  # points that are looked back over, and kept: a power of two
_LIMIT = 1000.0
_NOW, _DAYS = 8, 4000  # points that each running share remembers
_GAP, _SINCE_GAP = 5, 60  # missing points that make a gap, and the points for which one is remembered
_GROWN_UP = 8  # days, by which a series has seen each day of the week
_RUN_ENDS = 0.5  # a run ends within this share of the daily scale
_LONGEST_RUN = 500  # points

# The scaled residuals that this stage reads, in the order of their rows.
READS = (
    "seasonal.daily",
    "seasonal60.quiet",
    "step.quiet",
    "median10.daily",
    "median60.daily",
    "at_hour.daily",
)
_SEASONAL, _SUDDEN, _STEP, _MEDIAN10, _MEDIAN60, _AT_HOUR = range(len(READS))

CONTEXT = declare(
    "side",  # 1 if the point departs upward, else -1
    "seasonal60.max30",  # the greatest of the last 30 points
    "seasonal60.min8",
    "step.max30",
    "step.min8",
    "run.length",  # points for which the series has been outside its band on this side
    "run.onset",  # the sharpest departure in that run
    "run.peak",
    "hour_run.least",  # the least departure of the last three points, against this hour's own noise
    "repeats.now",  # the share of points equal to the one before
    "repeats.days",
    "gap.since",
    "age",  # in days
    "step_seconds",
    "days",  # these five are explained in `seasonal.BASELINE`
    "echo",
    "near_echo",
    "week_echo",
    "first_weekend",
    "seasonal.share",  # of the expected value
    "seasonal60.share",
    "seasonal.swing",  # of the daily swing
    "seasonal60.swing",
    "creeping",  # 1 while the level creeps away from its trend
    "overdue",  # 1 while a regular job is overdue
    "raw.departure",  # features named so are in the series' unit: no model that is shared may read them
    "raw.expected",
)

MEMO = np.dtype(
    [
        ("born", "i8"),
        ("last", "i8"),
        ("since_gap", "i8"),
        ("run", "i8"),  # negative below the band
        ("hour_trail", "f8", 2),
        ("onset", "f8"),
        ("peak", "f8"),
        ("repeats", "f8", 2),
        ("trail", "f4", (2, _TRAIL)),  # of `seasonal60` and of `step`
    ],
    align=True,
)


def new_state(count: int) -> dict[str, NDArray[Any]]:
    return {"context": np.zeros(count, MEMO)}


@kernel
def advance(
    memos: Any,
    seen: I64,
    offsets: I64,
    times: I64,
    values: F64,
    step: int,
    residuals: Records,
    baseline: Records,
    expectation: Records,
    stalls: Records,
    floor: F64,
    scaled: F32,
    out: Records,
) -> None:
    """Fill `out`, of CONTEXT. `scaled` is [READS, N]. Signed features are positive on the point's side."""
    for s in range(len(memos)):
        memo = memos[s]
        for n in range(offsets[s], offsets[s + 1]):
            number, time, row, own = seen[s] + n - offsets[s], times[n], out[n], residuals[n]
            if number == 0:
                memo.born, memo.last = time, time - step
            _follow_departure(memo, number, scaled, n, row)
            _follow_repeats(memo, number, own.step, row)

            memo.since_gap = 0 if time - memo.last > _GAP * step else memo.since_gap + 1
            memo.last, row["gap.since"] = time, min(memo.since_gap, _SINCE_GAP)
            base, side = baseline[n], row.side
            row.age, row.step_seconds, row.days = min((time - memo.born) / _DAY, _GROWN_UP), step, base.days
            row.echo, row.near_echo, row.week_echo = base.echo, base.near_echo, base.week_echo
            row.first_weekend = base.first_weekend

            x, far, near = values[n], own.seasonal, own.seasonal60
            row["seasonal.share"] = _ratio(side * far, abs(x - far), floor[n])
            row["seasonal60.share"] = _ratio(side * near, abs(x - near), floor[n])
            row["seasonal.swing"] = _ratio(side * far, base.swing, floor[n])
            row["seasonal60.swing"] = _ratio(side * near, base.swing, floor[n])

            moved, overdue = expectation[n], stalls[n]["raw.overdue"]
            row.creeping, row.overdue = moved.creep != 0, overdue != 0
            expected = moved.expected - moved.creep + overdue
            row["raw.departure"], row["raw.expected"] = x - expected, expected


@kernel
def _follow_repeats(memo: Any, number: int, step: float, row: Any) -> None:
    repeat, count = step == 0 and number > 0, number + 1
    memo.repeats[0] += (repeat - memo.repeats[0]) / min(count, _NOW)
    memo.repeats[1] += (repeat - memo.repeats[1]) / min(count, _DAYS)
    row["repeats.now"], row["repeats.days"] = memo.repeats[0], memo.repeats[1]


@kernel
def _follow_departure(memo: Any, number: int, scaled: F32, n: int, row: Any) -> None:
    seasonal, sudden, at_hour = scaled[_SEASONAL, n], scaled[_SUDDEN, n], scaled[_AT_HOUR, n]
    side = 1.0 if seasonal + sudden + scaled[_MEDIAN10, n] + scaled[_MEDIAN60, n] >= 0 else -1.0
    slot, row.side = number % _TRAIL, side
    memo.trail[0, slot], memo.trail[1, slot] = sudden, scaled[_STEP, n]
    row["seasonal60.max30"] = _greatest(memo, 0, number, _MANY, side)
    row["seasonal60.min8"] = -_greatest(memo, 0, number, _SOME, -side)
    row["step.max30"] = _greatest(memo, 1, number, _MANY, side)
    row["step.min8"] = -_greatest(memo, 1, number, _SOME, -side)
    row["hour_run.least"] = min(side * at_hour, side * memo.hour_trail[0], side * memo.hour_trail[1])
    memo.hour_trail[0], memo.hour_trail[1] = at_hour, memo.hour_trail[0]

    run_side = 1 if seasonal > 0 else -1
    if memo.run * run_side <= 0 or abs(seasonal) < _RUN_ENDS:
        memo.run, memo.onset, memo.peak = 0, 0.0, 0.0
    if memo.run or abs(seasonal) >= 1:
        memo.run += run_side
        memo.onset, memo.peak = max(memo.onset, run_side * sudden), max(memo.peak, abs(seasonal))
    row["run.length"], row["run.onset"], row["run.peak"] = (
        min(abs(memo.run), _LONGEST_RUN),
        memo.onset,
        memo.peak,
    )


@kernel
def _greatest(memo: Any, row: int, number: int, count: int, side: float) -> float:
    high, sign = np.float32(-np.inf), np.float32(side)
    for back in range(count):
        value = sign * memo.trail[row, np.uint64((number - back) & (_TRAIL - 1))]
        high = value if value > high else high
    return float(high)


@kernel
def _ratio(value: float, size: float, floor: float) -> float:
    ratio = value / max(size, floor)
    return min(max(ratio, -_LIMIT), _LIMIT) if ratio == ratio else 0.0


@kernel
def orient(columns: F32, unsigned: NDArray[np.bool_], side: F32) -> None:
    """Turn signed features so that a drop and a rise look alike to the model."""
    for row in range(columns.shape[0]):
        if not unsigned[row]:
            for n in range(columns.shape[1]):
                columns[row, n] *= side[n]
