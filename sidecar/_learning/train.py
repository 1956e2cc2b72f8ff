"""Trains a KPI's model by its method."""

from collections.abc import Sequence
from dataclasses import replace

from sidecar._engine.classifier import Classifier
from sidecar._executor import Run
from sidecar._learning.auto.budget import Recent
from sidecar._learning.auto.train import train_auto
from sidecar._learning.model import Model, Outcome
from sidecar._learning.truth import teaches
from sidecar._settings import Settings
from sidecar._track import Span, Track


def train(
    tracks: Sequence[Track],
    spans: Sequence[Span],
    settings: Settings,
    starter: Classifier,
    incumbent: Model | None = None,
    run: Run = map,
    recent: Recent | None = None,
) -> Outcome:
    """Several tracks may share a key. A budget goes by `recent`, or else by the tracks."""
    incumbent = incumbent or Model()
    if settings.method == "auto":
        recent = recent or Recent(tracks, len({track.key for track in tracks}))
        return train_auto(tracks, spans, settings, starter, incumbent, run, recent)
    if settings.method == "muninn":
        outcome = Outcome(Model(), bool(incumbent.classifiers), "method muninn learns nothing from labels")
    elif not any(map(teaches, spans)):
        reason = "there are no labels to learn from, so the starter model scores"
        outcome = Outcome(Model(), bool(incumbent.classifiers), reason)
    else:
        # Their libraries take a second to load.
        from sidecar._learning.papers.ads import train_ads
        from sidecar._learning.papers.opprentice import train_opprentice

        method = train_opprentice if settings.method == "opprentice" else train_ads
        outcome = method(tracks, spans, settings, incumbent, run)
    if settings.preference.alerts_per_week:
        return replace(
            outcome, reason=f"{outcome.reason}; alerts_per_week needs method auto, and is not used"
        )
    return outcome
