"""A series' last week, which tells whether a value is new for it, and which series move with it."""

from dataclasses import dataclass

import numpy as np

from sidecar._compiled import F32, I64
from sidecar._settings import HOUR, WEEK
from sidecar._track import Track

_BIN = 300  # seconds; series with different steps are compared on these
_HOURS = WEEK // HOUR
_FEWEST_BINS = 24
_MOST_DEVIATIONS = 5  # so that one shared outage does not make two series alike
_FAMILIAR = 5  # hours a week at a value, at which half of its novelty is gone
_OLD, _NEW = 0.6, 1.4


@dataclass(frozen=True, eq=False)
class Profile:
    highs: F32  # of each hour, sorted
    lows: F32
    moves: F32  # of length 1, or 0 if it never moved: the product of two is their correlation

    def novelty(self, value: float, expected: float) -> float:
        """A factor for a departure's weight: more for a value that the week has not seen, less otherwise."""
        if value > expected:
            hours = len(self.highs) - self.highs.searchsorted(np.float32(value))
        else:
            hours = self.lows.searchsorted(np.float32(value), "right")
        return _OLD + (_NEW - _OLD) / (1 + int(hours) * _HOURS / len(self.highs) / _FAMILIAR)


def week_before(time: int) -> tuple[int, int]:
    """The first and last second of a profile. It ends over an hour ago, before the departure at hand."""
    end = (time // HOUR - 1) * HOUR
    return end - WEEK, end - 1


def profile_of(track: Track, time: int) -> Profile | None:
    """None for a series that is too young."""
    start, end = week_before(time)
    week = track.between(start, end)
    present = np.flatnonzero(np.isfinite(week.values))
    values, offsets = week.values[present], week.start - start + week.step * present
    bins, firsts = _stretches(offsets // _BIN)
    if len(bins) < _FEWEST_BINS:
        return None
    means = np.add.reduceat(values, firsts, dtype=np.float64) / np.diff(firsts, append=len(values))
    bends = np.diff(means, 2)  # a daily wave, which most series share, has next to none
    moves = np.zeros(WEEK // _BIN, np.float32)
    if deviation := np.sqrt(np.mean(bends**2)):
        moves[bins[2:]] = np.clip(bends / deviation, -_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        moves /= np.linalg.norm(moves)
    _, hours = _stretches(offsets // HOUR)
    highs, lows = np.maximum.reduceat(values, hours), np.minimum.reduceat(values, hours)
    return Profile(np.sort(highs), np.sort(lows), moves)


def likeness(profiles: list[Profile | None]) -> F32:
    """For each, from 0 to 1, how closely it has moved with one that comes before it in the list."""
    found = np.zeros(len(profiles), np.float32)
    known = {number: each.moves for number, each in enumerate(profiles) if each}
    if len(known) > 1:
        moves = np.stack(list(known.values()))
        found[list(known)] = np.minimum(np.abs(np.tril(moves @ moves.T, -1)).max(axis=1), 1) ** 4
    return found


def _stretches(numbers: I64) -> tuple[I64, I64]:
    """Each distinct one of some sorted numbers, and where it first stands."""
    firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
    return numbers[firsts], firsts
