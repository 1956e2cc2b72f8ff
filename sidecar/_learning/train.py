"""Trains a KPI's model by its method."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, islice

from sidecar._domain.parallel import Run
from sidecar._domain.settings import Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.model.classifier import Classifier
from sidecar._learning.admission import admit
from sidecar._learning.auto.budget import Recent
from sidecar._learning.auto.train import train_auto
from sidecar._learning.model import Model, Outcome
from sidecar._learning.truth import teaches


def train(
    tracks: Sequence[Track],
    spans: Sequence[Span],
    settings: Settings,
    starter: Classifier,
    incumbent: Model | None = None,
    run: Run = map,
    recent: Recent | None = None,
) -> Outcome:
    """Train a model, and admit it only if it can still flag.

    Several tracks may share a key. An alert budget is set on `recent`, or else on the tracks.
    """
    incumbent, samples = incumbent or Model(), list(tracks)
    recent = recent or Recent(tracks, len({track.key for track in tracks}))
    if not samples and settings.preference.alerts_per_week:
        # A budget changes the model of a KPI that has no labels, so that model needs a series to be tried on.
        rest = iter(recent.tracks)
        samples = list(islice(rest, 1))
        recent = replace(recent, tracks=chain(samples, rest))
    outcome = _by_method(tracks, spans, settings, starter, incumbent, run, recent)
    return admit(outcome, incumbent, samples, settings, starter, run)


def _by_method(
    tracks: Sequence[Track],
    spans: Sequence[Span],
    settings: Settings,
    starter: Classifier,
    incumbent: Model,
    run: Run,
    recent: Recent,
) -> Outcome:
    if settings.method == "auto":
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
