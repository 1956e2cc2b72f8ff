"""`method: ads`: Bu et al., IPCCC 2018, section III.

A labelled series is a source, and every other series is a target. A target gets a forest of its own,
fitted to its unlabelled points and to the labels of the sources in its cluster. If its cluster has no
source, the KPI's other sources are used.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sidecar._domain.settings import DAY, WEEK, Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.engine import can_score
from sidecar._engine.model.classifier import Classifier
from sidecar._kernels.compiled import F32, F64, I64, Mask
from sidecar._learning import metrics
from sidecar._learning.metrics import ANOMALY, NORMAL
from sidecar._learning.model import Model, Outcome
from sidecar._learning.papers.cple import cple, fit_forest
from sidecar._learning.papers.face_value import Placed, has_enough, too_little
from sidecar._learning.papers.rocka import NO_CLUSTER, cluster, scale_of
from sidecar._learning.papers.standardised import NAMES, STANDARD, Scale, rescaled, severities
from sidecar._learning.truth import point_labels

_MOST_SOURCES = 5  # of one target
_TARGETS_A_TASK = 16
_TARGET_SPAN = 3 * WEEK
_NORMAL_ROWS, _ANOMALOUS_ROWS, _UNLABELLED_ROWS = 1800, 450, 1200  # of one forest


@dataclass(frozen=True)
class _AdsSeries:
    tracks: list[Track]  # oldest first
    spans: list[Span]

    @property
    def recent(self) -> Track:
        last = self.tracks[-1]
        return last.between(last.end - _TARGET_SPAN, last.end)

    @property
    def days(self) -> int:
        return int(np.isfinite(self.recent.values).sum()) * self.recent.step // DAY

    def can_teach(self) -> bool:
        return has_enough(self.tracks, [point_labels(track, self.spans) for track in self.tracks])


@dataclass(frozen=True)
class _Sample:
    """A sample of a source's rows of one label. Each stands for `weights` rows."""

    label: int
    columns: F32
    weights: F64
    events: I64  # rises from each fault to the next; a normal row is an event of its own

    def thinned(self, sources: int) -> "_Sample":
        most = (_ANOMALOUS_ROWS if self.label == ANOMALY else _NORMAL_ROWS) // sources
        weights = _evenly(self.weights, most)
        weights = weights * len(self.weights) / len(weights)
        return _Sample(self.label, _evenly(self.columns, most), weights, _evenly(self.events, most))


@dataclass(frozen=True)
class _Task:
    samples: list[list[_Sample]]  # by source
    targets: list[_AdsSeries]
    settings: Settings
    semi_supervised: bool


def train_ads(
    tracks: Sequence[Track],
    spans: Sequence[Span],
    settings: Settings,
    incumbent: Model | None = None,
    run: Callable[..., Iterable[Any]] = map,
    semi_supervised: bool = True,
) -> Outcome:
    """A forest is kept until its labels change or a week ends. `semi_supervised` turns CPLE on."""
    incumbent = incumbent or Model()
    placed = Placed(spans, {track.key for track in tracks})
    series = _by_key(tracks, placed.spans)
    sources = [key for key, each in series.items() if each.can_teach()]
    sources_of = _pair(series, sources, settings.step) if sources else {}

    before = incumbent.memory.get("ads", {})
    memory = {
        key: {"digest": _digest(series[key], own, series, settings), "scale": scale_of(series[key].recent)}
        for key, own in sources_of.items()
    }
    kept = {
        key: classifier
        for key, classifier in incumbent.by_series.items()
        if key in memory and before.get(key, {}).get("digest") == memory[key]["digest"]
    }
    if kept and not can_score(next(iter(kept.values()))):
        kept = {}
    stale = {key: own for key, own in sources_of.items() if key not in kept}
    classifiers = kept | _train(stale, series, settings, run, semi_supervised)
    memory = {key: before[key] if key in kept else memory[key] for key in classifiers}

    return Outcome(
        Model(by_series=classifiers, memory={"ads": memory} if memory else {}),
        adopted=len(classifiers) > len(kept)
        or len(kept) < len(incumbent.by_series)
        or bool(incumbent.default),
        reason=f"{len(classifiers)} of {len(series)} series learn from {len(sources)} labelled"
        if classifiers
        else f"the starter model scores every series: {too_little('ads')}",
        unused=placed.unused("ads", sources),
        affected=placed.affected,
    )


def lent(model: Model, key: str, scale: Scale) -> Classifier | None:
    """The forest that `train_ads` gave `key`, moved to a series of another scale."""
    entry, classifier = model.memory.get("ads", {}).get(key), model.by_series.get(key)
    return rescaled(classifier, tuple(entry["scale"]), scale) if entry and classifier else None


def _by_key(tracks: Sequence[Track], spans: Sequence[Span]) -> dict[str, _AdsSeries]:
    own: dict[str, list[Track]] = defaultdict(list)
    for track in sorted(tracks, key=lambda track: (track.key, track.end)):
        own[track.key].append(track)
    return {key: _AdsSeries(each, [span for span in spans if span.covers(key)]) for key, each in own.items()}


def _pair(series: dict[str, _AdsSeries], sources: list[str], step: int) -> dict[str, tuple[str, ...]]:
    """Each series' sources, nearest to a centroid first. A series under a day old has none."""
    keys = [key for key, each in series.items() if each.recent.step == step and each.days]
    clusters = cluster(series[key].recent for key in keys)
    label = dict(zip(keys, clusters.labels.tolist(), strict=True))
    distance = dict(zip(keys, clusters.distances.tolist(), strict=True))
    ranked = sorted(sources, key=lambda key: distance.get(key, np.inf))
    local: dict[int, list[str]] = defaultdict(list)
    for key in ranked:
        if label.get(key, NO_CLUSTER) != NO_CLUSTER:
            local[label[key]].append(key)
    targets = {key: tuple(sorted(local.get(label[key], ranked)[:_MOST_SOURCES])) for key in keys}
    return targets | {key: (key,) for key in sources}


def _digest(
    target: _AdsSeries, sources: Sequence[str], series: dict[str, _AdsSeries], settings: Settings
) -> str:
    """A young series is trained again each day, until it has a week to be standardised by."""
    labels = [(key, sorted((s.kind, s.start, s.end) for s in series[key].spans)) for key in sources]
    facts = (settings, labels, target.recent.end // WEEK, min(target.days, 7))
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def _train(
    sources_of: dict[str, tuple[str, ...]],
    series: dict[str, _AdsSeries],
    settings: Settings,
    run: Callable[..., Iterable[Any]],
    semi_supervised: bool,
) -> dict[str, Classifier]:
    sources = sorted({key for own in sources_of.values() for key in own})
    samples = dict(
        zip(sources, run(_source_samples, [(series[key], settings) for key in sources]), strict=True)
    )
    classes: dict[tuple[tuple[str, ...], bool], list[str]] = defaultdict(list)
    for key, own in sources_of.items():
        classes[own, semi_supervised and key not in own].append(key)
    tasks = [
        _Task(usable, [series[key] for key in targets[first : first + _TARGETS_A_TASK]], settings, learns)
        for (own, learns), targets in classes.items()
        if (usable := [samples[key] for key in own if samples[key]])
        for first in range(0, len(targets), _TARGETS_A_TASK)
    ]
    return {key: classifier for part in run(_teach, tasks) for key, classifier in part.items()}


def _source_samples(job: tuple[_AdsSeries, Settings]) -> list[_Sample]:
    """A normal and an anomalous sample. Empty if the series was too young to be scored for either."""
    source, settings = job
    parts: dict[int, list[F32]] = {NORMAL: [], ANOMALY: []}
    lengths: list[int] = []
    for track in source.tracks:
        columns, at = severities(track, scale_of(track), settings, source.spans)
        labels = point_labels(track, source.spans)[at]
        starts, ends = metrics.runs(labels == ANOMALY)
        lengths += (ends - starts).tolist()
        for kind, found in parts.items():
            found.append(columns[:, labels == kind])
    normal, anomalous = np.hstack(parts[NORMAL]), np.hstack(parts[ANOMALY])
    if not normal.size or not anomalous.size:
        return []
    usual = np.maximum(np.quantile(np.abs(_evenly(normal, 2000)), 0.99, axis=1, keepdims=True), 1e-9)
    rows, weights = _sample((np.abs(normal) / usual).max(axis=0), _NORMAL_ROWS)
    faults = np.repeat(np.arange(len(lengths)), lengths)
    return [
        _Sample(NORMAL, normal[:, rows], weights, np.arange(len(rows))),
        _Sample(ANOMALY, anomalous, np.ones(len(faults)), faults).thinned(1),
    ]


def _teach(task: _Task) -> dict[str, Classifier]:
    samples = [sample.thinned(len(task.samples)) for source in task.samples for sample in source]
    labelled = np.hstack([sample.columns for sample in samples])
    weights = np.concatenate([sample.weights for sample in samples])
    labels = np.concatenate([np.full(len(sample.weights), float(sample.label)) for sample in samples])
    firsts = np.concatenate([np.diff(sample.events, prepend=-1) > 0 for sample in samples])
    share = float(np.average(labels, weights=weights))  # a target is taken to have no more anomalies
    supervised, classifiers = fit_forest(labelled, labels, NAMES), {}
    for target in task.targets:
        forest, track = supervised, target.recent
        scale = scale_of(track)
        if task.semi_supervised:
            columns, at = severities(track, scale, task.settings, target.spans)
            rows, _ = _sample(supervised.predict(columns, NAMES), _UNLABELLED_ROWS)
            forest = cple(supervised, labelled, labels, columns[:, rows], share * len(at))
        threshold = _best_f_threshold(forest.predict(labelled, NAMES), labels, weights, firsts)
        standard = Classifier("severities", (forest,), threshold, hold=threshold)
        classifiers[track.key] = rescaled(standard, STANDARD, scale)
    return classifiers


def _best_f_threshold(scores: F64, labels: F64, weights: F64, firsts: Mask) -> float:
    """Section III-D, by the F-score of section IV-B, in which one point finds its whole fault.

    `firsts` marks each event's first row. Any value down to the next lower score does as well, so the
    middle is taken.
    """
    scores = np.maximum.reduceat(scores, np.flatnonzero(firsts))[np.cumsum(firsts) - 1]
    copies = np.rint(weights).astype(np.int64)
    curve = metrics.curve(np.repeat(labels, copies).astype(np.int8), np.repeat(scores, copies))
    best = curve.threshold[np.argmax(metrics.f_score(curve.precision, curve.recall))]
    return float(best + scores[scores < best].max(initial=0)) / 2


def _sample(suspicion: F32 | F64, most: int) -> tuple[I64, F64]:
    """Rows and their weights. A third are the most extreme rows, because a forest errs on those."""
    extreme, ordinary = np.split(np.argsort(-suspicion, kind="stable"), [most // 3])
    drawn = _evenly(ordinary, most - len(extreme))
    weights = np.repeat([1, len(ordinary) / max(1, len(drawn))], [len(extreme), len(drawn)])
    return np.concatenate([extreme, drawn]), weights


def _evenly(array: Any, most: int) -> Any:
    """At most `most` entries along the last axis."""
    count = array.shape[-1]
    return array if count <= most else array[..., np.arange(most) * count // most]
