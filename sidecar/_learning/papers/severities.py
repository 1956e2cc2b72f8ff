"""One series' labelled severities: fits Opprentice's forest to some, and counts its flags on others."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sidecar._domain.settings import Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.decision.flags import Decider
from sidecar._engine.model.forest import Forest
from sidecar._engine.replay import features_of
from sidecar._kernels.compiled import F32, F64, I64, Mask
from sidecar._learning import metrics
from sidecar._learning.metrics import ANOMALY, NORMAL, UNKNOWN, Counts, Labels

TREES = 100
THRESHOLDS: F64 = (np.arange(TREES) + 0.5) / TREES  # one between each two numbers of votes
_MOST = {NORMAL: 3000, ANOMALY: 1000}  # rows of each kind that a forest is fitted to
_SMALLEST = 1e-15  # the usual size of a column that is zero on normal points
_FARTHEST = 1e30  # in usual sizes: scikit-learn's sums must stay within float32


class Examples:
    """The rows of a series' tracks, end to end. Rows that the engine would not score are unknown."""

    def __init__(
        self, tracks: Sequence[Track], labels: Sequence[Labels], spans: Sequence[Span], settings: Settings
    ) -> None:
        parts = [features_of(track, settings, spans, "severities") for track in tracks]
        self._deciders = [
            Decider(rows, track, replace(settings, step=track.step), far_holds=False)
            for rows, track in zip(parts, tracks, strict=True)
        ]
        self._at = [rows.at for rows in parts]
        self._names = parts[0].names
        self._columns = parts[0].columns if len(parts) == 1 else np.hstack([rows.columns for rows in parts])
        self.times: I64 = np.concatenate(
            [track.times[at] for track, at in zip(tracks, self._at, strict=True)]
        )
        self.labels: Labels = np.concatenate(
            [np.where(rows.warm, each[rows.at], UNKNOWN) for rows, each in zip(parts, labels, strict=True)]
        )

    def between(self, start: int, end: int) -> Mask:
        return (self.times >= start) & (self.times < end)

    def has_both(self, rows: Mask) -> bool:
        return all((self.labels[rows] == kind).any() for kind in (NORMAL, ANOMALY))

    def fit(self, rows: Mask, trees: int = TREES) -> Forest:
        """Fully grown trees on the known ones of `rows`."""
        from sklearn.ensemble import RandomForestClassifier  # slow to import, and scoring never needs it

        usual = _usual_sizes(self._columns[:, _evenly(np.flatnonzero(rows & (self.labels == NORMAL)), 2000)])
        samples = [
            self._sample(np.flatnonzero(rows & (self.labels == kind)), _MOST[kind], usual) for kind in _MOST
        ]
        chosen, weights = map(np.concatenate, zip(*samples, strict=True))
        # scikit-learn takes values within 1e-7 for equal, so it is given them in their usual size.
        table = np.minimum(self._columns[:, chosen].T / usual, _FARTHEST)
        classifier = RandomForestClassifier(trees, max_samples=1.0, random_state=0)
        forest = Forest.from_sklearn(classifier.fit(table, self.labels[chosen], weights), self._names)
        return replace(forest, split=(forest.split * usual[forest.feature]).astype(np.float32))

    def curves(self, tests: Sequence[tuple[Mask, Forest]]) -> list[list[Counts]]:
        """For some rows and the forest that scores them, the counts at each of THRESHOLDS.

        Flags come from the engine's own decision, with the duration filter and the KPI's rules.
        """
        scores = np.zeros(len(self.times), np.float32)
        for rows, forest in tests:
            scores[rows] = forest.predict(self._columns[:, rows], self._names)
        curves: list[list[Counts]] = [[] for _ in tests]
        for threshold in THRESHOLDS:
            flags = self._flags(scores, threshold)
            for curve, (rows, _) in zip(curves, tests, strict=True):
                curve.append(metrics.count(self.labels[rows], flags[rows]))
        return curves

    def _flags(self, scores: F32, threshold: float) -> Mask:
        pieces = np.split(scores, np.cumsum([len(at) for at in self._at[:-1]], dtype=int))
        tracks = zip(self._deciders, pieces, self._at, strict=True)
        return np.concatenate(
            [decider.flags(piece, threshold, threshold)[at] for decider, piece, at in tracks]
        )

    def _sample(self, rows: I64, most: int, usual: F64) -> tuple[I64, F64]:
        """At most `most` of `rows`, weighted to stand for all.

        A third are the most extreme ones. Normal points that look wrong are rare, and they are what
        keeps a forest from false alarms.
        """
        if len(rows) <= most:
            return rows, np.ones(len(rows))
        extremity = np.zeros(len(rows))
        for column, size in zip(self._columns, usual, strict=True):
            np.maximum(extremity, column[rows] / size, out=extremity)
        ordinary, extreme = np.split(rows[np.argsort(extremity, kind="stable")], [-(most // 3)])
        drawn = _evenly(ordinary, most - len(extreme))
        return np.r_[extreme, drawn], np.r_[
            np.ones(len(extreme)), np.full(len(drawn), len(ordinary) / len(drawn))
        ]


def _evenly(rows: I64, most: int) -> I64:
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]


def _usual_sizes(columns: F32) -> F64:
    """Each column's 0.99 quantile, as a power of two so that scaling by it rounds nothing."""
    sizes = np.quantile(columns, 0.99, axis=1).astype(np.float64)
    return np.asarray(2.0 ** np.round(np.log2(np.where(sizes > 0, sizes, _SMALLEST))), np.float64)
