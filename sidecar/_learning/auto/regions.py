"""What marks cover: no more than what was marked normal, and no less than a marked incident."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from sidecar._compiled import F32, F64, Mask
from sidecar._engine.classifier import Regions
from sidecar._learning.auto.labelled import LabelledSeries
from sidecar._learning.metrics import ANOMALY, NORMAL

Box = Mapping[str, tuple[float, float]]  # a feature that it leaves out is not limited

LARGER = 1.5  # times the size or the length of what was marked: more than this is something else
_SPARE_POINTS = 2
_SLIGHT_DROP = 0.25  # of the expected value
_SMALLER = 0.75  # of an incident's size
_GROSS = 3.5  # times the greatest departure of the last two weeks
_MOST = 1000  # boxes of one series, the latest

_SIZES = ("seasonal.daily", "at_hour.daily")
_LENGTHS = ("run.length", "event.length")
_OTHER_FAULTS = ("frozen", "overdue", "creeping")
_NAMES = ("raw.departure", "side", "seasonal.share", "seasonal.record", *_SIZES, *_LENGTHS, *_OTHER_FAULTS)


class Coverage:
    """On its own series a mark is measured in that series' unit, and on the others against their scales."""

    def __init__(self, series: Sequence[LabelledSeries], verdict: int) -> None:
        make = _harmless if verdict == NORMAL else _like_incident
        boxes: dict[str, list[tuple[list[Box], list[Box]]]] = {}
        for each in series:
            for rows, found in zip(each.event_rows, each.events.verdict, strict=True):
                marked = each.labels[each.study.kept[rows]] == verdict
                if found == verdict and marked.any():
                    feature = {name: each.study.feature(name)[rows][marked] for name in _NAMES}
                    boxes.setdefault(each.key, []).append(make(feature))
        self._always = _bounds([{"seasonal.record": (_GROSS, np.inf)}] if verdict == ANOMALY else [])
        self._own = {
            key: _bounds(b for own, _ in found[-_MOST:] for b in own) for key, found in boxes.items()
        }
        self._lent = {
            key: _bounds(b for _, lent in found[-_MOST:] for b in lent) for key, found in boxes.items()
        }

    def __contains__(self, key: str) -> bool:
        return key in self._own

    def of(self, key: str | None) -> Regions:
        """None stands for any series without marks."""
        parts = [self._own[key] if other == key else lent for other, lent in self._lent.items()]
        bounds = _outermost(np.concatenate([self._always, *parts]))
        return Regions(_NAMES, bounds[:, :, 0], bounds[:, :, 1])


def _harmless(feature: Mapping[str, F32]) -> tuple[list[Box], list[Box]]:
    """For its own series, and for others. Both sides get room for noise, as scores outlast an event."""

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


def _like_incident(feature: Mapping[str, F32]) -> tuple[list[Box], list[Box]]:
    peak = np.argmax(np.abs(feature["raw.departure"]))
    off, side, size = (float(feature[name][peak]) for name in ("raw.departure", "side", "seasonal.daily"))
    own = {"raw.departure": (_SMALLER * off, np.inf) if off > 0 else (-np.inf, _SMALLER * off)}
    return [own], [{"side": (side, side), "seasonal.daily": (_SMALLER * size, np.inf)}]


def _bounds(boxes: Iterable[Box]) -> F64:
    """[boxes, names, 2]"""
    rows = [[box.get(name, (-np.inf, np.inf)) for name in _NAMES] for box in boxes]
    return _outermost(np.array(rows, np.float64).reshape(-1, len(_NAMES), 2))


def _outermost(bounds: F64) -> F64:
    """Leave out each box that lies within another."""
    reach = (bounds * [-1, 1]).reshape(-1, 2 * len(_NAMES))
    order, kept = np.lexsort(reach.T)[::-1], []
    while len(order):
        kept.append(order[0])
        order = order[(reach[order] > reach[order[0]]).any(axis=1)]
    return bounds[kept]
