"""Things that stop: a noisy value that stands still, and a regular job that does not run."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._compiled import F64, I64, Mask, kernel
from sidecar._engine.features.records import Records, declare

_DAY = 86400
_WEEK, _LIFE = 7 * _DAY, 28 * _DAY
_LEAST_STILL, _LEAST_STILL_POINTS = 900, 5  # seconds, and points
_BURST = 8.0  # usual distances from the last 60 points' median
_STREAK = 8  # runs on time, before one is counted on; half as many if they are hours apart
_GRACE = 900  # seconds, on top of half a period

STALLS = declare(
    "frozen",  # 1 while a value that should be noisy stands still
    "raw.overdue",  # the size of a burst that is overdue, in the series' unit; else 0
)
_MEMO = np.dtype(
    [
        (name, "i8")
        for name in ("last", "moved", "still", "changes", "count", "ran", "burst_at", "streak", "in_burst")
    ]
    + [(name, "f8") for name in ("sticks", "usual", "size", "peak", "period", "foreseen")]
    + [("stills", "f8", 3), ("lapses", "i8", 3)]
)


def new_state(count: int) -> dict[str, NDArray[Any]]:
    return {"stalls": np.zeros(count, _MEMO)}


@kernel
def advance(
    memos: Any,
    offsets: I64,
    times: I64,
    values: F64,
    step: int,
    adapt_after: float,
    residuals: Records,
    ignored: Mask,
    out: Records,
) -> None:
    """Fill `out`, of STALLS, which is zeroed. A stall ends as news after `adapt_after`."""
    for s in range(len(memos)):
        memo = memos[s]
        for n in range(offsets[s], offsets[s + 1]):
            time, x, own = times[n], values[n], residuals[n]
            out[n].frozen = _frozen(memo, time, x, own.step != 0, ignored[n], adapt_after)
            if ignored[n] or not np.isfinite(own.median60):
                continue
            unseen = time - memo.last > 2 * step and time > memo.ran + 0.8 * memo.period
            if unseen and memo.period and memo.last < memo.ran + 1.2 * memo.period:
                memo.ran += int(
                    np.floor((time - memo.ran) / memo.period + 0.2) * memo.period
                )  # it may have run
            _follow_bursts(memo, time, step, own.median60, own.seasonal)
            late = time - max(memo.ran, memo.burst_at) - 1.5 * memo.period - _GRACE
            if 0 < late < adapt_after and _is_counted_on(memo, step, x):
                out[n]["raw.overdue"] = memo.size
            memo.last = time


@kernel
def _frozen(memo: Any, time: int, x: float, moved: bool, ignored: bool, adapt_after: float) -> bool:
    """Zero is left to the other features: it is what an idle series rests at."""
    if not memo.still and not ignored:
        memo.changes += 1
        memo.sticks += (1 - moved - memo.sticks) / min(memo.changes, 2000)
    if moved:
        length, fading = float(memo.still * (not ignored)), 1 - min((time - memo.moved) / _LIFE, 1.0)
        for k in range(3):
            earlier = fading * memo.stills[k]
            memo.stills[k], length = max(earlier, length), min(earlier, length)
        memo.moved, memo.still = time, 0
        return False
    memo.still += 1
    unlikely = memo.still * np.log(memo.sticks + 1 / memo.changes) < -25 and memo.sticks < 0.3
    long = memo.still >= max(_LEAST_STILL_POINTS, 4 * memo.stills[2])
    return (
        x != 0
        and memo.changes > 100
        and unlikely
        and long
        and 0 <= time - memo.moved - _LEAST_STILL < adapt_after
    )


@kernel
def _follow_bursts(memo: Any, time: int, step: int, rise: float, off: float) -> None:
    """Until a rhythm is found, the largest recent bursts are the ones that are timed."""
    least = max(_BURST * memo.usual, 0.3 * memo.size)
    if memo.count <= 20 or not (memo.in_burst or rise > least):
        memo.count += 1
        memo.usual += (abs(rise) - memo.usual) / min(memo.count, 1000)
    if memo.streak < 3:
        memo.size *= 1 - min(step / (4 * _DAY), 0.5)
    if memo.in_burst:
        memo.peak = max(memo.peak, rise)
        memo.in_burst = 3 if rise > least / 2 else memo.in_burst - 1
        if not memo.in_burst:
            steady = memo.size + (min(memo.peak, 2 * memo.size) - memo.size) / 4
            memo.size = steady if memo.streak >= 3 else max(memo.size, memo.peak)
    elif rise > least and memo.count > 20:
        memo.in_burst, memo.peak, memo.burst_at = 3, rise, time
        memo.foreseen += ((off < rise / 2) - memo.foreseen) / 4
        gap = time - memo.ran
        if abs(gap - memo.period) <= min(0.2 * memo.period, _DAY / 8) + step:
            memo.streak, memo.period = (
                min(memo.streak + 1, 2 * _STREAK),
                memo.period + (gap - memo.period) / 4,
            )
        elif memo.streak < 3:
            memo.streak, memo.period = 0, gap
        elif gap < memo.period:  # something else, between two runs
            memo.streak -= 3
            return
        else:
            memo.streak //= 2
            memo.lapses[2], memo.lapses[1], memo.lapses[0] = memo.lapses[1], memo.lapses[0], memo.ran
        memo.ran = time


@kernel
def _is_counted_on(memo: Any, step: int, x: float) -> bool:
    """A job that pauses often, or did so at this time yesterday or last week, is not.

    Nor is a daily one that the expected value foresees: that has flagged when it was due.
    """
    for lapse in memo.lapses:
        if min(abs(memo.ran - lapse - _DAY), abs(memo.ran - lapse - _WEEK)) < min(
            1.2 * memo.period, _DAY / 4
        ):
            return False
    return (
        memo.streak >= (_STREAK if memo.period < _DAY / 4 else _STREAK // 2)
        and memo.period >= 6 * step
        and (memo.period < _DAY / 4 or memo.foreseen < 0.7)
        and memo.size > max(2 * _BURST * memo.usual, 0.2 * abs(x))
        and memo.ran - memo.lapses[2] > _LIFE
    )
