"""Signed distances of each point from what its recent past and earlier days would suggest."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._compiled import F32, F64, I64, Mask, kernel
from sidecar._engine.features.records import Records, declare

_RECENT = 64  # as in the detectors' Block
_SHORT, _LONG, _TRAIL = 10, 60, 32
_RESOLUTION = 2e-6  # smaller shares of a value are lost in float32

RESIDUALS = declare(
    "step",  # from the last point
    "median10",
    "median60",
    "shift",  # from the last six hours' level
    "level",  # from the last day's level
    "seasonal",  # from the expected value
    "seasonal10",  # the same, less its own median over the last points
    "seasonal60",
    "plain",  # from earlier days, not moved to today's level
    "beyond",  # past everything seen around this time on earlier days
    "past_hour",  # past the last 60 points' extremes
    "for_hour",  # seasonal60, in units of the jitter that is usual at this hour
    "seasonal60_mean3",
    "seasonal60_mean8",
    "median60_mean3",
    "seasonal_mean8",
    "seasonal_mean30",
    "plain_mean30",
    "jitter8",
    "jitter30",
)
UNITLESS = ("for_hour",)


def new_state(count: int) -> dict[str, NDArray[Any]]:
    return {
        "recent": np.zeros((count, _RECENT), np.float32),
        "seen": np.zeros(count, np.int64),
        "ranked": np.zeros((count, 2, _SHORT + _LONG), np.float32),
        "offs": np.zeros((count, _RECENT), np.float32),
        "trails": np.zeros((count, 5, _TRAIL), np.float32),
    }


@kernel
def pack(values: F32, tails: F32, seen: I64) -> tuple[I64, I64, F64, F64]:
    """Leave the gaps out of [S, T] values: a Block's offsets, the points' columns, values and `recent`."""
    count, length = values.shape
    offsets = np.zeros(count + 1, np.int64)
    at, packed = np.empty(values.size, np.int64), np.empty(values.size)
    recent = np.empty(values.size + count * _RECENT)
    n = 0
    for s in range(count):
        for t in range(length):
            if np.isfinite(values[s, t]):
                at[n], packed[n], recent[n + (s + 1) * _RECENT] = t, values[s, t], values[s, t]
                n += 1
        offsets[s + 1] = n
        for j in range(_RECENT):
            recent[offsets[s] + s * _RECENT + j] = (
                tails[s, j] if seen[s] or n == offsets[s] else packed[offsets[s]]
            )
        for j in range(_RECENT):
            tails[s, j] = recent[n + s * _RECENT + j]
    return offsets, at[:n], packed[:n], recent[: n + count * _RECENT]


@kernel
def advance(
    ranked: F32,
    offs: F32,
    trails: F32,
    seen: I64,
    offsets: I64,
    recent: F64,
    baseline: Records,
    expectation: Records,
    maintenance: Mask,
    floor: F64,
    out: Records,
) -> None:
    """Fill `floor` (the least size that is not rounding) and `out`, of RESIDUALS."""
    scratch = np.empty(_LONG + 1, np.float32)
    for s in range(len(seen)):
        short, long = ranked[s, 0, :_SHORT], ranked[s, 0, _SHORT:]
        short_off, long_off, trail = ranked[s, 1, :_SHORT], ranked[s, 1, _SHORT:], trails[s]
        for n in range(offsets[s], offsets[s + 1]):
            here, number = n + (s + 1) * _RECENT, seen[s] + n - offsets[s]
            x, base, expected, row = recent[here], baseline[n], expectation[n].expected, out[n]
            if number == 0:
                for j in range(_SHORT + _LONG):
                    ranked[s, 0, j] = x
            floor[n] = _RESOLUTION * max(abs(x), abs(expected)) + 1e-36
            off, usual_off = np.float32(x - base.aligned), _median(long_off)
            row.step = x - recent[here - 1]
            row.median10, row.median60 = x - _median(short), x - _median(long)
            row.shift, row.level = x - base.shift_level, x - base.day_level
            row.seasonal, row.plain, row.beyond = x - expected, x - base.plain, base.beyond
            row.seasonal10, row.seasonal60 = off - _median(short_off), off - usual_off
            row.past_hour = x - min(max(x, long[0]), long[_LONG - 1])
            for_hour = row.seasonal60 / (base.usual_jitter + floor[n])
            row.for_hour = min(max(for_hour, -1e4), 1e4) if for_hour == for_hour else 0

            if maintenance[n]:  # so that what is still wrong afterwards comes as a fresh jump
                off = np.float32(usual_off)
            _slide(short, np.float32(recent[here - _SHORT]), np.float32(x), scratch)
            _slide(long, np.float32(recent[here - _LONG]), np.float32(x), scratch)
            _slide(short_off, offs[s, (number - _SHORT) % _RECENT], off, scratch)
            _slide(long_off, offs[s, (number - _LONG) % _RECENT], off, scratch)
            offs[s, number % _RECENT], slot = off, number % _TRAIL
            trail[0, slot], trail[1, slot], trail[2, slot] = row.seasonal60, row.median60, row.seasonal
            trail[3, slot], trail[4, slot] = row.plain, abs(row.step)
            row.seasonal60_mean3, row.seasonal60_mean8 = (
                _mean(trail, 0, number, 3),
                _mean(trail, 0, number, 8),
            )
            row.median60_mean3, row.plain_mean30 = _mean(trail, 1, number, 3), _mean(trail, 3, number, 30)
            row.seasonal_mean8, row.seasonal_mean30 = _mean(trail, 2, number, 8), _mean(trail, 2, number, 30)
            row.jitter8, row.jitter30 = _mean(trail, 4, number, 8), _mean(trail, 4, number, 30)


@kernel
def _median(ranked: F32) -> float:
    middle = len(ranked) // 2
    return (float(ranked[middle - 1]) + float(ranked[middle])) / 2


@kernel
def _slide(ranked: F32, old: Any, new: Any, scratch: F32) -> None:
    """Replace `old` by `new` in a sorted window, without a branch."""
    size = len(ranked)
    scratch[0], scratch[size] = -np.inf, np.inf
    for j in range(size - 1):
        kept, following = ranked[j], ranked[j + 1]
        scratch[j + 1] = kept if kept < old else following
    for j in range(size):
        below, above = scratch[j], scratch[j + 1]
        capped = above if above < new else new
        ranked[j] = below if below > capped else capped


@kernel
def _mean(trail: F32, row: int, number: int, count: int) -> float:
    total = 0.0
    for back in range(count):
        total += trail[row, np.uint64((number - back) & (_TRAIL - 1))]
    return total / count
