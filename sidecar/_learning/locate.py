"""Finds the series and the points that a loosely drawn label meant."""

import warnings

import numpy as np

from sidecar._domain.settings import DAY, HOUR
from sidecar._domain.track import Span
from sidecar._kernels.compiled import F32, I64, Mask

_POINT_REACH = 900  # seconds either side of a point annotation in which its fault is looked for
_LONGEST_FOUND = 2 * HOUR  # after a point annotation
_EDGE = 0.4  # points below this share of the span's greatest suspicion are its loose edges
_PLAIN = 1.5  # a point with this much suspicion is never an edge, however high the peak
_ORDINARY = 0.6  # and a point with less is always an edge, unless the peak itself is as low
_PAUSE = 3  # ordinary points that end the fault around a point annotation


def search_window(span: Span, step: int) -> tuple[int, int]:
    """The first and last time at which a label's fault may lie."""
    if span.end > span.start:
        return span.start, max(span.end, span.start + step - 1)
    reach = max(_POINT_REACH, 2 * step)
    return span.start - reach, span.start + max(reach, _LONGEST_FOUND)


def fault(span: Span, step: int, times: I64, suspicion: F32) -> Mask:
    """Which points of the search window the label means. At least one, if any point is near enough."""
    if not len(times):
        return np.zeros(0, bool)
    nearness = np.ones(len(times))
    if span.end == span.start:
        distance = np.abs(times - span.start) / max(_POINT_REACH, 2 * step)
        nearness = np.where(distance <= 1, 1 - distance / 2, 0)
        if not nearness.any():
            return np.zeros(len(times), bool)
    peak = int(np.argmax((suspicion + 1e-6) * nearness))
    found = clearest(suspicion, float(suspicion[peak]))
    if span.end == span.start:
        where = np.flatnonzero(found)
        stretch = np.cumsum(np.diff(where, prepend=where[0]) > _PAUSE)
        found[where[stretch != stretch[where == peak]]] = False
    return found


def clearest(suspicion: F32, top: float) -> Mask:
    """The points that are not the loose edges of a fault that peaks at `top`."""
    return suspicion >= min(max(_EDGE * top, min(_ORDINARY, 0.7 * top)), _PLAIN)


def shortlist(values: F32, start: int, step: int, span: Span, limit: int = 20) -> I64:
    """The rows of `values` ([S, T]) that a label on a wide KPI most likely means, likeliest first.

    This is a cheap screen, for choosing the series that are worth replaying: it compares the
    change from a step, an hour and a day earlier inside the span with the same changes before it.
    """
    first, last = ((time - start) // step for time in search_window(span, step))
    first, last = max(first, 0), max(last + 1, 1)
    values = np.where(np.isfinite(values), values, np.nan)[:, :last]
    scores = np.zeros(len(values))
    if first >= values.shape[1]:
        return np.zeros(0, np.int64)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # of rows with no points
        for lag in (1, max(2, HOUR // step), DAY // step):
            change = np.abs(values[:, lag:] - values[:, :-lag])
            before, during = np.split(change, [max(0, first - lag)], axis=1)
            if before.shape[1] and during.shape[1]:
                usual = np.nanmean(before, axis=1) + 1e-6 * np.nanmean(np.abs(values), axis=1)
                size = np.fmax.reduce(during, axis=1) / 4 + np.nanmean(during, axis=1)
                scores = np.fmax(scores, size / usual)
    reporting = np.flatnonzero(np.isfinite(values[:, first:]).any(axis=1))
    return reporting[np.argsort(-scores[reporting], kind="stable")[:limit]]
