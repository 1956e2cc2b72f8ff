"""Remembers each series' last weeks of points, and looks up the same local time on earlier days.

The ring is most of a series' memory, so a point is stored as its distance from the centre of its
block: in two bytes, of which only the coarse one is kept beyond the days that detectors read. The
unit is a power of two, which keeps constants and counts exact.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._engine.features.records import Records
from sidecar._kernels.compiled import F32, F64, I64, Mask, kernel

OFFERS = 8  # each of the last seven days, and the day two weeks ago
DAYS = 14
_WEEK = 7
_REACH = 600  # seconds either side of the same time in which a recurring blip is looked for
_HOUR, _DAY = 3600, 86400
_BLOCK_SECONDS, _MOST_BLOCK_BITS = 3 * _HOUR, 6  # a block is a power of two of points, within both limits
_SPARE_SECONDS, _SPARE_BLOCKS = 4 * _HOUR, 3  # for a clock change, and for blocks that are partly filled
_BYTE_BITS, _BYTE = 8, 256
_TINY, _NO_CODE = 1e-36, 1 << 20
_FAR_BETTER = 5  # times smaller, that the distance must be for a slip of an hour to be believed
_FINE_STEP = 120  # seconds
_ORIGIN = 2**31  # added to step numbers, so that none is negative
_ABSENT, _LARGEST = -128, 127 * _BYTE

# For each offer: the value at this time, and the extremes around it.
EARLIER = np.dtype([(name, "f4", OFFERS) for name in ("value", "low", "high")])
_MEMO = np.dtype([("last", "i8"), ("tick", "i8"), ("low", "f4", OFFERS), ("high", "f4", OFFERS)])


def new_state(count: int, step: int, exact_days: int) -> dict[str, NDArray[Any]]:
    block = 2 ** int(np.clip(np.log2(_BLOCK_SECONDS / step), 0, _MOST_BLOCK_BITS))

    def blocks(days: int) -> int:
        return (days * _DAY + _SPARE_SECONDS) // (step * block) + _SPARE_BLOCKS

    kept = blocks(max(DAYS, exact_days))
    return {
        "ring.coarse": np.zeros((count, kept, block), np.int8),
        "ring.fine": np.zeros((count, blocks(max(_WEEK, exact_days)), block), np.int8),
        "ring.frames": np.full((count, kept, 2), np.nan, np.float32),  # a block's centre and unit
        "ring.open": np.full((count, block), np.nan, np.float32),
        "ring.memo": np.zeros(count, _MEMO),
    }


@kernel
def advance(
    coarse: Any,
    fine: Any,
    frames: F32,
    filling: F32,
    memos: Any,
    offsets: I64,
    at: I64,
    values: F64,
    first: int,
    step: int,
    lags: I64,
    changing: Mask,
    kept_out: I64,
    mark_rows: I64,
    first_hour: int,
    vector: F32,
    out: Records,
) -> None:
    """Remember each point, and fill `vector` ([days, N], for the detectors) and `out`, of EARLIER."""
    reach, bits = max(1, _REACH // step), int(math.log2(filling.shape[1]))
    tick_steps, days = max(1, reach // 2), vector.shape[0]
    windows, centres, scratch = np.empty((OFFERS, 3)), np.empty(OFFERS, np.int64), np.empty(_WEEK)
    for s in range(len(memos)):
        memo, marked, ring = memos[s], kept_out[mark_rows[s]], (coarse[s], fine[s], frames[s], bits)
        any_marked = False
        for minutes in marked:
            any_marked |= minutes != 0
        for k in range(OFFERS):
            centres[k] = 0
        for n in range(offsets[s], offsets[s + 1]):
            t, row = at[n], out[n]
            index = _ORIGIN + first + t
            if index >> bits != memo.last >> bits:
                _turn(ring, filling[s], memo.last >> bits, index >> bits)
            filling[s, index & (filling.shape[1] - 1)], memo.last = values[n], index

            slip = _slip(ring, index, values[n], lags[t], _HOUR // step, scratch) if changing[t] else 0
            new_tick = slip != 0 or index // tick_steps != memo.tick
            memo.tick = 0 if slip else index // tick_steps
            for k in range(OFFERS):
                day = k if k < _WEEK else DAYS - 1
                then, exact = index - lags[t, day] - slip, day < max(_WEEK, days)
                if new_tick:
                    until = then + reach + tick_steps - 1 - index % tick_steps
                    memo.low[k], memo.high[k] = _extremes(ring, then - reach, until, exact)
                if then == centres[k] + 1 and step <= _HOUR:
                    before, middle = windows[k, 1], windows[k, 2]
                else:
                    before, middle = _read(ring, then - 1, exact), _read(ring, then, exact)
                after = _read(ring, then + 1, exact)
                windows[k, 1], windows[k, 2], centres[k] = middle, after, then
                value = _middle(before, middle, after, step)
                if value != value:
                    value = (np.float64(memo.low[k]) + memo.high[k]) / 2
                if any_marked and _is_marked(marked, (then - _ORIGIN) * step, first_hour):
                    value = middle = np.nan
                row.value[k], row.low[k], row.high[k] = value, memo.low[k], memo.high[k]
                if any_marked and (
                    _is_marked(marked, (then - reach - _ORIGIN) * step, first_hour)
                    or _is_marked(marked, (then + reach - _ORIGIN) * step, first_hour)
                ):  # what happened in a marked span nearby is no precedent
                    row.low[k] = row.high[k] = value
                if k < min(_WEEK, days):
                    vector[k, n] = middle
            for day in range(_WEEK, days):
                then = index - lags[t, day] - slip
                hidden = any_marked and _is_marked(marked, (then - _ORIGIN) * step, first_hour)
                vector[day, n] = np.nan if hidden else _read(ring, then, True)


@kernel
def _is_marked(marked: I64, time: int, first_hour: int) -> bool:
    return bool(marked[time // _HOUR - first_hour] >> (time % _HOUR // 60) & 1)


@kernel
def _turn(ring: Any, filling: F32, closing: int, opening: int) -> None:
    """Encode the block that was filling, and blank those up to the one that opens."""
    coarse, fine, frames, _ = ring
    count = 0
    for point in filling:
        count += point == point
    a = b = c = np.nan
    seen = 0
    for point in filling:
        if point == point:
            a, b, c = point if seen == 0 else a, point if seen == count // 2 else b, point
            seen += 1
    centre, furthest = np.float64(max(min(a, b), min(max(a, b), c))), _TINY  # an outlier is never the centre
    for point in filling:
        furthest = abs(point - centre) if abs(point - centre) > furthest else furthest
    unit = 2.0 ** math.ceil(math.log2(furthest / _LARGEST))
    slot, fine_slot = closing % len(coarse), closing % len(fine)
    frames[slot, 0], frames[slot, 1] = centre, unit
    for j in range(len(filling)):
        code = (
            math.floor((filling[j] - centre) / unit + 1 / 2) if filling[j] == filling[j] else _ABSENT * _BYTE
        )
        high = (code + _BYTE // 2) >> _BYTE_BITS
        coarse[slot, j], fine[fine_slot, j], filling[j] = high, code - _BYTE * high, np.nan
    for block in range(max(closing + 1, opening + 1 - len(coarse)), opening + 1):
        frames[block % len(coarse), 0] = np.nan


@kernel
def _read(ring: Any, index: int, exact: bool) -> float:
    coarse, fine, frames, bits = ring
    block, j = np.uint32(index >> bits), np.uint32(index & ((1 << bits) - 1))
    slot = block % np.uint32(len(coarse))
    code = float(_BYTE) * coarse[slot, j] + (fine[block % np.uint32(len(fine)), j] if exact else 0)
    return np.nan if coarse[slot, j] == _ABSENT else frames[slot, 0] + code * frames[slot, 1]


@kernel
def _extremes(ring: Any, first: int, last: int, exact: bool) -> tuple[float, float]:
    coarse, fine, frames, bits = ring
    low, high, weight = np.inf, -np.inf, 1 if exact else 0
    for block in range(first >> bits, (last >> bits) + 1):
        slot, fine_slot = np.uint32(block) % np.uint32(len(coarse)), np.uint32(block) % np.uint32(len(fine))
        least, most, base = _NO_CODE, -_NO_CODE, block << bits
        for j in range(max(first - base, 0), min(last - base + 1, 1 << bits)):
            code = _BYTE * int(coarse[slot, np.uint32(j)]) + weight * int(fine[fine_slot, np.uint32(j)])
            present = code > _ABSENT * _BYTE
            least, most = min(least, code) if present else least, max(most, code) if present else most
        centre, unit = np.float64(frames[slot, 0]), np.float64(frames[slot, 1])
        if least <= most and centre == centre:
            low, high = min(low, centre + least * unit), max(high, centre + most * unit)
    return low, high


@kernel
def _slip(ring: Any, index: int, x: float, lags: I64, hour: int, ranked: F64) -> int:
    """Steps to add to the lags: an hour either way if that explains the point far better, else none.

    A job that is due in the hour that a clock change skips or repeats may run late, once or twice.
    """
    best, least = 0, np.inf
    for slip in (0, hour, -hour):
        count = 0
        for day in range(_WEEK):
            value, j = _read(ring, index - lags[day] - slip, True), count
            if value == value:
                while j and ranked[j - 1] > value:
                    ranked[j] = ranked[j - 1]
                    j -= 1
                ranked[j], count = value, count + 1
        distance = abs(x - ranked[count // 2]) * (_FAR_BETTER if slip else 1) if count else np.inf
        if distance < least:
            best, least = slip, distance
    return best


@kernel
def _middle(before: float, then: float, after: float, step: int) -> float:
    """A median of three keeps sharp edges and drops noise. At long steps one point is a whole job."""
    if then != then:
        return before if before == before else after
    if before != before or after != after or step > _FINE_STEP:
        return then
    return max(min(before, then), min(max(before, then), after))
