"""Reads the marks on a KPI's series as what each point teaches, and as a test for any model."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit, logit

from sidecar._compiled import F64, I64, Mask
from sidecar._engine.classifier import Classifier
from sidecar._learning import metrics
from sidecar._learning.auto.study import Study
from sidecar._learning.locate import incident, search_window
from sidecar._learning.metrics import ANOMALY, NORMAL, UNKNOWN, Labels
from sidecar._track import Span

INCIDENT_WEIGHT = 12.0  # of a whole incident, however long it lasts
HEAVIEST_POINT = 4.0
FALSE_ALARM_WEIGHT = 30.0  # of a whole span that is marked `normal`
_SUSPECT_WEIGHT = 0.02  # of an unmarked point that flags: it may be what the `normal` marks are about
_SUSPECT = 1.3
_FAINT, _FAINT_POINT = 0.5, 0.5  # the weight of a reviewed incident's less clear points, and of each at most
_ONSET = 20  # points at an incident's start, which get half its weight
_AFTERMATH = 3  # points after an incident that teach nothing
_ALSO_AFFECTED = 0.6  # of the suspicion of the series that a mark on several most likely meant


@dataclass(frozen=True)
class Mistake:
    """A marked incident that the starter model misses, or a marked false alarm that it raises."""

    anomaly: bool
    rows: slice


@dataclass(frozen=True, eq=False)
class LabelledSeries:
    """Arrays have an entry for each of the study's N points."""

    study: Study
    labels: Labels  # to measure by
    reviewed: Mask
    target: F64  # the score to learn
    weight: F64  # for a kept row; 0 if it teaches nothing
    events: list[tuple[int, int]] = field(default_factory=list)  # times of incidents and false alarms
    mistakes: list[Mistake] = field(default_factory=list)

    @property
    def key(self) -> str:
        return self.study.track.key


@dataclass(frozen=True)
class Reading:
    lessons: list[LabelledSeries]
    affected: dict[str, list[str]]  # by the id of each anomaly span
    unused: dict[str, str]


def read_marks(studies: Sequence[Study], spans: Sequence[Span], starter: Classifier) -> Reading:
    lessons = [_background(each, spans, starter) for each in studies]
    maintenance = [span for span in spans if span.kind == "maintenance"]
    marks = sorted(
        (span for span in spans if span.kind in ("normal", "anomaly")), key=lambda s: s.kind == "anomaly"
    )
    by_key = defaultdict(list)
    for lesson in lessons:
        by_key[lesson.key].append(lesson)
    affected, unused = {}, {}
    for span in marks:
        covered = (
            lessons if span.keys is None else [each for key in sorted(span.keys) for each in by_key[key]]
        )
        found = [(each, rows) for each in covered if len(rows := _find(each.study, span))]
        if not found:
            unused[span.id] = "no points are stored for that time; check its time and tags"
        elif span.kind == "normal":
            for lesson, rows in found:
                _teach_normal(lesson, span, rows, starter)
        else:
            affected[span.id] = _teach_anomaly(found, span, starter)
    for lesson in lessons:
        for span in maintenance:
            if span.covers(lesson.key):
                _forget(lesson, lesson.study.within(span.start, span.end))
        lesson.weight[~lesson.study.rows.warm] = 0
        _note_false_alarms(lesson, starter)
    return Reading(lessons, affected, unused)


def _background(study: Study, spans: Sequence[Span], starter: Classifier) -> LabelledSeries:
    """Reviewed time is normal. All other time teaches only the starter model's own opinion."""
    reviewed = np.zeros(len(study.margin), bool)
    for span in spans:
        if span.kind == "reviewed" and span.covers(study.track.key):
            reviewed[study.within(span.start, span.end)] = True
    weight = np.zeros(len(reviewed))
    weight[study.kept] = study.stands_for
    suspect = study.margin >= logit(starter.threshold)
    weight[suspect & ~reviewed] *= _SUSPECT_WEIGHT
    labels = np.where(reviewed, NORMAL, UNKNOWN).astype(np.int8)
    return LabelledSeries(study, labels, reviewed, np.where(reviewed, 0, expit(study.margin)), weight)


def _find(study: Study, span: Span) -> I64:
    window = study.within(*search_window(span, study.track.step))
    times = study.track.start + study.track.step * study.rows.at[window]
    return window.start + np.flatnonzero(incident(span, study.track.step, times, study.suspicion[window]))


def _extent(study: Study, span: Span, rows: I64) -> slice:
    """All that the mark covers, loose edges included."""
    marked = study.within(span.start, span.end)
    if marked.stop == marked.start:
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return slice(min(marked.start, int(rows[0])), max(marked.stop, int(rows[-1]) + 1))


def _teach_normal(lesson: LabelledSeries, span: Span, rows: I64, starter: Classifier) -> None:
    """Most of the weight goes to the points that scored highest, which are what was complained of."""
    extent, margin = _extent(lesson.study, span, rows), lesson.study.margin
    if margin[extent].max() >= logit(starter.threshold):
        lesson.mistakes.append(Mistake(False, extent))
        # The mark is meant for the whole alert, which outlasts its cause.
        tail = margin[extent.stop : extent.stop + metrics.MERGE] >= logit(starter.hold)
        extent = slice(extent.start, extent.stop + int(np.flatnonzero(tail).max(initial=-1)) + 1)
    lesson.labels[extent], lesson.target[extent] = NORMAL, 0
    scores = expit(lesson.study.margin[extent])
    lesson.weight[extent] += FALSE_ALARM_WEIGHT * scores / max(scores.sum(), 1)


def _teach_anomaly(found: list[tuple[LabelledSeries, I64]], span: Span, starter: Classifier) -> list[str]:
    """Teach it on the series that it was in, and give their keys. Of the others nothing is known."""
    peaks = [float(lesson.study.suspicion[rows].max()) for lesson, rows in found]
    affected = set()
    for (lesson, rows), peak in zip(found, peaks, strict=True):
        extent = _extent(lesson.study, span, rows)
        _forget(lesson, extent)
        flagged = lesson.study.margin[rows].max() >= logit(starter.threshold)
        if flagged or peak >= min(max(peaks), max(_ALSO_AFFECTED * max(peaks), _SUSPECT)):
            affected.add(lesson.key)
            _teach_incident(lesson, extent, rows)
            if not flagged:
                lesson.mistakes.append(Mistake(True, extent))
    return sorted(affected)


def _teach_incident(lesson: LabelledSeries, extent: slice, rows: I64) -> None:
    # Whoever reviews a stretch is taken to have placed the edges in it with care.
    careful = lesson.reviewed[extent].all()
    lesson.labels[extent if careful else slice(rows[0], rows[-1] + 1)] = ANOMALY
    around = slice(max(0, extent.start - _AFTERMATH), extent.stop + _AFTERMATH)
    lesson.weight[around] *= lesson.labels[around] == ANOMALY
    kept = lesson.study.kept
    taught = rows[kept[np.minimum(np.searchsorted(kept, rows), len(kept) - 1)] == rows]
    parts = [part for part in np.split(taught, [_ONSET]) if len(part)]
    for part in parts:
        lesson.target[part] = 1
        lesson.weight[part] = min(HEAVIEST_POINT, INCIDENT_WEIGHT / len(parts) / len(part))
    if careful:
        rest = np.setdiff1d(kept[slice(*np.searchsorted(kept, [rows[0], extent.stop]))], taught)
        lesson.target[rest], lesson.weight[rest] = (
            1,
            min(_FAINT_POINT, _FAINT * INCIDENT_WEIGHT / max(len(rest), 1)),
        )
    start, step = lesson.study.track.start, lesson.study.track.step
    first, last = start + step * lesson.study.rows.at[[extent.start, extent.stop - 1]]
    lesson.events.append((int(first), int(last)))


def _forget(lesson: LabelledSeries, rows: slice) -> None:
    lesson.labels[rows], lesson.weight[rows] = UNKNOWN, 0


def _note_false_alarms(lesson: LabelledSeries, starter: Classifier) -> None:
    study = lesson.study
    starts, ends = metrics.alerts((study.margin >= logit(starter.hold)) & (lesson.labels == NORMAL))
    times = study.times
    lesson.events.extend(zip(times[starts].tolist(), times[ends - 1].tolist(), strict=True))
