"""A backtest's two steps: train on the first share of each series, then replay the rest."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sidecar._backtest.scoring import Replayed, ReplayJob, score_series
from sidecar._backtest.series import Dataset, InputSeries
from sidecar._domain.parallel import Run
from sidecar._domain.settings import Settings
from sidecar._domain.track import Span
from sidecar._engine.model.classifier import Classifier
from sidecar._kernels.compiled import F32, F64, Mask
from sidecar._learning import metrics
from sidecar._learning.model import Model, Outcome
from sidecar._learning.suggest import Question, ask
from sidecar._learning.train import train


@dataclass(frozen=True, eq=False)
class Result:
    """A series' rows after its training share."""

    series: InputSeries
    times: F64
    values: F64
    labels: metrics.Labels
    scores: F64  # NaN only where there is no value
    flags: Mask
    threshold: float
    counts: metrics.Counts
    ranking: metrics.Ranking | None
    expected: F32 | None = None  # a group has none
    why: NDArray[np.uint8] | None = None  # an index into REASONS


def learn(
    dataset: Dataset,
    settings: Settings,
    starter: Classifier,
    run: Run = map,
    incumbent: Model | None = None,
) -> Outcome:
    return train(dataset.past(), dataset.spans, settings, starter, incumbent, run)


def questions_for(
    dataset: Dataset, settings: Settings, outcome: Outcome, starter: Classifier, limit: int, run: Run = map
) -> list[tuple[str, Question]]:
    """Each question with its series' name. Its times are those of input rows, which may lie off the grid."""
    by_key, found = {series.key: series for series in dataset.series}, []
    for question in ask(dataset.past(), dataset.spans, settings, starter, outcome.model, limit, run):
        series = by_key[question.key]
        first, after = np.searchsorted(series.grid.times[: series.first], [question.start, question.end + 1])
        if first < after:
            start, end = math.floor(series.times[first]), math.ceil(series.times[after - 1])
            found.append((series.name, replace(question, start=start, end=end)))
    return found


def replay_all(
    dataset: Dataset, settings: Settings, outcome: Outcome, starter: Classifier, run: Run = map
) -> Iterator[Result]:
    marks = marks_by_key(dataset.spans, outcome)
    jobs = (
        ReplayJob(
            series.grid.tracks,
            settings,
            outcome.model.classifier_for(series.key, starter),
            marks[None] + marks[series.key],
        )
        for series in dataset.replayed
    )
    for series, scored in zip(dataset.replayed, run(score_series, jobs), strict=True):
        yield _result(series, scored)


def marks_by_key(spans: Sequence[Span], outcome: Outcome) -> dict[str | None, list[Span]]:
    """The spans as the service gives them to the engine: each anomaly on the series that it was found in."""
    marks: dict[str | None, list[Span]] = defaultdict(list)
    for span in spans:
        keys = outcome.affected.get(span.id, span.keys) if span.kind == "anomaly" else span.keys
        if keys is None:
            marks[None].append(span)
        for key in keys or ():
            marks[key].append(replace(span, keys=frozenset([key])))
    return marks


def with_anomalies(results: Sequence[Result], spans: Sequence[Span]) -> list[Result]:
    """An anomaly that covers several series counts as one incident, on the one that scored highest."""
    results = list(results)
    for span in spans:
        candidates = []
        for number, each in enumerate(results):
            first = np.searchsorted(each.times, span.start)
            rows = slice(first, max(first + 1, np.searchsorted(each.times, span.end, "right")))
            nearby = first < len(each.times) and each.times[first] < span.end + each.series.step
            if nearby and span.covers(each.series.key):
                candidates.append(
                    (each.flags[rows].any(), np.nan_to_num(each.scores[rows]).max(), number, rows)
                )
        if candidates:
            *_, number, rows = max(candidates)
            chosen = results[number]
            labels = chosen.labels.copy()
            labels[rows] = metrics.ANOMALY
            counts = metrics.count(labels, chosen.flags, chosen.counts.seconds)
            ranking = metrics.rank(labels, chosen.scores)
            results[number] = replace(chosen, labels=labels, counts=counts, ranking=ranking)
    return results


def _result(series: InputSeries, scored: Replayed) -> Result:
    rest = slice(series.first, None)
    times, values, labels = series.times[rest], series.values[rest], series.labels[rest]
    cells = series.grid.cells[rest]
    scores, flags = scored.scores[cells].astype(np.float64).round(8), scored.flags[cells]
    scores[np.isnan(scores) & ~np.isnan(values)] = 0  # the series was still warming up
    counts = metrics.count(labels, flags, times[-1] - times[0])
    ranking = metrics.rank(labels, scores)
    return Result(
        series,
        times,
        values,
        labels,
        scores,
        flags,
        scored.threshold,
        counts,
        ranking,
        scored.expected[cells],
        scored.why[cells],
    )
