"""Compares the time spans of labels and alerts on a KPI's grid of points. A span includes both its ends."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

# People mark the edges of an event loosely. A span is "much longer" than another only when it is more than
# twice as long, plus this many points: 28 minutes against an 11-minute alert at a step of one minute.
_LOOSE_POINTS = 5
_LOOSE_OVERHANG = 20  # points


class Timed(Protocol):
    @property
    def start(self) -> int: ...
    @property
    def end(self) -> int: ...


class Period(NamedTuple):
    start: int
    end: int


_Item = TypeVar("_Item", bound=Timed)


class Timeline(Generic[_Item]):
    """Finds the items that overlap a time span, quickly enough for tens of thousands of labels."""

    def __init__(self, items: Sequence[_Item]) -> None:
        self._items = items
        self._starts = np.array([item.start for item in items], np.int64)
        self._ends = np.array([item.end for item in items], np.int64)

    def overlapping(self, start: float, end: float) -> list[_Item]:
        rows = np.flatnonzero((self._starts <= end) & (self._ends >= start))
        return [self._items[row] for row in rows.tolist()]


def on_grid(start: int, end: int, step: int) -> Period:
    """The first and last point in a span, or the nearest point if the span holds none."""
    first, last = -(-start // step) * step, end // step * step
    if first <= last:
        return Period(first, last)
    nearest = (start + end + step) // (2 * step) * step
    return Period(nearest, nearest)


def hull(*spans: Timed) -> Period:
    """The shortest span that contains all of `spans`."""
    return Period(min(span.start for span in spans), max(span.end for span in spans))


def overlap(one: Timed, other: Timed) -> bool:
    return one.start <= other.end and other.start <= one.end


def contains(outer: Timed, inner: Timed) -> bool:
    return outer.start <= inner.start and inner.end <= outer.end


def covers_half(cover: Timed, span: Timed, step: int) -> bool:
    """Whether at least half of the points of `span` lie in `cover`."""
    shared = Period(max(cover.start, span.start), min(cover.end, span.end))
    return 2 * _points(shared, step) >= _points(span, step)


def much_longer(one: Timed, other: Timed, step: int) -> bool:
    return _points(one, step) > 2 * _points(other, step) + _LOOSE_POINTS


def sticks_out(span: Timed, cover: Timed, step: int) -> bool:
    """Whether more of `span` lies outside `cover` than loose edges explain: 20 points and a quarter of it."""
    outside = (max(0, cover.start - span.start) + max(0, span.end - cover.end)) // step
    return outside > max(_LOOSE_OVERHANG, _points(span, step) // 4)


def without(span: Timed, cuts: Sequence[Period], step: int) -> list[Period]:
    """The parts of `span` that are left when the points of `cuts` are taken out."""
    parts, start = [], span.start
    for cut in sorted(cuts):
        parts.append(Period(start, min(span.end, cut.start - step)))
        start = max(start, cut.end + step)
    return [part for part in (*parts, Period(start, span.end)) if part.start <= part.end]


def _points(span: Timed, step: int) -> int:
    return (span.end - span.start) // step + 1
