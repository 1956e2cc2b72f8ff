"""Whether the series has departed this far, and for this long, before.

An event is a stretch away from the expected value. The largest of the last four weeks are kept for each
side and each class of length. Labelled faults are kept apart: neither they nor events of about
their size ever count as something that the series normally does.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._engine.features.records import Records, declare
from sidecar._kernels.compiled import F64, I64, Mask, kernel

_HOUR, _DAY = 3600, 86400
_LIFE = 28 * _DAY
_APART = 3 * _HOUR  # events closer than this may be one fault, and count once
_CLASS_ENDS = (2, 6, 16, 48)  # points: each class of length keeps its own largest events
_CLASSES, _EACH, _LABELLED = len(_CLASS_ENDS) + 1, 6, 4
_AGEING = 0.5  # of its peak, that an event has lost by the end of its life when it competes for a place
_GATE = 4.5  # usual distances from the expected value at which an event begins
_WARM_POINTS = 20  # before the usual distance is trusted
_USUAL_POINTS = 1000  # that the usual distance remembers
_GOES_ON, _OF_PEAK = 0.6, 0.35  # an event lasts while it passes these shares of the gate and of its own peak
_ESCALATES, _AFTER_POINTS = 2.5, 5  # a leap to this multiple of the peak, late in an event, begins a new one
_GROSS = 4.0  # gates: a fainter fault cannot be told from noise when it comes again
_LIKE_LABELLED = 0.7, 1.6  # times a labelled fault's peak
_LARGER, _LONGER = 1.35, 1.5  # how far an event may pass another and still be the same thing
_ALIKE = 1.5  # and how far it may fall short
_LEVEL, _LEVEL_POINTS = 0.78, 4  # a plateau's mean reaches this share of its peak, over so many points
_PLATEAU_ABOVE, _PLATEAU_ABOVE_RISING = 3, 8  # times the peak so far, that a comparable plateau may have had
_PEAKS, _LENGTHS = 5, 3  # of the largest and the longest earlier events, that are compared
_LIMIT, _LONGEST, _LONGEST_KEPT = 100.0, 500.0, 60_000

RARITY = declare(
    "event.length",  # in points; all of these are 0 outside an event
    "event.size",  # its peak so far, in gates
    "rarity.precedents",  # earlier events that were about as large and as long, or more
    "rarity.alike",  # those of them that were not much larger
    "rarity.plateaus",  # those of them that kept level for some points, as a job does
    "rarity.record",  # its peak, against the largest of those that were long enough
    "rarity.several",  # and against the third largest
    "rarity.spread",  # the second largest against the fifth: near 1 for a job
    "rarity.length",  # the length of the third longest of those that were large enough
    "rarity.since",  # days since the last precedent
    "rarity.labelled",  # 1 if it is like a labelled fault
)
_EVENT = [("began", "u4"), ("peak", "f4"), ("length", "u2"), ("level", "u2")]
_MEMO = np.dtype(
    [(name, "i8") for name in ("count", "began", "length", "side", "pause", "in_label", "labels")]
    + [("scheduled", "i8")]  # the event began on a holiday or in maintenance, so it will be no precedent
    + [(name, "f8") for name in ("usual", "peak", "total", "label_peak")]
)


def new_state(count: int) -> dict[str, NDArray[Any]]:
    return {
        "rarity.memo": np.zeros(count, _MEMO),
        "rarity.events": np.zeros((count, 2, _CLASSES * _EACH), _EVENT),
        "rarity.labelled": np.zeros((count, _LABELLED), _EVENT),  # their peaks are signed
    }


@kernel
def advance(
    memos: Any,
    events: Any,
    faults: Any,
    offsets: I64,
    times: I64,
    residuals: Records,
    floor: F64,
    labelled: Mask,
    ignored: Mask,
    out: Records,
) -> None:
    """Fill `out`, of RARITY, which is zeroed. Points that are like a labelled fault become `ignored`."""
    peaks, lengths = np.empty(_PEAKS), np.empty(_LENGTHS)
    for s in range(len(memos)):
        memo = memos[s]
        for n in range(offsets[s], offsets[s + 1]):
            off, time = np.float64(residuals[n].seasonal), times[n]
            if not np.isfinite(off):
                continue
            gate = max(_GATE * memo.usual, floor[n])
            if memo.length:
                size = memo.side * off
                memo.pause = 0 if size > max(_GOES_ON * gate, _OF_PEAK * memo.peak) else memo.pause + 1
                if (
                    memo.pause > 1
                    or size < -gate
                    or (size > _ESCALATES * memo.peak and memo.length > _AFTER_POINTS)
                ):
                    _remember(memo, events[s], faults[s], gate)
                    memo.length = 0
            if not memo.length and not labelled[n]:
                memo.label_peak = 0
            if not memo.length and abs(off) > gate and memo.count >= _WARM_POINTS:
                memo.began, memo.side, memo.peak, memo.in_label = time, 1 if off > 0 else -1, 0.0, 0
                memo.pause, memo.length, memo.total = 0, 1, 0.0
                memo.scheduled = ignored[n] and not labelled[n]
            elif memo.length and not memo.pause:
                memo.length += 1
            if memo.length:
                memo.peak = max(memo.peak, memo.side * off)
                memo.total += memo.side * off * (not memo.pause)
                memo.in_label |= labelled[n]
                row = out[n]
                row["event.length"], row["event.size"] = (
                    min(memo.length, _LONGEST),
                    min(memo.peak / gate, _LIMIT),
                )
                like = _is_like(memo, faults[s])
                row["rarity.labelled"] = like
                ignored[n] |= like
                _compare(memo, events[s, (1 - memo.side) // 2], 0 if like else time, peaks, lengths, row)
            if not ignored[n]:
                memo.count += 1
                bounded = min(abs(off), gate) if memo.count > _WARM_POINTS and gate > floor[n] else abs(off)
                memo.usual += (bounded - memo.usual) / min(memo.count, _USUAL_POINTS)


@kernel
def _is_like(memo: Any, faults: Any) -> bool:
    found = False
    for k in range(len(faults)):
        found |= _LIKE_LABELLED[0] < memo.side * memo.peak / faults[k].peak < _LIKE_LABELLED[1]
    return found


@kernel
def _compare(memo: Any, events: Any, time: int, peaks: F64, lengths: F64, row: Any) -> None:
    for k in range(len(peaks)):
        peaks[k] = lengths[min(k, 2)] = 0
    latest = time - _LIFE
    for k in range(len(events)):
        began, peak, length = (
            np.int64(events[k].began),
            np.float64(events[k].peak),
            np.float64(events[k].length),
        )
        if not time - _LIFE < began < min(time, memo.began - _APART):
            continue
        large, long = _LARGER * peak >= memo.peak, _LONGER * length + 1 >= memo.length
        if large and long:
            row["rarity.precedents"] += 1
            row["rarity.alike"] += peak < _ALIKE * memo.peak
            rising = memo.length <= 2  # a rate over a window climbs to its plateau
            row["rarity.plateaus"] += (
                events[k].level and peak < (_PLATEAU_ABOVE_RISING if rising else _PLATEAU_ABOVE) * memo.peak
            )
            latest = max(latest, int(began))
        for j in range(len(peaks) if long else 0):
            peaks[j], peak = max(peaks[j], peak), min(peaks[j], peak)
        for j in range(len(lengths) if large else 0):
            lengths[j], length = max(lengths[j], length), min(lengths[j], length)
    row["rarity.record"] = min(memo.peak / peaks[0], _LIMIT)
    row["rarity.several"] = min(memo.peak / peaks[2], _LIMIT)
    row["rarity.spread"] = min(peaks[1] / peaks[_PEAKS - 1], _LIMIT) if peaks[_PEAKS - 1] else _LIMIT
    row["rarity.length"], row["rarity.since"] = min(lengths[2], _LONGEST), (time - latest) / _DAY


@kernel
def _remember(memo: Any, both_sides: Any, faults: Any, gate: float) -> None:
    events = both_sides[(1 - memo.side) // 2]
    if memo.in_label:
        # A loose label may cover ordinary events too, so only its largest is the fault.
        if memo.peak > max(_GROSS * gate, memo.label_peak):
            memo.labels += memo.label_peak == 0 and not _is_like(memo, faults)
            if memo.label_peak or not _is_like(memo, faults):
                faults[memo.labels % _LABELLED].peak = memo.side * memo.peak
            memo.label_peak = memo.peak
        return
    if memo.scheduled or _is_like(memo, faults):
        return
    kind = 0
    for end in _CLASS_ENDS:
        kind += memo.length > end
    slot, least = 0, np.inf
    for k in range(len(events)):
        age = memo.began - np.int64(events[k].began)
        if age < _APART:  # the same fault, perhaps: keep what is not outdone
            if events[k].peak >= memo.peak and (events[k].length >= memo.length or k // _EACH == kind):
                return
            if events[k].peak <= memo.peak and (events[k].length <= memo.length or k // _EACH == kind):
                events[k].peak = events[k].began = 0
        worth = events[k].peak * (1 - _AGEING * age / _LIFE) if age < _LIFE else 0.0
        if k // _EACH == kind and worth < least:
            slot, least = k, worth
    if memo.peak > least:
        kept = events[slot]
        kept.began, kept.peak, kept.length = memo.began, memo.peak, min(memo.length, _LONGEST_KEPT)
        kept.level = memo.length >= _LEVEL_POINTS and memo.total > _LEVEL * memo.peak * memo.length
