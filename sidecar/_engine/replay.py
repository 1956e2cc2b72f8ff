"""Runs one stored series through a fresh engine: for backtests, training and the review page."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from sidecar._domain.detections import Detections
from sidecar._domain.settings import Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.decision.wording import Reason, reasons
from sidecar._engine.engine import Engine
from sidecar._engine.features.fleet import fleet_features
from sidecar._engine.features.pipeline import Pipeline, Rows
from sidecar._engine.model.classifier import MUNINN, Classifier, Inputs
from sidecar._kernels.compiled import F32

ROW_PARTS = ("columns", "at", "expected", "band", "warm")  # the arrays of Rows, in order


def replay(
    track: Track, settings: Settings, classifier: Classifier, spans: Iterable[Span] = (), since: int = 0
) -> Detections:
    """The service's output for each point, as arrays of [1, T].

    Points before `since` only update the baselines, which is quicker, and are left out of the result.
    """
    settings = replace(settings, step=track.step)
    inputs = "muninn" if settings.method == "muninn" else classifier.inputs
    engine = _alone(track, settings, classifier, spans, Pipeline(settings, inputs))
    values, fleet = track.values[None], _fleet(track, settings)
    if first := track.columns(since, track.end).start if since else 0:
        engine.advance(track.start, values[:, :first], False, None if fleet is None else fleet[..., :first])
        values, fleet = values[:, first:], None if fleet is None else fleet[..., first:]
    return engine.advance(track.start + first * track.step, values, fleet_features=fleet)


def row_pieces(
    track: Track,
    settings: Settings,
    spans: Iterable[Span] = (),
    inputs: Inputs = "features",
) -> Iterator[Rows]:
    """Yield the track's rows a piece at a time, for callers that keep only some of them."""
    settings = replace(settings, step=track.step)
    engine = _alone(track, settings, MUNINN, spans, Pipeline(settings, inputs))
    values = np.ascontiguousarray(track.values[None], np.float32)
    for chunk in engine.chunks(track.start, values, _fleet(track, settings)):
        rows = chunk.extract.rows[inputs]
        yield replace(rows, at=rows.at + chunk.steps.start)


def features_of(
    track: Track, settings: Settings, spans: Iterable[Span] = (), inputs: Inputs = "features"
) -> Rows:
    """A row for each point of the track."""
    if not len(track.values):
        track = replace(track, values=np.full(1, np.nan, np.float32), fleet=None)
    return join(list(row_pieces(track, settings, spans, inputs)))


def join(pieces: list[Rows]) -> Rows:
    return Rows(
        pieces[0].names, *(np.concatenate([getattr(p, part) for p in pieces], axis=-1) for part in ROW_PARTS)
    )


def explain(
    track: Track, settings: Settings, classifier: Classifier, time: float, spans: Iterable[Span] = ()
) -> list[Reason]:
    """Why the last point up to `time` scored as it did, strongest reason first."""
    classifier = MUNINN if settings.method == "muninn" else classifier
    track = track.between(track.start, time)
    last = None
    for rows in row_pieces(track, settings, spans, classifier.inputs):
        last = rows if len(rows.at) else last
    return [] if last is None else reasons(track, settings, classifier, last)


def _alone(
    track: Track, settings: Settings, classifier: Classifier, spans: Iterable[Span], pipeline: Pipeline
) -> Engine:
    engine = Engine(replace(settings, fleet=replace(settings.fleet, enabled=False)), classifier, pipeline)
    engine.add([track.key])
    engine.mark(span for span in spans if span.covers(track.key))
    return engine


def _fleet(track: Track, settings: Settings) -> F32 | None:
    if track.fleet is None or not settings.fleet.enabled or not len(track.values):
        return None
    return fleet_features(settings, track.values, track.fleet)[:, None]
