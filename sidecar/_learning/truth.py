"""Reads labels as they were drawn, without looking for the fault inside them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from sidecar._domain.track import Span, Track
from sidecar._learning.metrics import ANOMALY, NORMAL, UNKNOWN, Labels

# Where spans overlap, the later kind wins.
_MEANING = {"reviewed": NORMAL, "normal": NORMAL, "anomaly": ANOMALY, "maintenance": UNKNOWN}


def teaches(span: Span) -> bool:
    return span.kind in ("anomaly", "normal", "reviewed")


def narrowed(spans: Iterable[Span], affected: Mapping[str, list[str]]) -> list[Span]:
    """The spans, with each anomaly repeated once for every series in which training found it."""
    marks = []
    for span in spans:
        found = [key for key in affected.get(span.id, ()) if span.kind == "anomaly" and span.covers(key)]
        marks += [replace(span, keys=frozenset([key])) for key in found] or [span]
    return marks


def points_of(track: Track, span: Span) -> slice:
    """The points in a span, or the next one if it falls between two."""
    columns = track.columns(span.start, span.end)
    return columns if columns.stop > columns.start else track.columns(span.start, span.start + track.step - 1)


def point_labels(track: Track, spans: Iterable[Span]) -> Labels:
    """A label for each point of the grid. Time that nobody marked is unknown, and so are gaps."""
    labels = np.full(len(track.values), UNKNOWN, np.int8)
    own = [span for span in spans if span.covers(track.key)]
    for kind, meaning in _MEANING.items():
        for span in own:
            if span.kind == kind:
                labels[points_of(track, span)] = meaning
    labels[~np.isfinite(track.values)] = UNKNOWN
    return labels
