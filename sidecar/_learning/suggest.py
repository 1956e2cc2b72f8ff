"""Suggests the labels that would teach the most."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Literal

import numpy as np

from sidecar._domain.parallel import Run
from sidecar._domain.settings import DAY, Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.model.classifier import Classifier
from sidecar._kernels.compiled import I64, Mask
from sidecar._learning.auto.labelled import read_labels
from sidecar._learning.auto.questions import Question, questions
from sidecar._learning.auto.replayed import replay_tracks, spans_by_key
from sidecar._learning.model import Model


@dataclass(frozen=True)
class Suggestion:
    """`judge` asks for one verdict. `review` asks to label a day's faults, and then the day itself."""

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
    most_labels: int | None = None,
) -> list[Question]:
    """The unanswered spans of one KPI whose verdicts would teach `model` most, best first.

    The papers' classifiers read other columns, so under their methods the starter model chooses.
    To save time, only the newest `most_labels` labels are read, counting a label once for each series
    that it covers. No question overlaps an older one.
    """
    keys, first = {track.key for track in tracks}, min((track.start for track in tracks), default=0)
    spans = [span for span in spans if span.end >= first and not keys.isdisjoint(span.keys or keys)]
    spans.sort(key=lambda span: -span.end)
    costs = np.cumsum([len(keys & span.keys if span.keys else keys) for span in spans])
    cut = int(np.searchsorted(costs, most_labels, side="right")) if most_labels else len(spans)
    newer, older = spans[:cut][::-1], spans_by_key(spans[cut:], keys)
    series = read_labels(replay_tracks(tracks, newer, settings, starter, run), newer).series
    for each in series:
        each.ignored[_covered(each.replayed.times, older[each.key])] = True
    model = model if settings.method == "auto" else Model()
    classifiers = (model.classifier_for(each.key, starter) for each in series)
    excess = [
        each.replayed.excess_by(classifier if classifier.inputs == "features" else starter)
        for each, classifier in zip(series, classifiers, strict=True)
    ]
    return list(islice(questions(series, excess), limit)) if series else []


def _covered(times: I64, spans: Sequence[Span]) -> Mask:
    """Which of the sorted `times` lie in a span."""
    starts, ends = np.sort([span.start for span in spans]), np.sort([span.end for span in spans])
    return np.searchsorted(starts, times, side="right") > np.searchsorted(ends, times)


def eventful_day(scores: Track, spans: Sequence[Span]) -> tuple[int, int] | None:
    """The day with the highest scores that no label covers."""
    labels = [span for span in spans if span.covers(scores.key) and span.kind != "changed"]
    unseen = np.isfinite(scores.values) & ~_covered(scores.times, labels)
    if not unseen.any():
        return None
    width = max(1, min(len(unseen), DAY // scores.step))
    total = np.r_[0, np.cumsum(np.where(unseen, scores.values.astype(np.float64) ** 2 + 1e-6, 0))]
    start = scores.start + int(np.argmax(total[width:] - total[:-width])) * scores.step
    return start, start + (width - 1) * scores.step
