"""Features of a point's surroundings: how its departure has gone, and what kind of series it is in."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._compiled import F32, F64, I64, Mask, kernel
from sidecar._engine.features.records import Records, declare

_TRAIL = 32
_LIMIT = 1000.0
_AFTERMATH = 64  # points for which the shorter windows still hold what is over
_AFTER_LEAP = 8
_LOUD = 2.5  # quiet scales: a fault on most days widens the band, but not these

# The scale-free features that are read.
READS = declare(
    "seasonal.daily",
    "seasonal.quiet",
    "seasonal60.quiet",
    "step.quiet",
    "median10.daily",
    "seasonal60.typical",
    "median60.daily",
    "at_hour.daily",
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
    "hour_run.length",  # the same by this hour's own noise
    "hour_run.least",  # the least departure of that run's last three points
    "bursts.hours",  # the share of points far from their recent level
    "bursts.days",
    "repeats.now",  # the share of points equal to the one before
    "repeats.days",
    "smoothness",  # the share of steps that go the way of the one before
    "gap.steps",
    "gap.since",
    "age",
    "step_seconds",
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
    "creeping",  # 1 while the level creeps away from its trend
    "overdue",  # 1 while a regular job is overdue
    "excused",  # 1 if it is as expected, in or just after a return, a holiday, maintenance or a foreseen leap
    "raw.departure",  # features named so are in the series' unit: no model that is shared may read them
    "raw.expected",
)

MEMO = np.dtype(
    [
        ("born", "i8"),
        ("last", "i8"),
        ("since_gap", "i8"),
        ("run", "i8"),  # negative below the band
        ("hour_run", "i8"),
        ("excusable", "i8"),  # for so many more points
        ("hour_trail", "f8", 2),
        ("expected", "f8"),
        ("lift", "f8"),
        ("leeway", "f8"),
        ("onset", "f8"),
        ("peak", "f8"),
        ("heading", "f8"),  # the sign of the last step
        ("smoothness", "f8"),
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
    values: F64,
    step: int,
    residuals: Records,
    baseline: Records,
    expectation: Records,
    stalls: Records,
    scheduled: Mask,
    floor: F64,
    band: F64,
    scaled: Records,
    out: Records,
) -> None:
    """Fill `out`, of CONTEXT. Signed features are positive on the side that the point departs to."""
    for s in range(len(memos)):
        memo = memos[s]
        for n in range(offsets[s], offsets[s + 1]):
            number, time, row, own = seen[s] + n - offsets[s], times[n], out[n], residuals[n]
            if number == 0:
                memo.born, memo.last = time, time - step
            _follow_departure(memo, number, scaled[n], row)

            row["bursts.hours"], row["bursts.days"] = memo.bursts[0], memo.bursts[1]
            burst, repeat = abs(scaled[n]["seasonal60.typical"]) > 6, own.step == 0 and number > 0
            memo.bursts[0] += (burst - memo.bursts[0]) / min(number + 1, 120)
            memo.bursts[1] += (burst - memo.bursts[1]) / min(number + 1, 4000)
            memo.repeats[0] += (repeat - memo.repeats[0]) / min(number + 1, 8)
            memo.repeats[1] += (repeat - memo.repeats[1]) / min(number + 1, 4000)
            row["repeats.now"], row["repeats.days"] = memo.repeats[0], memo.repeats[1]
            heading = (own.step > 0) - 1.0 * (own.step < 0)
            if heading * memo.heading:
                memo.smoothness += ((heading == memo.heading) - memo.smoothness) / min(number + 1, 2000)
            memo.heading, row.smoothness = heading, memo.smoothness

            gap = (time - memo.last) // step - 1
            memo.since_gap = 0 if gap >= 5 else memo.since_gap + 1
            memo.last = time
            row["gap.steps"], row["gap.since"] = min(gap, 100), min(memo.since_gap, 60)
            base, side = baseline[n], row.side
            row.age, row.step_seconds, row.days = min((time - memo.born) / 86400, 8), step, base.days
            row.echo, row.near_echo, row.week_echo = base.echo, base.near_echo, base.week_echo

            x, far, near = values[n], own.seasonal, own.seasonal60
            row["seasonal.share"] = _ratio(side * far, abs(x - far), floor[n])
            row["seasonal60.share"] = _ratio(side * near, abs(x - near), floor[n])
            row["seasonal.swing"] = _ratio(side * far, base.swing, floor[n])
            row["seasonal60.swing"] = _ratio(side * near, base.swing, floor[n])
            row["seasonal.spread"] = _ratio(side * far, base.spread, floor[n])
            row.zero = x == 0

            moved, overdue = expectation[n], stalls[n]["raw.overdue"]
            width, loud = band[0 if far > 0 else 1, n], abs(scaled[n]["seasonal.quiet"]) > _LOUD
            excused = _is_excused(memo, own, base, moved, width, loud, scheduled[n])
            row.excused = excused and not (overdue or stalls[n].frozen)
            row.creeping, row.overdue = moved.creep != 0, overdue != 0
            expected = moved.expected - moved.creep + overdue
            row["raw.departure"], row["raw.expected"] = x - expected, expected


@kernel
def _is_excused(
    memo: Any, own: Any, base: Any, moved: Any, width: float, loud: bool, scheduled: bool
) -> bool:
    """When the expected value moves at once, the shorter windows see a jump that is no fault."""
    far, lift = abs(own.seasonal), base.aligned - base.plain
    leeway = max(moved.leeway, abs(lift - memo.lift))
    if scheduled or leeway > 1.5 * width:
        memo.excusable, memo.leeway = _AFTERMATH, leeway
    memo.leeway *= memo.excusable > 0
    leapt = abs(moved.expected - memo.expected) > 4 * width
    memo.excusable, memo.expected, memo.lift = (
        max(memo.excusable - 1, _AFTER_LEAP * leapt),
        moved.expected,
        lift,
    )
    if far < moved.slack:
        return True
    if memo.excusable and far <= max(1.3 * width * (not loud), min(memo.leeway / 3, abs(moved.expected) / 4)):
        return True
    burst = own.median60 - own.seasonal  # how far above its last hour it was expected: a job varies in size
    return burst > 4 * width and far < burst / 3


@kernel
def _follow_departure(memo: Any, number: int, scaled: Any, row: Any) -> None:
    seasonal, sudden = scaled["seasonal.daily"], scaled["seasonal60.quiet"]
    side = 1.0 if seasonal + sudden + scaled["median10.daily"] + scaled["median60.daily"] >= 0 else -1.0
    slot, row.side = number % _TRAIL, side
    memo.trail[0, slot], memo.trail[1, slot], memo.trail[2, slot] = sudden, scaled["step.quiet"], seasonal
    row["seasonal60.max3"], row["seasonal60.min3"] = _extremes(memo, 0, number, 3, side)
    row["seasonal60.max8"], row["seasonal60.min8"] = _extremes(memo, 0, number, 8, side)
    row["seasonal60.max30"] = _extremes(memo, 0, number, 30, side)[0]
    row["step.max3"] = _extremes(memo, 1, number, 3, side)[0]
    row["step.max8"], row["step.min8"] = _extremes(memo, 1, number, 8, side)
    row["step.max30"] = _extremes(memo, 1, number, 30, side)[0]
    row["seasonal.max3"] = _extremes(memo, 2, number, 3, side)[0]
    row["seasonal.max8"], row["seasonal.min8"] = _extremes(memo, 2, number, 8, side)
    row["seasonal.max30"] = _extremes(memo, 2, number, 30, side)[0]
    row["seasonal60.before1"] = side * memo.trail[0, (number - 1) % _TRAIL]
    row["seasonal60.before2"] = side * memo.trail[0, (number - 2) % _TRAIL]

    _follow_run(memo, seasonal, sudden)
    row["run.length"], row["run.onset"], row["run.peak"] = min(abs(memo.run), 500), memo.onset, memo.peak
    at_hour = scaled["at_hour.daily"]
    lasts = memo.hour_run * at_hour > 0 and abs(at_hour) >= 0.5
    memo.hour_run = (memo.hour_run if lasts else 0) + int(np.sign(at_hour)) * (lasts or abs(at_hour) >= 1)
    row["hour_run.length"] = min(abs(memo.hour_run), 500)
    row["hour_run.least"] = min(side * at_hour, side * memo.hour_trail[0], side * memo.hour_trail[1])
    memo.hour_trail[0], memo.hour_trail[1] = at_hour, memo.hour_trail[0]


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
