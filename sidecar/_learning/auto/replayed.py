"""Replays a track through the engine, and keeps the features that training needs."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sidecar._domain.parallel import Run
from sidecar._domain.settings import HOUR, Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.decision.flags import Decider, barred
from sidecar._engine.features.pipeline import Rows
from sidecar._engine.model.classifier import Classifier, logit
from sidecar._engine.replay import join, row_pieces
from sidecar._engine.scheduled import scheduled_spans
from sidecar._kernels.compiled import F32, F64, I64, Mask
from sidecar._learning.locate import search_window
from sidecar._learning.sampling import chance, suspicion

BRIEF = 20  # points; a fault that lasts longer is a long one
_PER_SPAN = 120  # rows kept from the start of a marked span, and as many again from its rest
_ROWS = 200_000  # suspect rows kept in memory, over all tracks
_MOST_SUSPECT = 0.05  # of a track's points
_SPARSE_FROM = 500_000  # points: fewer are sampled more densely


@dataclass(frozen=True, eq=False)
class ReplayedTrack:
    """`rows` has all N points, but features only for the M in `kept`.

    Those are the marked ones, a random sample, and the most suspect ones: all the others are so
    ordinary that no correction would make them flag.
    """

    track: Track
    rows: Rows
    margin: F64  # [N] the starter model's log-odds
    excess: F64  # [N] the same, less its threshold; -inf where the settings allow no flag
    hold: float  # the excess at which a flag stays up
    suspicion: F32  # [N]
    kept: I64  # [M]
    stands_for: F64  # [M] how many points a sampled row represents; 0 outside the sample
    excluded: Sequence[Span]
    decider: Decider

    @property
    def times(self) -> I64:
        return self.track.start + self.track.step * self.rows.at

    def feature(self, name: str) -> F32:
        return np.asarray(self.rows.columns[self.rows.names.index(name)])

    def within(self, start: float, end: float) -> slice:
        """The rows from `start` to `end`, both included."""
        columns = self.track.columns(start, end)
        return slice(*np.searchsorted(self.rows.at, [columns.start, columns.stop]).tolist())

    def flags(self, excess: F64 | None = None, hold: float | None = None) -> Mask:
        """The flags of all N rows, given each kept row's `excess`. The default is the starter model's."""
        everywhere = np.full(len(self.margin), -np.inf, np.float32)
        everywhere[self.kept] = self.excess[self.kept] if excess is None else excess
        return self.decider.flags(everywhere, 0, self.hold if hold is None else hold)[self.rows.at]

    def flags_by(self, classifier: Classifier) -> Mask:
        return self.flags(self.excess_by(classifier), logit(classifier.hold) - logit(classifier.threshold))

    def excess_by(self, classifier: Classifier) -> F64:
        """How many log-odds each kept row lies above the classifier's threshold."""
        margin = classifier.margin(self.rows.columns, self.rows.names) - logit(classifier.threshold)
        return np.where(np.isfinite(self.excess[self.kept]), margin, -np.inf)


@dataclass(frozen=True)
class _ReplayJob:
    track: Track
    spans: Sequence[Span]
    settings: Settings
    starter: Classifier
    suspects: int  # rows to keep
    density: float  # how many times larger than usual the random sample is


def replay_tracks(
    tracks: Sequence[Track], spans: Sequence[Span], settings: Settings, starter: Classifier, run: Run = map
) -> list[ReplayedTrack]:
    usable = [track for track in tracks if np.isfinite(track.values).any()]
    own = spans_by_key(spans, {track.key for track in usable})
    points = max(sum(len(track.values) for track in usable), 1)
    share, density = min(_MOST_SUSPECT, _ROWS / points), float(np.clip(_SPARSE_FROM / points, 1, 12))
    jobs = [
        _ReplayJob(
            track, own[track.key], settings, starter, max(1000, int(share * len(track.values))), density
        )
        for track in usable
    ]
    return list(run(_replay, jobs))


def spans_by_key(spans: Sequence[Span], keys: set[str]) -> dict[str, list[Span]]:
    """Each series' spans. If a KPI has one series, every span names it, so that its anomalies are placed."""
    if len(keys) == 1:
        spans = [replace(span, keys=span.keys or frozenset(keys)) for span in spans]
    general = [span for span in spans if span.keys is None]
    own: dict[str, list[Span]] = defaultdict(general.copy)
    for span in spans:
        for key in keys & (span.keys or set()):
            own[key].append(span)
    return own


def excluded_spans(track: Track, spans: Sequence[Span], settings: Settings) -> list[Span]:
    """Maintenance, holidays and the first hours after a change: they say nothing of ordinary days."""
    return [
        *(span for span in spans if span.kind == "maintenance"),
        *(
            replace(span, end=max(span.end, span.start + 2 * HOUR))
            for span in spans
            if span.kind == "changed"
        ),
        *scheduled_spans(settings, track.start, track.end),
    ]


def _replay(job: _ReplayJob) -> ReplayedTrack:
    track, settings = job.track, replace(job.settings, step=job.track.step)
    marked = _marked(track, job.spans)
    random = np.random.default_rng(0)
    pieces: list[Rows] = []
    margins, suspicions, weights, interests = [], [], [], []
    kept, cutoff, seen = [], -np.inf, 0
    for rows in row_pieces(track, settings, _as_when_scored(job.spans, track.step)):
        margin, suspect = job.starter.margin(rows.columns, rows.names), suspicion(rows)
        odds = np.minimum(job.density * np.maximum(chance(rows), np.exp(np.minimum(margin + 2, 0))), 1)
        weight = (random.random(len(odds)) < odds) / odds
        interest = np.where(marked[rows.at] | (weight > 0), np.inf, margin + 2 * np.minimum(suspect, 2))
        margins.append(margin)
        suspicions.append(suspect)
        weights.append(weight)
        interests.append(interest)
        if len(pieces) % 8 == 7:  # the cutoff only rises, so what is dropped now would be dropped at the end
            cutoff = _cutoff(np.concatenate(interests), job.suspects)
        chosen = np.flatnonzero(interest >= cutoff)
        pieces.append(replace(rows, columns=rows.columns[:, chosen]))
        kept.append(seen + chosen)
        seen += len(margin)
    rows, interest, candidates = join(pieces), np.concatenate(interests), np.concatenate(kept)
    final = interest[candidates] >= _cutoff(interest, job.suspects)
    rows = replace(rows, columns=np.ascontiguousarray(rows.columns[:, final]))
    margin, level = np.concatenate(margins), logit(job.starter.threshold)
    silent = ~rows.warm | barred(
        np.nan_to_num(track.values[rows.at]) - rows.expected, rows.expected, settings
    )
    return ReplayedTrack(
        track,
        rows,
        margin,
        np.where(silent, -np.inf, margin - level),
        logit(job.starter.hold) - level,
        np.concatenate(suspicions),
        candidates[final],
        np.concatenate(weights)[candidates[final]],
        excluded_spans(track, job.spans, settings),
        Decider(rows, track, settings),
    )


def _as_when_scored(spans: Sequence[Span], step: int) -> list[Span]:
    """The spans, less every second long anomaly.

    The engine keeps a labelled anomaly out of its baselines, which makes it and later ones stand out more.
    But a new fault has no label while it is scored, and the ones before it may have none either. A model
    that learnt only from labelled faults missed long shifts, and one that learnt only from unlabelled
    ones flagged too much after a label. So it learns from both.
    """
    long = [span for span in spans if span.kind == "anomaly" and span.end - span.start >= BRIEF * step]
    hidden = set(sorted(long, key=lambda span: span.start)[1::2])
    return [span for span in spans if span not in hidden]


def _cutoff(interest: F64, count: int) -> float:
    optional = interest[np.isfinite(interest)]
    return float(np.partition(optional, -count)[-count]) if len(optional) > count else -np.inf


def _marked(track: Track, spans: Sequence[Span]) -> Mask:
    marked = np.zeros(len(track.values), bool)
    for span in spans:
        if span.kind in ("anomaly", "normal"):
            inside = marked[track.columns(*search_window(span, track.step))]
            inside[:_PER_SPAN] = inside[:: len(inside) // _PER_SPAN + 1] = True
    return marked
