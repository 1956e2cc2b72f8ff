"""Which labels would teach the most."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Literal

import numpy as np

from sidecar._engine.model.classifier import Classifier
from sidecar._executor import Run
from sidecar._learning.auto.labelled import read_marks
from sidecar._learning.auto.questions import Question, questions
from sidecar._learning.auto.study import study_all
from sidecar._learning.model import Model
from sidecar._settings import DAY, Settings
from sidecar._track import Span, Track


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


def ask(
    tracks: Sequence[Track],
    spans: Sequence[Span],
    settings: Settings,
    starter: Classifier,
    model: Model,
    limit: int,
    run: Run = map,
) -> list[Question]:
    """The unanswered spans of one KPI whose verdicts would teach `model` most, best first.

    The papers' classifiers read other columns, so under their methods it asks as of the starter model.
    """
    series = read_marks(study_all(tracks, spans, settings, starter, run), spans).series
    model = model if settings.method == "auto" else Model()
    classifiers = (model.classifier_for(each.key, starter) for each in series)
    excess = [
        each.study.excess_by(classifier if classifier.inputs == "features" else starter)
        for each, classifier in zip(series, classifiers, strict=True)
    ]
    return list(islice(questions(series, excess), limit)) if series else []


def eventful_day(scores: Track, spans: Sequence[Span]) -> tuple[int, int] | None:
    """The day with the highest scores that no label covers."""
    unseen = np.isfinite(scores.values)
    for span in spans:
        if span.covers(scores.key) and span.kind != "changed":
            unseen[scores.columns(span.start, span.end)] = False
    if not unseen.any():
        return None
    width = max(1, min(len(unseen), DAY // scores.step))
    total = np.r_[0, np.cumsum(np.where(unseen, scores.values.astype(np.float64) ** 2 + 1e-6, 0))]
    start = scores.start + int(np.argmax(total[width:] - total[:-width])) * scores.step
    return start, start + (width - 1) * scores.step
