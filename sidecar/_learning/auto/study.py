"""One pass of the engine over a track, keeping what training needs of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sidecar._compiled import F32, F64, I64, Mask
from sidecar._engine.classifier import Classifier
from sidecar._engine.decision import Decider
from sidecar._engine.pipeline import Rows
from sidecar._engine.replay import join, row_pieces
from sidecar._learning.locate import search_window
from sidecar._learning.sampling import chance, suspicion
from sidecar._settings import Settings
from sidecar._track import Span, Track

_PER_SPAN = 120  # rows kept from the start of a marked span, and as many again from its rest


@dataclass(frozen=True, eq=False)
class Study:
    """`rows` has all N points, but features only for the M in `kept`.

    Those are the marked ones, a random sample, and the most suspect ones: all the others are so
    ordinary that the starter model's word is taken for them.
    """

    track: Track
    rows: Rows
    margin: F64  # [N] the starter model's log-odds
    suspicion: F32  # [N]
    kept: I64  # [M]
    stands_for: F64  # [M] how many points a sampled row represents; 0 outside the sample
    decider: Decider

    @property
    def times(self) -> I64:
        return self.track.start + self.track.step * self.rows.at

    def within(self, start: float, end: float) -> slice:
        """The rows from `start` to `end`, both included."""
        columns = self.track.columns(start, end)
        return slice(*np.searchsorted(self.rows.at, [columns.start, columns.stop]).tolist())


@dataclass(frozen=True)
class Request:
    track: Track
    spans: Sequence[Span]
    settings: Settings
    starter: Classifier
    budget: int  # suspect rows to keep
    density: float = 1.0  # how many times larger than usual the random sample is


def study(request: Request) -> Study:
    track, settings = request.track, replace(request.settings, step=request.track.step)
    marked = _marked(track, request.spans)
    random = np.random.default_rng(0)
    pieces: list[Rows] = []
    margins, suspicions, weights, interests = [], [], [], []
    kept, cutoff, seen = [], -np.inf, 0
    for rows in row_pieces(track, settings, request.spans):
        margin, suspect, odds = (
            request.starter.margin(rows.columns, rows.names),
            suspicion(rows),
            chance(rows),
        )
        odds = np.minimum(request.density * np.maximum(odds, np.exp(np.minimum(margin + 2, 0))), 1)
        weight = (random.random(len(odds)) < odds) / odds
        interest = np.where(marked[rows.at] | (weight > 0), np.inf, margin + 2 * np.minimum(suspect, 2))
        margins.append(margin)
        suspicions.append(suspect)
        weights.append(weight)
        interests.append(interest)
        if len(pieces) % 8 == 7:  # the cutoff only rises, so what is dropped now would be dropped at the end
            cutoff = _cutoff(np.concatenate(interests), request.budget)
        chosen = np.flatnonzero(interest >= cutoff)
        pieces.append(replace(rows, columns=rows.columns[:, chosen]))
        kept.append(seen + chosen)
        seen += len(margin)
    rows, interest, candidates = join(pieces), np.concatenate(interests), np.concatenate(kept)
    final = interest[candidates] >= _cutoff(interest, request.budget)
    rows = replace(rows, columns=np.ascontiguousarray(rows.columns[:, final]))
    return Study(
        track,
        rows,
        np.concatenate(margins),
        np.concatenate(suspicions),
        candidates[final],
        np.concatenate(weights)[candidates[final]],
        Decider(rows, track, settings),
    )


def _cutoff(interest: F64, budget: int) -> float:
    optional = interest[np.isfinite(interest)]
    return float(np.partition(optional, -budget)[-budget]) if len(optional) > budget else -np.inf


def _marked(track: Track, spans: Sequence[Span]) -> Mask:
    marked = np.zeros(len(track.values), bool)
    for span in spans:
        if span.kind in ("anomaly", "normal"):
            inside = marked[track.columns(*search_window(span, track.step))]
            inside[:_PER_SPAN] = inside[:: len(inside) // _PER_SPAN + 1] = True
    return marked
