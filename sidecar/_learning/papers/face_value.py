"""Sorts out the labels that the papers' methods can use. Those methods take a label as it was drawn."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from sidecar._domain.settings import DAY, Method
from sidecar._domain.track import Span, Track
from sidecar._learning.metrics import ANOMALY, NORMAL, Labels


class Placed:
    """Labels in which each anomaly is on one series. Those that cover several are `unplaced`."""

    def __init__(self, spans: Sequence[Span], keys: Collection[str]) -> None:
        meant = {span: list(filter(span.covers, keys)) for span in spans if span.kind == "anomaly"}
        self.affected = {span.id: found for span, found in meant.items() if len(found) == 1}
        self.unplaced = [span for span, found in meant.items() if len(found) > 1]
        # Whichever series such a span meant, none of them is known to have been normal in it.
        self.spans = [
            replace(span, kind="maintenance") if len(meant.get(span, ())) > 1 else span for span in spans
        ]

    def unused(self, method: Method, trained: Collection[str]) -> dict[str, str]:
        """Why a span taught nothing, by its id, if only the series `trained` had enough labels."""
        ambiguous = f"method {method} does not guess which series was wrong; narrow it with LABEL=VALUE tags"
        judged = [span for span in self.spans if span.kind in ("anomaly", "normal")]
        lonely = {span.id: too_little(method) for span in judged if not any(map(span.covers, trained))}
        return {span.id: ambiguous for span in self.unplaced} | lonely


def has_enough(tracks: Sequence[Track], labels: Sequence[Labels]) -> bool:
    normal = sum(track.step * np.sum(each == NORMAL) for track, each in zip(tracks, labels, strict=True))
    return bool(normal >= DAY) and any((each == ANOMALY).any() for each in labels)


def too_little(method: Method) -> str:
    return (
        f"method {method} needs a marked anomaly and a day of time known to be normal on the same series; "
        "mark the faults of a day or more, then mark that time `reviewed`"
    )
