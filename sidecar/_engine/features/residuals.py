"""Residuals: the signed distances of each point from what its recent past and earlier days suggest."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._engine.features.records import Records, declare
from sidecar._kernels.compiled import F32, F64, I64, Mask, kernel

_RECENT = 64  # as in the detectors' Block
_SHORT, _LONG = 10, 60  # points in the two medians
_FEW, _SOME, _MANY = 3, 8, 30  # points in the means
_TRAIL = 32  # points that are kept for the means: a power of two, so that a mask finds a slot
_SUDDEN, _SEASONAL, _JITTER, _AGREED, _RELATIVE = range(5)  # the residuals that have a trail
_RESOLUTION, _TINY = 2e-6, 1e-36  # a smaller share of a value, or a smaller number, is lost in float32
_LIMIT = 1e4
_AREA_KEPT = 0.995  # at each point, so that the area of a slight bias does not grow without end

RESIDUALS = declare(
    "step",  # from the last point
    "median10",  # from the median of the last 10 points
    "median60",
    "level",  # from the last day's level
    "seasonal",  # from the expected value
    "seasonal60",  # the same, less its own median over the last 60 points: the sudden part
    "plain",  # from earlier days at their own level, which a fault today cannot drag along
    "beyond",  # past everything seen around this time on earlier days
    "for_hour",  # seasonal60, in units of the jitter that is usual at this hour
    "relative",  # seasonal, as a share of the value plus the expected value
    "seasonal60_mean3",
    "seasonal60_mean8",
    "seasonal_mean8",
    "seasonal_mean30",
    "relative_mean8",
    "agreed_mean8",  # of the lesser of `seasonal` and `plain`, taken as 0 where their signs differ
    "seasonal_area",  # the sum of the departures since the series was last on the other side
    "jitter8",  # the mean size of the last 8 steps
    "jitter30",
    "zeros",  # the points in a row that were exactly 0 although something else was expected
)
# The residuals that are not in the series' unit, with the least scale of each.
UNITLESS = {"for_hour": 1e-3, "relative": 1e-5, "relative_mean8": 1e-5, "zeros": 1.0}
UNSIGNED = ("jitter8", "jitter30", "zeros")


def new_state(count: int) -> dict[str, NDArray[Any]]:
    return {
        "recent": np.zeros((count, _RECENT), np.float32),
        "seen": np.zeros(count, np.int64),
        "ranked": np.zeros((count, _SHORT + 2 * _LONG), np.float32),
        "offs": np.zeros((count, _RECENT), np.float32),
        "trails": np.zeros((count, _RELATIVE + 1, _TRAIL), np.float32),
        "sums": np.zeros(count, declare("area", "zeros", kind="f8")),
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
    sums: Records,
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
        short, long = ranked[s, :_SHORT], ranked[s, _SHORT : _SHORT + _LONG]
        long_off, trail, total = ranked[s, _SHORT + _LONG :], trails[s], sums[s]
        for n in range(offsets[s], offsets[s + 1]):
            here, number = n + (s + 1) * _RECENT, seen[s] + n - offsets[s]
            x, base, expected, row = recent[here], baseline[n], expectation[n].expected, out[n]
            if number == 0:
                for j in range(_SHORT + _LONG):
                    ranked[s, j] = x
            floor[n] = _RESOLUTION * max(abs(x), abs(expected)) + _TINY
            off, usual_off = np.float32(x - expected), _median(long_off)
            row.step, row.level = x - recent[here - 1], x - base.day_level
            row.median10, row.median60 = x - _median(short), x - _median(long)
            row.seasonal, row.plain, row.beyond = (
                x - expected,
                x - base.plain,
                _lesser(base.beyond, x - expected),
            )
            row.seasonal60 = off - usual_off
            row.relative = row.seasonal / (abs(x) + abs(expected) + floor[n])
            for_hour = row.seasonal60 / (base.usual_jitter + floor[n])
            row.for_hour = min(max(for_hour, -_LIMIT), _LIMIT) if for_hour == for_hour else 0

            if maintenance[n]:  # so that what is still wrong afterwards comes as a fresh jump
                off = np.float32(usual_off)
            _slide(short, np.float32(recent[here - _SHORT]), np.float32(x), scratch)
            _slide(long, np.float32(recent[here - _LONG]), np.float32(x), scratch)
            _slide(long_off, offs[s, (number - _LONG) % _RECENT], off, scratch)
            offs[s, number % _RECENT], slot = off, number % _TRAIL
            trail[_SUDDEN, slot], trail[_SEASONAL, slot] = row.seasonal60, row.seasonal
            trail[_JITTER, slot], trail[_RELATIVE, slot] = abs(row.step), row.relative
            trail[_AGREED, slot] = _lesser(row.seasonal, row.plain)
            row.seasonal60_mean3 = _mean(trail, _SUDDEN, number, _FEW)
            row.seasonal60_mean8 = _mean(trail, _SUDDEN, number, _SOME)
            row.seasonal_mean8 = _mean(trail, _SEASONAL, number, _SOME)
            row.seasonal_mean30 = _mean(trail, _SEASONAL, number, _MANY)
            row.relative_mean8 = _mean(trail, _RELATIVE, number, _SOME)
            row.agreed_mean8 = _mean(trail, _AGREED, number, _SOME)
            row.jitter8 = _mean(trail, _JITTER, number, _SOME)
            row.jitter30 = _mean(trail, _JITTER, number, _MANY)
            goes_on = total.area * _mean(trail, _SEASONAL, number, _FEW) > 0 and not maintenance[n]
            total.area = (total.area * _AREA_KEPT if goes_on else 0.0) + row.seasonal
            total.zeros = total.zeros + 1 if x == 0 and expected != 0 else 0
            row.seasonal_area, row.zeros = total.area, total.zeros


@kernel
def _lesser(first: float, second: float) -> float:
    """The one that is nearer to 0, or 0 if their signs differ."""
    return max(min(first, second), min(max(first, second), 0.0))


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
