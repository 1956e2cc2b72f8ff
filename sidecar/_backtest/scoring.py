"""Replays one series. It runs in a worker, so it neither reads nor writes files."""

from collections import Counter
from dataclasses import dataclass, field, fields

import numpy as np
from numpy.typing import NDArray

from sidecar._compiled import F32, F64, Mask
from sidecar._engine.model.classifier import Classifier
from sidecar._engine.replay import replay
from sidecar._settings import Settings
from sidecar._track import Span, Track

_ROWS_EXPLAINED = 20


@dataclass(frozen=True)
class ReplayJob:
    tracks: list[Track]
    settings: Settings
    classifier: Classifier
    spans: list[Span]
    trained: int  # how many points with a value the training share has


@dataclass(frozen=True)
class Replayed:
    """For the points of a job's tracks, laid end to end."""

    scores: F32
    flags: Mask
    expected: F32
    why: NDArray[np.uint8]  # an index into REASONS
    threshold: float
    reasons: dict[str, float]  # how far each feature raised the scores that crossed the threshold


@dataclass(frozen=True, eq=False)
class _Watched(Classifier):
    """Keeps the rows at which the score crosses the threshold, so that they need no second replay."""

    sizes: list[int] = field(default_factory=list)
    crossings: list[tuple[int, F32, tuple[str, ...]]] = field(default_factory=list)

    def score(self, columns: F32, names: tuple[str, ...]) -> F64:
        scores = super().score(columns, names)
        high = np.flatnonzero(scores >= self.threshold)
        for row in high[np.diff(high, prepend=-2) > 1][:3].tolist():
            self.crossings.append((sum(self.sizes) + row, columns[:, row].copy(), names))
        self.sizes.append(len(scores))
        return scores

    def reasons(self, first: int) -> dict[str, float]:
        """From a sample of the crossings from row `first` on, each standing for its share of them."""
        crossings = [each for each in self.crossings if each[0] >= first]
        sample = crossings[:: len(crossings) // _ROWS_EXPLAINED + 1]
        reasons: Counter[str] = Counter()
        for _, row, names in sample:
            shares = self.contributions(row, names)
            reasons.update(dict(zip(names, (shares * len(crossings) / len(sample)).tolist(), strict=True)))
        return dict(reasons)


def score_series(job: ReplayJob) -> Replayed:
    watched = _Watched(**{each.name: getattr(job.classifier, each.name) for each in fields(job.classifier)})
    parts = [replay(track, job.settings, watched, job.spans) for track in job.tracks]
    scores, flags, expected, why = (
        np.concatenate([getattr(part, name)[0] for part in parts])
        for name in ("score", "flag", "expected", "reason")
    )
    return Replayed(scores, flags, expected, why, float(parts[-1].threshold[0]), watched.reasons(job.trained))
