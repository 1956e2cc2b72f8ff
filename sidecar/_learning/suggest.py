"""Which labels would teach the most."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Literal

import numpy as np

from sidecar._compiled import F64, Mask
from sidecar._engine.classifier import Classifier
from sidecar._engine.replay import replay
from sidecar._executor import Run
from sidecar._learning.model import Model
from sidecar._settings import DAY, Settings
from sidecar._track import Span, Track

_MOST_A_SERIES = 3
_MERGE_POINTS = 10  # suspicious points this close together are one span
_SUSPICIOUS = 0.5  # of the threshold
_LEAST_WORTH = 0.05


@dataclass(frozen=True, eq=False)
class Scored:
    """A series' recent scores, its KPI's labels, and how many series would learn from its labels."""

    kpi: str
    scores: Track
    threshold: float
    spans: Sequence[Span] = ()
    stands_for: int = 1


@dataclass(frozen=True)
class Suggestion:
    """To `review` is to mark a stretch's incidents and then the stretch; to `judge` is one verdict."""

    kpi: str
    key: str
    start: int
    end: int
    kind: Literal["review", "judge"]
    reason: str
    worth: float


@dataclass(frozen=True)
class Question:
    """A span of one series, both ends included, that is short enough for one verdict."""

    key: str
    start: int
    end: int
    reason: str
    worth: float


def ask(
    tracks: Sequence[Track],
    spans: Sequence[Span],
    settings: Settings,
    starter: Classifier,
    model: Model,
    limit: int,
    run: Run = map,
) -> list[Question]:
    """The unanswered spans of one KPI whose verdicts would teach `model` most, best first."""
    scored = []
    for track in tracks:
        verdicts = replay(track, settings, model.classifier_for(track.key, starter), spans)
        scores = replace(track, values=verdicts.score[0], fleet=None)
        scored.append(Scored("", scores, float(verdicts.threshold[0]), spans))
    return [
        Question(each.key, each.start, each.end, each.reason, each.worth) for each in suggest(scored, limit)
    ]


def suggest(scored: Iterable[Scored], limit: int = 10) -> list[Suggestion]:
    """The best first. Of the spans that overlap within a KPI, which are likely one incident, one is kept."""
    candidates = [candidate for series in scored for candidate in _candidates(series)]
    candidates.sort(key=lambda each: (-each.worth, -each.end, each.kpi, each.key))
    return list(islice(_distinct(candidates), limit))


def _distinct(candidates: Iterable[Suggestion]) -> Iterator[Suggestion]:
    judged: list[Suggestion] = []
    for new in candidates:
        if new.kind == "judge":
            if any(old.kpi == new.kpi and old.start <= new.end and new.start <= old.end for old in judged):
                continue
            judged.append(new)
        yield new


def _candidates(series: Scored) -> list[Suggestion]:
    scores = np.nan_to_num(series.scores.values.astype(np.float64))
    labelled = np.zeros(len(scores), np.bool_)
    for span in series.spans:
        if span.covers(series.scores.key) and span.kind != "changed":
            labelled[series.scores.columns(span.start, span.end)] = True
    found = [*_review(series, scores, labelled), *_judgements(series, scores, labelled)]
    return heapq.nlargest(_MOST_A_SERIES, found, key=lambda each: (each.worth, each.end))


def _review(series: Scored, scores: F64, labelled: Mask) -> Iterator[Suggestion]:
    """The most eventful unlabelled day of a series that stands for a cluster."""
    track = series.scores
    unseen = ~labelled & np.isfinite(track.values)
    if series.stands_for < 2 or not unseen.any():
        return
    width = min(len(scores), DAY // track.step)
    total = np.concatenate([[0], np.cumsum(unseen * (scores**2 + 1e-6))])
    first = int(np.argmax(total[width:] - total[:-width]))
    start, end = track.start + first * track.step, track.start + (first + width - 1) * track.step
    reason = f"The most typical of {series.stands_for} series of one shape, none of which has a label."
    yield Suggestion(series.kpi, track.key, start, end, "review", reason, _reach(series))


def _judgements(series: Scored, scores: F64, labelled: Mask) -> Iterator[Suggestion]:
    """Unjudged spans, worth most where the peak is at the threshold: a verdict there moves a flag."""
    track, threshold = series.scores, series.threshold
    points = np.flatnonzero((scores > 0) & (scores >= _SUSPICIOUS * threshold))
    for run in np.split(points, np.flatnonzero(np.diff(points) > _MERGE_POINTS) + 1):
        if not len(run) or labelled[run[0] : run[-1] + 1].any():
            continue
        peak = float(scores[run].max())
        room = 1 - threshold if peak >= threshold else (1 - _SUSPICIOUS) * threshold
        doubt = max(_LEAST_WORTH, 1 - abs(peak - threshold) / max(room, 1e-9))
        if peak < threshold:
            what = "Nearly reached the threshold"
        else:
            what = "Only just passed the threshold" if doubt > 0.5 else "Passed the threshold"
        reason = f"{what} (score {peak:.2f} against {threshold:.2f}), and nobody has judged it."
        start, end = (track.start + int(point) * track.step for point in run[[0, -1]])
        yield Suggestion(series.kpi, track.key, start, end, "judge", reason, 0.9 * doubt * _reach(series))


def _reach(series: Scored) -> float:
    return 1 + float(np.log(max(1, series.stands_for)))
