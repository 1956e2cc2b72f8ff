"""A series' last week, which tells whether a value is new for it, and which series move with it."""

from dataclasses import dataclass

import numpy as np

from sidecar._domain.settings import HOUR, WEEK
from sidecar._domain.track import Track
from sidecar._kernels.compiled import F32, I64

_BIN = 300  # seconds; series with different steps are compared on bins of this length
_HOURS = WEEK // HOUR
_FEWEST_BINS = 24
_MOST_DEVIATIONS = 5  # so that one shared outage does not make two series alike
_FAMILIAR = 5  # A value that was reached in this many hours of the week has half the novelty of a new one.
_OLD, _NEW = 0.6, 1.4


@dataclass(frozen=True, eq=False)
class Profile:
    highs: F32  # each hour's maximum, sorted
    lows: F32
    moves: F32  # A unit vector, or zeros for a constant series. The dot product of two is their correlation.

    def novelty(self, value: float, expected: float) -> float:
        """A factor for a departure's weight: more for a value that the week has not seen, less otherwise."""
        if value > expected:
            hours = len(self.highs) - self.highs.searchsorted(np.float32(value))
        else:
            hours = self.lows.searchsorted(np.float32(value), "right")
        return _OLD + (_NEW - _OLD) / (1 + int(hours) * _HOURS / len(self.highs) / _FAMILIAR)


def week_before(time: int) -> tuple[int, int]:
    """The first and last second of a profile.

    It ends over an hour ago, to leave out the current departure.
    """
    end = (time // HOUR - 1) * HOUR
    return end - WEEK, end - 1


def profile_of(track: Track, time: int) -> Profile | None:
    """The series' profile at `time`, or None if it has too little history."""
    start, end = week_before(time)
    week = track.between(start, end)
    present = np.flatnonzero(np.isfinite(week.values))
    values, offsets = week.values[present], week.start - start + week.step * present
    bins, firsts = _stretches(offsets // _BIN)
    if len(bins) < _FEWEST_BINS:
        return None
    means = np.add.reduceat(values, firsts, dtype=np.float64) / np.diff(firsts, append=len(values))
    bends = np.diff(means, 2)  # second differences remove the daily wave that most series share
    moves = np.zeros(WEEK // _BIN, np.float32)
    if deviation := np.sqrt(np.mean(bends**2)):
        moves[bins[2:]] = np.clip(bends / deviation, -_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        moves /= np.linalg.norm(moves)
    _, hours = _stretches(offsets // HOUR)
    highs, lows = np.maximum.reduceat(values, hours), np.minimum.reduceat(values, hours)
    return Profile(np.sort(highs), np.sort(lows), moves)


def likeness(profiles: list[Profile | None]) -> F32:
    """For each profile, how closely it has moved with any earlier one in the list, from 0 to 1."""
    found = np.zeros(len(profiles), np.float32)
    known = {number: each.moves for number, each in enumerate(profiles) if each}
    if len(known) > 1:
        moves = np.stack(list(known.values()))
        found[list(known)] = np.minimum(np.abs(np.tril(moves @ moves.T, -1)).max(axis=1), 1) ** 4
    return found


def _stretches(numbers: I64) -> tuple[I64, I64]:
    """The distinct values of a sorted array, and the index at which each first occurs."""
    firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
    return numbers[firsts], firsts
