"""`method: opprentice`: Liu et al., IMC 2015, sections 4.4 and 4.5.

Raw severities carry a series' unit, so each labelled series has a forest of its own, as each KPI of
the paper has. The starter model scores the others.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from sidecar._domain.settings import WEEK, Preference, Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.engine import can_score
from sidecar._engine.model.classifier import Classifier
from sidecar._kernels.compiled import F64, I64
from sidecar._learning import metrics
from sidecar._learning.metrics import NORMAL, Counts, Labels
from sidecar._learning.model import Estimate, Model, Outcome
from sidecar._learning.papers.face_value import Placed, has_enough, too_little
from sidecar._learning.papers.severities import THRESHOLDS, Examples
from sidecar._learning.truth import point_labels

FOLDS = 5
SMOOTHING = 0.8
DEFAULT_THRESHOLD = 0.5
_FOLD_TREES = 20  # so that the five folds together cost less than the forest that is kept
_WEEKS = 4  # the threshold is predicted from these; all earlier weeks together would weigh 0.2 ** 4
_LEAST_FAULTS = 3  # held out, for an estimate

Curve = list[Counts]  # held-out counts at each of THRESHOLDS


@dataclass(frozen=True)
class _Job:
    """One series. `since` is when it was first trained, from which its weeks are counted."""

    tracks: list[Track]
    labels: list[Labels]
    spans: list[Span]
    settings: Settings
    since: int

    @property
    def whole_weeks(self) -> int:
        return (_end(self.tracks) - self.since) // WEEK

    def digest(self) -> str:
        """Changes with the settings, the labelled points and the weeks that have ended."""
        digest = hashlib.sha256(repr(self.settings).encode())
        for track, labels in zip(self.tracks, self.labels, strict=True):
            known = labels >= 0
            for array in (track.times[known], track.values[known], labels[known]):
                digest.update(array.tobytes())
            ended = track.times[known] < self.since + self.whole_weeks * WEEK
            digest.update(str(ended.sum()).encode())
        return digest.hexdigest()


def train_opprentice(
    tracks: Sequence[Track],
    spans: Sequence[Span],
    settings: Settings,
    incumbent: Model | None = None,
    run: Callable[..., Iterable[Any]] = map,
) -> Outcome:
    """Train each series on all its labels so far. One whose labels are as they were keeps its forest."""
    incumbent = incumbent or Model()
    before = incumbent.memory.get("opprentice", {})
    placed = Placed(spans, {track.key for track in tracks})
    jobs = _jobs(tracks, placed.spans, settings, before)
    jobs = {key: job for key, job in jobs.items() if has_enough(job.tracks, job.labels)}

    memory: dict[str, dict[str, Any]] = {
        key: {"since": job.since, "digest": job.digest()} for key, job in jobs.items()
    }
    stale = [key for key in jobs if not _is_current(incumbent, key, memory[key]["digest"])]
    trained = dict(zip(stale, run(_train_series, [jobs[key] for key in stale]), strict=True))
    classifiers = {}
    for key in jobs:
        classifiers[key], counts = trained.get(key) or (
            incumbent.by_series[key],
            Counts(*before[key]["counts"]),
        )
        memory[key]["counts"] = list(astuple(counts))

    held_out = sum((Counts(*entry["counts"]) for entry in memory.values()), Counts())
    model = Model(
        None, classifiers, _estimate(held_out, settings.preference), {"opprentice": memory} if jobs else {}
    )
    adopted = bool(stale) or classifiers.keys() != incumbent.by_series.keys() or incumbent.default is not None
    reason = _reason(len(stale), len(jobs))
    return Outcome(model, adopted, reason, placed.unused("opprentice", jobs), placed.affected)


def _jobs(
    tracks: Sequence[Track], spans: Sequence[Span], settings: Settings, before: dict[str, Any]
) -> dict[str, _Job]:
    by_key: dict[str, list[Track]] = defaultdict(list)
    for track in sorted(tracks, key=lambda track: (track.key, track.start)):
        by_key[track.key].append(track)
    jobs = {}
    for key, own in by_key.items():
        about = [span for span in spans if span.covers(key)]
        since = min(before.get(key, {}).get("since", np.inf), _end(own))
        jobs[key] = _Job(own, [point_labels(track, about) for track in own], about, settings, since)
    return jobs


def _end(tracks: list[Track]) -> int:
    return max(track.end + track.step for track in tracks)


def _is_current(incumbent: Model, key: str, digest: str) -> bool:
    known = incumbent.memory.get("opprentice", {}).get(key, {}).get("digest")
    return known == digest and key in incumbent.by_series and can_score(incumbent.by_series[key])


def _reason(trained: int, labelled: int) -> str:
    if not labelled:
        return f"the starter model scores every series: {too_little('opprentice')}"
    if not trained:
        return "no labelled series needed training again"
    return f"trained a random forest for {trained} of {labelled} labelled series"


def _train_series(job: _Job) -> tuple[Classifier, Counts]:
    """The classifier, and what the method achieved on labels that neither forest nor threshold had seen."""
    examples, preference = Examples(job.tracks, job.labels, job.spans, job.settings), job.settings.preference
    weeks = _recent_weeks(examples, job)
    threshold, held_out = _cross_validate(examples, weeks[0] if weeks else _end(job.tracks), preference)
    for start in weeks:
        week = examples.between(start, start + WEEK)
        (curve,) = examples.curves([(week, examples.fit(examples.times < start))])
        held_out += _at(curve, threshold)
        threshold = SMOOTHING * best_threshold(curve, preference) + (1 - SMOOTHING) * threshold
    forest = examples.fit(np.ones(len(examples.times), bool))
    return Classifier("severities", (forest,), threshold, hold=threshold), held_out


def _recent_weeks(examples: Examples, job: _Job) -> list[int]:
    """The starts of the last whole weeks that have labels to choose a threshold on."""
    starts = range(job.since, job.since + job.whole_weeks * WEEK, WEEK)
    return [
        start
        for start in starts
        if examples.has_both(examples.between(start, start + WEEK))
        and examples.has_both(examples.times < start)
    ][-_WEEKS:]


def _cross_validate(examples: Examples, end: int, preference: Preference) -> tuple[float, Counts]:
    """The first threshold, from the labels before `end`. Each fold is counted at the others' choice."""
    edges = _fold_edges(examples, end)
    folds = [examples.between(first, last) for first, last in pairwise(edges)]
    tested = [(fold, rest) for fold in folds if examples.has_both(rest := (examples.times < end) & ~fold)]
    curves = examples.curves([(fold, examples.fit(rest, _FOLD_TREES)) for fold, rest in tested])
    held_out = Counts()
    for number, curve in enumerate(curves):
        held_out += _at(curve, best_threshold(_pooled(curves[:number] + curves[number + 1 :]), preference))
    return best_threshold(_pooled(curves), preference), held_out


def _fold_edges(examples: Examples, end: int) -> I64:
    """Equal shares of the known points, with no edge inside a fault, whose halves would be alike."""
    known = (examples.labels >= 0) & (examples.times < end)
    times, normal = examples.times[known], np.flatnonzero(examples.labels[known] == NORMAL)
    cuts = np.searchsorted(normal, np.arange(1, FOLDS) * len(times) // FOLDS)
    return np.unique([examples.times.min(), *times[normal[cuts[cuts < len(normal)]]], end])


def _pooled(curves: list[Curve]) -> Curve:
    return [sum(each, Counts()) for each in zip(*curves, strict=True)]


def _at(curve: Curve, threshold: float) -> Counts:
    return curve[int(np.argmin(abs(THRESHOLDS - threshold)))]


def best_threshold(curve: Curve, preference: Preference) -> float:
    """The threshold with the highest PC-Score, or the middle one of a tie. The default if all score 0."""
    found: F64 = np.array([(c.precision(preference.per) or 0, c.recall(preference.per) or 0) for c in curve])
    if not found.any():
        return DEFAULT_THRESHOLD
    worth = metrics.pc_score(found[:, 0], found[:, 1], preference)
    best = THRESHOLDS[worth == worth.max()]
    return float(best[len(best) // 2])


def _estimate(held_out: Counts, preference: Preference) -> Estimate:
    if held_out.incidents < _LEAST_FAULTS:
        return Estimate()
    precision, recall, met = (
        held_out.precision(preference.per),
        held_out.recall(preference.per),
        held_out.meets(preference),
    )
    return Estimate(precision, recall, "unknown" if met is None else "met" if met else "unmet")
