"""Things that stop: a noisy value that stands still, and a regular job that does not run."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._engine.features.records import Records, declare
from sidecar._kernels.compiled import F64, I64, Mask, kernel

_DAY = 86400
_WEEK, _LIFE = 7 * _DAY, 28 * _DAY
_WARM_POINTS = 20  # before the usual distance is trusted
_USUAL_POINTS = 1000  # that the usual distance remembers

_LEAST_STILL, _LEAST_STILL_POINTS = 900, 5  # seconds, and points
_LEAST_CHANGES, _CHANGES_KEPT = 100, 2000  # from which the chance that a value repeats is estimated
_STICKY = 0.3  # a value that repeats more often than this is not noisy
_UNLIKELY = -25  # the logarithm of the chance that so many repeats are luck
_STILLS, _LONGER = 3, 4  # a standstill must be so many times longer than the third longest one

_BURST = 8.0  # usual distances from the last 60 points' median
_OF_SIZE, _OF_VALUE = 0.3, 0.2  # a job's burst reaches these shares of its usual size, and of the value
_SIZE_KEPT = 4 * _DAY  # until a rhythm is found, the size of the bursts that are timed fades over this time
_RUNS_KEPT = 4  # that a job's period and size are averaged over
_BURST_ENDS = 3  # points
_ON_TIME, _MOST_LATE = 0.2, _DAY / 8  # of the period, and in seconds
_RHYTHM = 3  # runs on time, from which other bursts no longer replace the job
_STREAK = 8  # runs on time, before the next is counted on; half as many if they are `_SLOW`
_SLOW, _LEAST_PERIOD = _DAY / 4, 6  # seconds, and points
_FORESEEN = 0.7  # the share of a slow job's runs that the expected value may foresee
_LAPSES = 3  # in four weeks, from which a job is not counted on
_OVERDUE, _GRACE = 1.5, 900  # periods since the last run, and seconds on top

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
    + [("stills", "f8", _STILLS), ("lapses", "i8", _LAPSES)]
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
            unseen = time - memo.last > 2 * step and time > memo.ran + (1 - _ON_TIME) * memo.period
            if unseen and memo.period and memo.last < memo.ran + (1 + _ON_TIME) * memo.period:
                # The job may have run during the gap.
                memo.ran += int(np.floor((time - memo.ran) / memo.period + _ON_TIME) * memo.period)
            _follow_bursts(memo, time, step, own.median60, own.seasonal)
            late = time - max(memo.ran, memo.burst_at) - _OVERDUE * memo.period - _GRACE
            if 0 < late < adapt_after and _is_counted_on(memo, step, x):
                out[n]["raw.overdue"] = memo.size
            memo.last = time


@kernel
def _frozen(memo: Any, time: int, x: float, moved: bool, ignored: bool, adapt_after: float) -> bool:
    """Zero is left to the other features: it is what an idle series rests at."""
    if not memo.still and not ignored:
        memo.changes += 1
        memo.sticks += (1 - moved - memo.sticks) / min(memo.changes, _CHANGES_KEPT)
    if moved:
        length, fading = float(memo.still * (not ignored)), 1 - min((time - memo.moved) / _LIFE, 1.0)
        for k in range(_STILLS):
            earlier = fading * memo.stills[k]
            memo.stills[k], length = max(earlier, length), min(earlier, length)
        memo.moved, memo.still = time, 0
        return False
    memo.still += 1
    unlikely = memo.still * np.log(memo.sticks + 1 / memo.changes) < _UNLIKELY and memo.sticks < _STICKY
    long = memo.still >= max(_LEAST_STILL_POINTS, _LONGER * memo.stills[_STILLS - 1])
    return (
        x != 0
        and memo.changes > _LEAST_CHANGES
        and unlikely
        and long
        and 0 <= time - memo.moved - _LEAST_STILL < adapt_after
    )


@kernel
def _follow_bursts(memo: Any, time: int, step: int, rise: float, off: float) -> None:
    """Until a rhythm is found, the largest recent bursts are the ones that are timed."""
    least = max(_BURST * memo.usual, _OF_SIZE * memo.size)
    if memo.count <= _WARM_POINTS or not (memo.in_burst or rise > least):
        memo.count += 1
        memo.usual += (abs(rise) - memo.usual) / min(memo.count, _USUAL_POINTS)
    if memo.streak < _RHYTHM:
        memo.size *= 1 - min(step / _SIZE_KEPT, 1 / 2)
    if memo.in_burst:
        memo.peak = max(memo.peak, rise)
        memo.in_burst = _BURST_ENDS if rise > least / 2 else memo.in_burst - 1
        if not memo.in_burst:
            steady = memo.size + (min(memo.peak, 2 * memo.size) - memo.size) / _RUNS_KEPT
            memo.size = steady if memo.streak >= _RHYTHM else max(memo.size, memo.peak)
    elif rise > least and memo.count > _WARM_POINTS:
        memo.in_burst, memo.peak, memo.burst_at = _BURST_ENDS, rise, time
        memo.foreseen += ((off < rise / 2) - memo.foreseen) / _RUNS_KEPT
        gap = time - memo.ran
        if abs(gap - memo.period) <= min(_ON_TIME * memo.period, _MOST_LATE) + step:
            memo.streak, memo.period = (
                min(memo.streak + 1, 2 * _STREAK),
                memo.period + (gap - memo.period) / _RUNS_KEPT,
            )
        elif memo.streak < _RHYTHM:
            memo.streak, memo.period = 0, gap
        elif gap < memo.period:  # something else, between two runs
            memo.streak -= _RHYTHM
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
            (1 + _ON_TIME) * memo.period, _SLOW
        ):
            return False
    return (
        memo.streak >= (_STREAK if memo.period < _SLOW else _STREAK // 2)
        and memo.period >= _LEAST_PERIOD * step
        and (memo.period < _SLOW or memo.foreseen < _FORESEEN)
        and memo.size > max(2 * _BURST * memo.usual, _OF_VALUE * abs(x))
        and memo.ran - memo.lapses[2] > _LIFE
    )
