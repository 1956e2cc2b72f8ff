"""`backtest --incidents`: each file is a group, and each of its columns a KPI."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sidecar._backtest.run import Result, learn, marks_by_key
from sidecar._backtest.series import Dataset, InputSeries
from sidecar._engine.model.classifier import Classifier
from sidecar._engine.replay import replay
from sidecar._executor import Run
from sidecar._incidents.evidence import Departure, departures
from sidecar._incidents.level import LOWEST, learn_level
from sidecar._incidents.model import score_of
from sidecar._incidents.replay import GroupReplay, replay_group
from sidecar._learning import metrics
from sidecar._settings import Settings
from sidecar._track import Span, Track


@dataclass(frozen=True)
class _Column:
    kpi: str
    tracks: list[Track]
    settings: Settings
    classifier: Classifier
    marks: Sequence[Span] = ()


def replay_groups(
    dataset: Dataset, settings: Settings, starter: Classifier, run: Run = map
) -> Iterator[Result]:
    """One result a group. Its values count the flagged series."""
    groups = _split(dataset.series, lambda each: each.group)
    levels, spans = {}, []
    for name, group in groups.items():
        if labels := [span for span in dataset.spans if span.covers(group[0].key)]:
            past = [_Column(each.kpi, each.past(), settings, starter) for each in group]
            levels[name], verdicts = _judge(past, labels, run)
            spans += verdicts
    columns = {}
    for kpi, series in _split(dataset.series, lambda each: each.kpi).items():
        keys = frozenset(each.key for each in series)
        own = [replace(span, keys=covered) for span in spans if (covered := keys & (span.keys or keys))]
        outcome = learn(Dataset(series, own), settings, starter, run)
        marks = marks_by_key(own, outcome)
        for each in series:
            classifier = outcome.model.classifier_for(each.key, starter)
            columns[each.key] = _Column(kpi, each.grid.tracks, settings, classifier, marks[each.key])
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


def _judge(past: list[_Column], labels: list[Span], run: Run) -> tuple[float, list[Span]]:
    """The group's level, and its labels with each anomaly on the series that took part, as in a verdict."""
    incidents = _weigh(past, LOWEST, run)[1].incidents
    members = [member for incident in incidents for member in incident.members]
    spans = [span for span in labels if span.kind != "anomaly"]
    for span in labels:
        if span.kind == "anomaly":
            keys = {each.key for each in members if each.start <= span.end and span.start <= each.end}
            spans += [replace(span, keys=frozenset([key]), id=f"{span.id}:{key}") for key in sorted(keys)]
    return learn_level(incidents, lambda _: labels), spans


def _weigh(columns: list[_Column], level: float, run: Run) -> tuple[list[Departure], GroupReplay]:
    found = [each for part in run(_departures, columns) for each in part]
    tracks = {each.kpi: each.tracks for each in columns}
    return found, replay_group(found, len(columns), lambda series: tracks[series[0]], level)


def _departures(column: _Column) -> list[Departure]:
    """Runs in a worker."""
    found = []
    for track in column.tracks:
        settings = replace(column.settings, step=track.step)
        verdicts = replay(track, settings, column.classifier, column.marks)
        found += departures(column.kpi, [track.key], settings, verdicts)
    return found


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
        {},
    )
