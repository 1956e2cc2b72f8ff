"""`backtest --incidents`: each file is a group, and each of its columns a KPI."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from sidecar._backtest.run import Result, learn, marks_by_key
from sidecar._backtest.scoring import ReplayJob, find_departures
from sidecar._backtest.series import Dataset, InputSeries
from sidecar._domain.parallel import Run
from sidecar._domain.settings import Settings
from sidecar._domain.track import Span
from sidecar._engine.model.classifier import Classifier
from sidecar._incidents.evidence import Departure
from sidecar._incidents.level import LOWEST, learn_level
from sidecar._incidents.model import score_of
from sidecar._incidents.replay import GroupReplay, replay_group
from sidecar._learning import metrics


def replay_groups(
    dataset: Dataset, settings: Settings, starter: Classifier, run: Run = map
) -> Iterator[Result]:
    """Gives one result for each group, whose values are the numbers of flagged series."""
    groups = _split(dataset.series, lambda each: each.group)
    levels, spans = {}, []
    for name, group in groups.items():
        if labels := [span for span in dataset.spans if span.covers(group[0].key)]:
            past = [ReplayJob(each.past(), settings, starter, kpi=each.kpi) for each in group]
            levels[name], placed = _learn_group(past, labels, run)
            spans += placed
    columns = {}
    for kpi, series in _split(dataset.series, lambda each: each.kpi).items():
        keys = frozenset(each.key for each in series)
        own = [replace(span, keys=covered) for span in spans if (covered := keys & (span.keys or keys))]
        outcome = learn(Dataset(series, own), settings, starter, run)
        marks = marks_by_key(own, outcome)
        for each in series:
            classifier = outcome.model.classifier_for(each.key, starter)
            columns[each.key] = ReplayJob(each.grid.tracks, settings, classifier, marks[each.key], kpi)
    for name, group in groups.items():
        found, weighed = _weigh([columns[each.key] for each in group], levels.get(name, 1.0), run)
        yield _result(group[0], found, weighed)


def _split(
    series: Sequence[InputSeries], by: Callable[[InputSeries], str]
) -> Mapping[str, list[InputSeries]]:
    parts = defaultdict(list)
    for each in series:
        parts[by(each)].append(each)
    return parts


def _learn_group(past: list[ReplayJob], labels: list[Span], run: Run) -> tuple[float, list[Span]]:
    """The evidence that the group needs, and its labels with each anomaly on the series that took part."""
    incidents = _weigh(past, LOWEST, run)[1].incidents
    members = [member for incident in incidents for member in incident.members]
    spans = [span for span in labels if span.kind != "anomaly"]
    for span in labels:
        if span.kind == "anomaly":
            keys = {each.key for each in members if each.start <= span.end and span.start <= each.end}
            spans += [replace(span, keys=frozenset([key]), id=f"{span.id}:{key}") for key in sorted(keys)]
    return learn_level(incidents, lambda _: labels), spans


def _weigh(columns: list[ReplayJob], level: float, run: Run) -> tuple[list[Departure], GroupReplay]:
    found = [each for part in run(find_departures, columns) for each in part]
    tracks = {each.kpi: each.tracks for each in columns}
    return found, replay_group(found, len(columns), lambda series: tracks[series[0]], level)


def _result(series: InputSeries, found: list[Departure], weighed: GroupReplay) -> Result:
    rest = slice(series.first, None)
    times, labels, steps = series.times[rest], series.labels[rest], series.grid.times[rest]
    flagged = np.sort([each.point.time for each in found if each.flagged])
    counts = (flagged.searchsorted(steps, "right") - flagged.searchsorted(steps)).astype(np.float64)
    evidence = weighed.evidence_at(steps)
    scores, flags = score_of(evidence).round(8), evidence >= 1
    return Result(
        replace(series, name=series.group, title=series.group),
        times,
        counts,
        labels,
        scores,
        flags,
        score_of(1.0),
        metrics.count(labels, flags, times[-1] - times[0]),
        metrics.rank(labels, scores),
    )
