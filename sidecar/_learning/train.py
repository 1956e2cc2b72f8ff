"""Trains a KPI's model by its method."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from sidecar._engine.classifier import Classifier
from sidecar._learning.model import Model, Outcome
from sidecar._settings import Settings
from sidecar._track import Span, Track


def train(
    tracks: Sequence[Track],
    spans: Sequence[Span],
    settings: Settings,
    starter: Classifier,
    incumbent: Model | None = None,
    run: Callable[..., Iterable[Any]] = map,
) -> Outcome:
    """`run` is an ordered map, which may work in other processes. Several tracks may share a key."""
    had_learnt = incumbent is not None and bool(incumbent.classifiers)
    if settings.method == "muninn":
        return Outcome(Model(), had_learnt, "method muninn learns nothing from labels")
    if not any(span.kind in ("anomaly", "normal", "reviewed") for span in spans):
        return Outcome(Model(), had_learnt, "there are no labels to learn from, so the starter model scores")
    # Each method is imported when it is needed, as its libraries take a second to load.
    if settings.method == "auto":
        from sidecar._learning.auto.train import train_auto

        return train_auto(tracks, spans, settings, starter, incumbent, run)
    from sidecar._learning.papers.ads import train_ads
    from sidecar._learning.papers.opprentice import train_opprentice

    method = train_opprentice if settings.method == "opprentice" else train_ads
    return method(tracks, spans, settings, incumbent, run)
