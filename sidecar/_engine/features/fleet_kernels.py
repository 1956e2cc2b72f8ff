"""Atlas (Goldberg and Shan, sections 3 and 4) as compiled kernels. Time is counted in steps, "ticks".

Each series keeps a ring of its recent points and the running sums of a line through them. Each group
keeps the history of its quantile, and the state of the event that it is in.
"""

from typing import NamedTuple

import numpy as np

from sidecar._kernels.compiled import F32, F64, I64, Mask, kernel

# A series' state. Sums are over (tick - ORIGIN, value - BASE), which keeps them small.
N, SX, SXX, SY, SXY, ORIGIN, BASE, SCALE, LEVEL, SLOPE = range(10)
OLD_LEVEL, OLD_SLOPE, OLD_SCALE, JUMP = range(10, 14)  # the line before the event, and a driver's leap
SERIES_WIDTH = 14

# A group's state. A disturbance is any leap of the quantile; an alarm is one that is no daily habit.
COUNT, MEAN, VARIANCE, LAST, SLOT, HABIT = range(6)
DISTURBED, ANCHORED, BEGAN, CALM_AT, ALARMED, FLAG_UNTIL = range(6, 12)
GROUP_WIDTH = 12
NEVER = -1e15

# A point's context: the fleet's surprise, what was done to the rings, and the quantiles in RANKS.
SURPRISE, UPKEEP, SKETCH = range(3)
RANKS = (0.5, 0.75, 0.9, 0.97, 1.0)
CONTEXT_WIDTH = SKETCH + len(RANKS)
NO_REFIT = -1  # otherwise UPKEEP is the number of points to forget before a refit

SLOT_SECONDS = 900
SLOTS_A_DAY = 86400 // SLOT_SECONDS
SLOTS = 14 * SLOTS_A_DAY + 4

_REFITS_A_WINDOW = 6
_WARM_UP = 30  # quantiles seen before the first test
_HOLD_SHARE = 0.6  # of the level that raises the flag
_DAILY_MARGIN = 1.5  # how many times a habit's rise it takes to flag
_TAIL_MARGIN = 2.0
_CLIP = 4.0  # standard deviations: the most that one point teaches the history
_RESOLUTION = 1.2e-7  # of float32


class Rules(NamedTuple):
    min_series: int
    quantile: float
    noise_level: float  # the quantile of a fleet of plain Gaussian noise
    noise_spread: float  # its standard deviation, times the root of the fleet's size
    memory: int  # ticks over which the quantile's mean and variance are taken
    hold: int  # ticks
    wait: int  # ticks: the duration filter


@kernel
def _select(work: F64, count: int, middle: int) -> float:
    """Hoare's selection: move the first `count` values until the one at `middle` is where sorting puts it."""
    low, high = 0, count - 1
    while low < high:
        pivot, i, j = work[middle], low, high
        while i <= j:
            while work[i] < pivot:
                i += 1
            while work[j] > pivot:
                j -= 1
            if i <= j:
                work[i], work[j] = work[j], work[i]
                i, j = i + 1, j - 1
        if j < middle:
            low = i
        if middle < i:
            high = j
    return work[middle]


@kernel
def _median(work: F64, count: int) -> float:
    upper = _select(work, count, count // 2)
    return upper if count % 2 else (upper + _select(work, count // 2, count // 2 - 1)) / 2


@kernel
def _refit(rings: F32, lines: F64, rows: I64, tick: int, forget: int) -> None:
    """Forget the latest points, then take the sums afresh, and the median distance from the line."""
    window = rings.shape[1]
    xs, ys = np.empty(window), np.empty(window)
    for row in rows:
        n, slot = 0, tick % window
        for age in range(window, 0, -1):
            if age <= forget:
                rings[row, slot] = np.nan
            elif not np.isnan(rings[row, slot]):
                xs[n], ys[n] = -age, rings[row, slot]
                n += 1
            slot = slot + 1 if slot + 1 < window else 0
        base = ys[n - 1] if n else 0.0
        sx = sxx = sy = sxy = 0.0
        for i in range(n):
            ys[i] -= base
            sx, sxx, sy, sxy = sx + xs[i], sxx + xs[i] ** 2, sy + ys[i], sxy + xs[i] * ys[i]
        lines[row, N], lines[row, SX], lines[row, SXX] = n, sx, sxx
        lines[row, SY], lines[row, SXY], lines[row, ORIGIN], lines[row, BASE] = sy, sxy, tick, base
        if n < _least_points(window):
            continue
        slope = (n * sxy - sx * sy) / (n * sxx - sx * sx)
        level = (sy - slope * sx) / n
        moves, moved = 0, 0.0
        for i in range(n):
            if i + 1 < n and ys[i + 1] != ys[i]:
                moves, moved = moves + 1, moved + abs(ys[i + 1] - ys[i] - slope)
            ys[i] = abs(ys[i] - level - slope * xs[i])
        if moves:  # a series that has fallen still keeps its last scale
            # A sparse count lies on its line most of the time: its usual move is the floor. The
            # last factor gives short and full windows the same 0.9 quantile.
            floor = max(0.4 * moved / moves, _RESOLUTION * abs(base))
            lines[row, SCALE] = max(_median(ys, n), floor) * (1 + 3.5 / n)


@kernel
def _least_points(window: int) -> int:
    return max(4, window // 3)


@kernel
def _observe(rings: F32, lines: F64, rows: I64, tick: int, points: F64, surprises: F64) -> None:
    """Measure each point against its series' line, then take it into the line."""
    window = rings.shape[1]
    slot, least = tick % window, _least_points(window)
    for i in range(len(rows)):
        row = rows[i]
        n, sx, sxx, sy, sxy = lines[row, N], lines[row, SX], lines[row, SXX], lines[row, SY], lines[row, SXY]
        x, base = tick - lines[row, ORIGIN], lines[row, BASE]
        y, old = points[i] - base, rings[row, slot] - base
        surprises[i] = lines[row, LEVEL] = np.nan
        if n >= least and lines[row, SCALE] > 0:
            spread, ahead = sxx - sx * sx / n, x - sx / n
            slope = (sxy - sx * sy / n) / spread
            level = sy / n + slope * ahead
            doubt = np.sqrt(1 + 1 / n + ahead * ahead / spread)  # greater after a gap
            surprises[i] = min(abs(y - level) / (lines[row, SCALE] * doubt), 1e9) if y == y else np.nan
            lines[row, LEVEL], lines[row, SLOPE] = level + base, slope
        if not np.isnan(old):
            gone = x - window
            n, sx, sxx, sy, sxy = n - 1, sx - gone, sxx - gone * gone, sy - old, sxy - gone * old
        if not np.isnan(y):
            n, sx, sxx, sy, sxy = n + 1, sx + x, sxx + x * x, sy + y, sxy + x * y
        lines[row, N], lines[row, SX], lines[row, SXX], lines[row, SY], lines[row, SXY] = n, sx, sxx, sy, sxy
        rings[row, slot] = points[i]


@kernel
def _quantile(ordered: F64, share: float) -> float:
    position = share * (len(ordered) - 1)
    below = int(position)
    return ordered[below] + (position - below) * (ordered[min(below + 1, len(ordered) - 1)] - ordered[below])


@kernel
def _rank(surprise: float, context: F32, column: int) -> float:
    """The share of the fleet that is less surprised, read off the sketch."""
    low = low_rank = 0.0
    for knot in range(len(RANKS)):
        high = context[column, SKETCH + knot]
        if surprise <= high:
            return low_rank + (RANKS[knot] - low_rank) * (surprise - low) / max(high - low, 1e-12)
        low, low_rank = high, RANKS[knot]
    return 1.0


@kernel
def _enter_slot(group: F64, peaks: F32, slot: int) -> None:
    """Work out how far the quantile rises by habit, from its peak in each earlier quarter of an hour.

    A habit of this time of day shows on two of the last seven days, or on this weekday twice running.
    Series that share their noise have a habit at all hours: the peak of one quarter in ten.
    """
    for skipped in range(int(max(group[SLOT] + 1, slot - SLOTS)), slot + 1):
        peaks[skipped % SLOTS] = 0
    days = np.zeros(14)
    for day in range(14):
        for near in range(-1, 2):
            days[day] = max(days[day], peaks[(slot - (day + 1) * SLOTS_A_DAY + near) % SLOTS])
    daily = max(np.sort(days[:7])[-2], min(days[6], days[13])) if days[1:].any() else days[0]
    group[HABIT] = _DAILY_MARGIN * (daily - group[MEAN])
    work, count = np.empty(2 * SLOTS_A_DAY), 0
    for back in range(1, len(work) + 1):
        work[count] = peaks[(slot - back) % SLOTS]
        count += work[count] > 0
    if count >= SLOTS_A_DAY // 4:
        group[HABIT] = max(group[HABIT], _TAIL_MARGIN * (_select(work, count, count * 9 // 10) - group[MEAN]))
    group[SLOT] = slot


@kernel
def _anchor(lines: F64, rows: I64, points: F64, surprises: F64, quantile: float) -> None:
    for i in range(len(rows)):
        row = rows[i]
        lines[row, OLD_LEVEL], lines[row, OLD_SLOPE] = lines[row, LEVEL], lines[row, SLOPE]
        lines[row, OLD_SCALE] = lines[row, SCALE]
        lines[row, JUMP] = points[i] - lines[row, LEVEL] if surprises[i] >= quantile else 0.0


@kernel
def _still_away(lines: F64, rows: I64, points: F64, elapsed: float) -> bool:
    """Whether most of the drivers are still more than half their leap from their old lines."""
    votes = 0
    for i in range(len(rows)):
        row = rows[i]
        if lines[row, JUMP] != 0 and not np.isnan(points[i]):
            away = points[i] - lines[row, OLD_LEVEL] - lines[row, OLD_SLOPE] * elapsed
            votes += 1 if away / lines[row, JUMP] > 0.5 else -1
    return votes > 0


@kernel
def _upkeep(rings: F32, lines: F64, group: F64, rows: I64, tick: int, points: F64) -> int:
    """Close a disturbance that is over, and say what the rings need before this tick."""
    window = rings.shape[1]
    forget = int(min(tick - group[LAST] - 1, window))
    group[LAST] = tick
    if group[DISTURBED]:
        elapsed = tick - group[ANCHORED]
        if elapsed >= window:  # the lines have moved to the new level
            group[DISTURBED] = False
        elif not _still_away(lines, rows, points, elapsed):
            group[DISTURBED] = False
            if tick - group[BEGAN] < window:  # or the return would be a second event
                forget = max(forget, int(elapsed))
    return forget if forget or tick % max(1, window // _REFITS_A_WINDOW) == 0 else NO_REFIT


@kernel
def _learn(group: F64, quantile: float, spread: float, memory: int) -> None:
    group[COUNT] = min(group[COUNT] + 1, memory)
    weight, error = 1 / group[COUNT], quantile - group[MEAN]
    if group[COUNT] > 1:
        error = min(max(error, -_CLIP * spread), _CLIP * spread)
    group[MEAN] += weight * error
    group[VARIANCE] = (1 - weight) * (group[VARIANCE] + weight * error * error)


@kernel
def raising_level(size: int) -> float:
    """The paper's five standard deviations, and more for a small fleet, whose quantile is skewed."""
    return 5 + 8 / np.sqrt(size)


@kernel
def _test(group: F64, rules: Rules, quantile: float, size: int) -> tuple[float, float, float]:
    """The quantile's spread, and its height in spreads: as it is, and allowing for habit.

    A fleet is never taken to be steadier than Gaussian noise of its present size, so one that is
    shrinking, or mostly idle, does not turn jumpy.
    """
    spread = max(np.sqrt(group[VARIANCE]), rules.noise_spread / np.sqrt(size))
    if group[COUNT] < _WARM_UP:
        return spread, np.nan, np.nan
    mean = max(group[MEAN], rules.noise_level)
    usual = spread * (1 + 10 / group[COUNT])
    habitual = max(usual, group[HABIT] / raising_level(size))
    return spread, max(quantile - mean, 0) / usual, max(quantile - mean, 0) / habitual


@kernel
def _decide(group: F64, rules: Rules, tick: int, surprise: float, level: float) -> None:
    if surprise >= level and group[ALARMED] == NEVER:
        group[ALARMED] = tick
    if group[ALARMED] == NEVER:
        return
    if group[DISTURBED] and tick - group[ALARMED] >= rules.wait:
        group[FLAG_UNTIL] = tick + rules.hold
    elif not group[DISTURBED] and tick >= group[FLAG_UNTIL]:
        group[ALARMED] = NEVER


@kernel
def _read(values: F32, rows: I64, column: int, points: F64) -> int:
    present = 0
    for i in range(len(rows)):
        finite = np.isfinite(values[rows[i], column])
        points[i] = values[rows[i], column] if finite else np.nan
        present += finite
    return present


@kernel
def advance_group(
    rings: F32,
    lines: F64,
    group: F64,
    peaks: F32,
    rules: Rules,
    rows: I64,
    first_tick: int,
    slots: I64,
    values: F32,
    context: F32,
    flag: Mask,
    series_surprise: F32,
    features: F32,
) -> None:
    """Advance the series `rows` of one group. The last four arrays are filled in."""
    points, surprises = np.empty(len(rows)), np.empty(len(rows))
    for column in range(values.shape[1]):
        tick = first_tick + column
        flag[column] = tick < group[FLAG_UNTIL]
        if not _read(values, rows, column, points):
            continue  # the same as a skipped step
        if tick - group[LAST] > rules.hold and not flag[column]:
            group[ALARMED] = NEVER
        context[column, UPKEEP] = upkeep = _upkeep(rings, lines, group, rows, tick, points)
        if upkeep != NO_REFIT:
            _refit(rings, lines, rows, tick, upkeep)
        _observe(rings, lines, rows, tick, points, surprises)
        ordered = np.sort(surprises[~np.isnan(surprises)])
        size = len(ordered)
        if size < rules.min_series:
            _decide(group, rules, tick, 0.0, 1.0)
            flag[column] = tick < group[FLAG_UNTIL]
            continue

        quantile, level = _quantile(ordered, rules.quantile), raising_level(size)
        if slots[column] > group[SLOT]:  # in autumn's repeated hour the slot stands still
            _enter_slot(group, peaks, slots[column])
        peaks[slots[column] % SLOTS] = max(peaks[slots[column] % SLOTS], quantile)
        spread, height, surprise = _test(group, rules, quantile, size)
        ongoing = tick <= group[CALM_AT]
        if not group[DISTURBED] and height >= level * (_HOLD_SHARE if ongoing else 1):
            _anchor(lines, rows, points, surprises, quantile)
            group[DISTURBED], group[ANCHORED] = True, tick
            group[BEGAN] = group[BEGAN] if ongoing else tick
        if group[DISTURBED]:
            group[CALM_AT] = tick + rules.hold
        if not group[DISTURBED] or tick - group[BEGAN] >= rings.shape[1]:
            _learn(group, quantile, spread, rules.memory)
        _decide(group, rules, tick, surprise, level)
        flag[column] = tick < group[FLAG_UNTIL]
        if np.isnan(surprise):
            continue

        context[column, SURPRISE] = surprise
        for knot in range(len(RANKS)):
            context[column, SKETCH + knot] = _quantile(ordered, RANKS[knot])
        for i in range(len(rows)):
            row = rows[i]
            if not np.isnan(surprises[i]):
                features[0, row, column] = surprise
                features[1, row, column] = _rank(surprises[i], context, column)
            series_surprise[row, column] = surprises[i]
            if group[DISTURBED] and lines[row, OLD_SCALE] > 0:  # the new line bends towards the event
                old = lines[row, OLD_LEVEL] + lines[row, OLD_SLOPE] * (tick - group[ANCHORED])
                series_surprise[row, column] = abs(points[i] - old) / lines[row, OLD_SCALE]


@kernel
def follow_series(window: int, values: F32, context: F32, features: F32) -> None:
    """Take one series through what its fleet went through. `values` is [1, T]."""
    rings, lines = np.full((1, window), np.nan, np.float32), np.zeros((1, SERIES_WIDTH))
    rows, points, surprises = np.zeros(1, np.int64), np.empty(1), np.empty(1)
    last = -1
    for tick in range(values.shape[1]):
        if np.isnan(context[tick, UPKEEP]):
            continue
        _read(values, rows, tick, points)
        if context[tick, UPKEEP] != NO_REFIT or tick > last + 1:
            _refit(rings, lines, rows, tick, max(int(context[tick, UPKEEP]), tick - last - 1))
        last = tick
        _observe(rings, lines, rows, tick, points, surprises)
        if not np.isnan(surprises[0] + context[tick, SURPRISE]):
            features[0, tick] = context[tick, SURPRISE]
            features[1, tick] = _rank(surprises[0], context, tick)
