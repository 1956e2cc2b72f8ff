"""Bounds, as boxes of feature values, on what a label may change.

A normal label may silence only events that are not much larger or longer than the labelled one. A budget
may not silence an event that is nearly as large as a labelled fault.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sidecar._engine.model.classifier import Regions
from sidecar._kernels.compiled import F32, F64, Mask
from sidecar._learning.auto.labelled import LabelledSeries
from sidecar._learning.metrics import ANOMALY, NORMAL

Box = Mapping[str, tuple[float, float]]  # a feature that it leaves out is not limited

LARGER = 1.5  # a normal label covers events of up to this many times its size and its length
_SPARE_POINTS = 2
_SLIGHT_DROP = 0.25  # of the expected value
_SMALLER = 0.75  # an event of this share of a labelled fault's size is exempt from the budget
_GROSS = 3.5  # times the greatest departure of the last two weeks
_SURE = 2.5  # log-odds above the starter model's threshold

_SIZES = ("seasonal.daily", "at_hour.daily")
_LENGTHS = ("run.length", "event.length")
_OTHER_FAULTS = ("frozen", "overdue", "creeping")
_NAMES = ("raw.departure", "side", "seasonal.share", "seasonal.record", *_SIZES, *_LENGTHS, *_OTHER_FAULTS)


@dataclass(frozen=True)
class _LabelledEvent:
    """An event's boxes: `own` in its series' unit, and `lent` for other series, relative to their scales."""

    key: str
    own: F64  # boxes, as [boxes, names, 2]
    lent: F64
    peak: F32  # [names]
    excess: float  # the starter model's highest log-odds, less its threshold


class Coverage:
    def __init__(self, marks: Sequence[_LabelledEvent], always: Sequence[Box] = ()) -> None:
        by_key = defaultdict(list)
        for mark in marks:
            by_key[mark.key].append(mark)
        self._always = _bounds(always)
        self._own = {key: _outermost([mark.own for mark in own]) for key, own in by_key.items()}
        self._lent = {key: _outermost([mark.lent for mark in own]) for key, own in by_key.items()}

    def __contains__(self, key: str) -> bool:
        return key in self._own

    def of(self, key: str | None) -> Regions:
        """The boxes for one series. None stands for any series without labels."""
        parts = [self._own[key] if other == key else lent for other, lent in self._lent.items()]
        bounds = _outermost([self._always, *parts])
        return Regions(_NAMES, bounds[:, :, 0], bounds[:, :, 1])


def harmless(series: Sequence[LabelledSeries]) -> Coverage:
    """What the normal labels cover.

    A plain outage that exceeds every other normal event may have been labelled by mistake, so it counts
    only once a second label agrees.
    """
    marks = list(_labelled_events(series, NORMAL, _normal_boxes))
    if len(marks) > 1:
        own, lent = np.array([mark.own for mark in marks]), np.array([mark.lent for mark in marks])
        keys = np.array([mark.key for mark in marks])

        def confirmed(mark: _LabelledEvent) -> bool:
            boxes = np.where((keys == mark.key)[:, None, None, None], own, lent)
            inside = (boxes[..., 0] <= mark.peak) & (mark.peak <= boxes[..., 1])
            return int(np.any(np.all(inside, axis=2), axis=1).sum()) > 1

        marks = [mark for mark in marks if mark.excess < _SURE or confirmed(mark)]
    return Coverage(marks)


def outlasting(series: Sequence[LabelledSeries]) -> Coverage:
    """On each series, the events that are as large as a false alert there, but clearly longer."""
    return Coverage([each for each in _labelled_events(series, NORMAL, _longer_boxes) if each.excess >= 0])


def never_silenced(series: Sequence[LabelledSeries]) -> Coverage:
    """What a budget may not silence: gross departures, and events as large as a labelled fault."""
    return Coverage(
        list(_labelled_events(series, ANOMALY, _fault_boxes)), [{"seasonal.record": (_GROSS, np.inf)}]
    )


def _labelled_events(
    series: Sequence[LabelledSeries],
    verdict: int,
    boxes_of: Callable[[Mapping[str, F32]], tuple[list[Box], list[Box]]],
) -> Iterator[_LabelledEvent]:
    for each in series:
        replayed = each.replayed
        columns = np.array([replayed.feature(name) for name in _NAMES])
        for rows, found in zip(each.event_rows, each.events.verdict, strict=True):
            marked = rows.start + np.flatnonzero(each.labels[replayed.kept[rows]] == verdict)
            if found == verdict and len(marked):
                feature = dict(zip(_NAMES, columns[:, marked], strict=True))
                own, lent = map(_bounds, boxes_of(feature))
                peak = columns[:, marked[np.argmax(np.abs(feature["raw.departure"]))]]
                yield _LabelledEvent(each.key, own, lent, peak, replayed.excess[replayed.kept[marked]].max())


def _normal_boxes(feature: Mapping[str, F32]) -> tuple[list[Box], list[Box]]:
    """The boxes of a normal event, for its own series and for others.

    The opposite side gets room for ordinary noise, because scores stay high just after an event.
    """

    def up_to(name: str, rows: Mask, least: float) -> tuple[float, float]:
        return -np.inf, max(LARGER * float(feature[name][rows].max(initial=0)), least)

    rest = {name: (-np.inf, LARGER * float(feature[name].max()) + _SPARE_POINTS) for name in _LENGTHS}
    rest |= {name: (-np.inf, float(feature[name].max())) for name in _OTHER_FAULTS}
    off = feature["raw.departure"].astype(np.float64)
    noise = np.abs(off).max() / max(2, np.abs(feature["seasonal.daily"]).max())
    rise = {"raw.departure": (0, max(LARGER * off.max(), noise))}
    # At night, a drop of the same size may be most of the traffic.
    drop = {
        "raw.departure": (min(LARGER * off.min(), -noise), 0),
        "seasonal.share": up_to("seasonal.share", off < 0, _SLIGHT_DROP),
    }
    lent = [
        {"side": (side, side)} | {name: up_to(name, feature["side"] == side, 0.5) for name in _SIZES} | rest
        for side in (1.0, -1.0)
    ]
    return [rise | rest, drop | rest], list(lent)


def _fault_boxes(feature: Mapping[str, F32]) -> tuple[list[Box], list[Box]]:
    peak = np.argmax(np.abs(feature["raw.departure"]))
    off, side, size = (float(feature[name][peak]) for name in ("raw.departure", "side", "seasonal.daily"))
    own = {"raw.departure": (_SMALLER * off, np.inf) if off > 0 else (-np.inf, _SMALLER * off)}
    return [own], [{"side": (side, side), "seasonal.daily": (_SMALLER * size, np.inf)}]


def _longer_boxes(feature: Mapping[str, F32]) -> tuple[list[Box], list[Box]]:
    [as_large], _ = _fault_boxes(feature)
    longer = {name: (LARGER * float(feature[name].max()) + _SPARE_POINTS, np.inf) for name in _LENGTHS}
    return [{**as_large, **longer}], []


def _bounds(boxes: Iterable[Box]) -> F64:
    rows = [[box.get(name, (-np.inf, np.inf)) for name in _NAMES] for box in boxes]
    return np.array(rows, np.float64).reshape(-1, len(_NAMES), 2)


def _outermost(parts: Sequence[F64]) -> F64:
    """All the boxes, except those that lie within another."""
    bounds = np.concatenate(parts)
    reach = (bounds * [-1, 1]).reshape(-1, 2 * len(_NAMES))
    order, kept = np.lexsort(reach.T)[::-1], []
    while len(order):
        kept.append(order[0])
        order = order[(reach[order] > reach[order[0]]).any(axis=1)]
    return bounds[kept]
