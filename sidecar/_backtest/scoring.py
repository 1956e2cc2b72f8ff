"""Replays one series through the engine. This runs in a worker, so it neither reads nor writes files."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sidecar._domain.settings import Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.model.classifier import Classifier
from sidecar._engine.replay import replay
from sidecar._incidents.evidence import Departure, departures
from sidecar._kernels.compiled import F32, Mask


@dataclass(frozen=True)
class ReplayJob:
    tracks: list[Track]  # the stretches of one series, in order of time
    settings: Settings
    classifier: Classifier
    spans: Sequence[Span] = ()
    kpi: str = ""
    since: int = 0  # `find_departures` scores no point before this time


@dataclass(frozen=True)
class Replayed:
    """The arrays hold the points of all the job's tracks, laid end to end."""

    scores: F32
    flags: Mask
    expected: F32
    why: NDArray[np.uint8]  # an index into REASONS
    threshold: float


def score_series(job: ReplayJob) -> Replayed:
    parts = [replay(track, job.settings, job.classifier, job.spans) for track in job.tracks]
    scores, flags, expected, why = (
        np.concatenate([getattr(part, name)[0] for part in parts])
        for name in ("score", "flag", "expected", "reason")
    )
    return Replayed(scores, flags, expected, why, float(parts[-1].threshold[0]))


def find_departures(job: ReplayJob) -> list[Departure]:
    """Only the points that are flagged or are evidence of an incident, in order of time."""
    found = []
    for track in job.tracks:
        settings = replace(job.settings, step=track.step)
        scored = replay(track, settings, job.classifier, job.spans, job.since)
        found += departures(job.kpi, [track.key], settings, scored)
    return found
