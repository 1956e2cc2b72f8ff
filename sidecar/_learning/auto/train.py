"""`method: auto`: corrects the starter model, first for the whole KPI, then for single series.

A correction is used only if it does better on labels that it was not trained on.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from sidecar._engine.classifier import Classifier
from sidecar._engine.forest import Forest
from sidecar._executor import Run
from sidecar._learning.auto import correction
from sidecar._learning.auto.augmented_events import twins
from sidecar._learning.auto.labelled import LabelledSeries, read_marks
from sidecar._learning.auto.study import Request, study
from sidecar._learning.auto.synthetic_outages import SyntheticRows, probes
from sidecar._learning.auto.trial import Examiner, Trial, estimate, reviewed_only
from sidecar._learning.metrics import Counts
from sidecar._learning.model import Model, Outcome
from sidecar._settings import Settings
from sidecar._track import Span, Track

_ROWS = 200_000  # suspect rows kept in memory, over all tracks
_SPARSE_FROM = 500_000  # points: fewer are sampled more densely
_MOST_PROBED, _MOST_TWINNED = 20, 6  # series
_ROUNDS_AGAINST_TWINS = 10  # of probes, which must balance them
_FEW_MISTAKES = 12  # with more than these, real examples need no twins
_OWN_EVENTS = 2  # separate incidents or false alarms, for a series to be corrected alone
_LEAST_GAIN = 0.5  # in misjudged events: less than this may be luck


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A classifier for some lessons, with its log-odds on them where it had not seen their labels."""

    lessons: list[LabelledSeries]
    classifier: Classifier
    trial: Trial

    def part(self, key: str) -> "_Candidate":
        own = [number for number, lesson in enumerate(self.lessons) if lesson.key == key]
        trial = Trial([self.trial.margins[number] for number in own], self.trial.level)
        return _Candidate([self.lessons[number] for number in own], self.classifier, trial)


class _Teacher:
    def __init__(
        self, lessons: list[LabelledSeries], settings: Settings, starter: Classifier, run: Run
    ) -> None:
        self._settings, self._starter, self._run = settings, starter, run
        self._drills: dict[LabelledSeries, list[SyntheticRows]] = defaultdict(list)
        mistaken = sorted((each for each in lessons if each.mistakes), key=lambda each: -len(each.mistakes))
        few = sum(len(each.mistakes) for each in mistaken) <= _FEW_MISTAKES
        twinned = mistaken[:_MOST_TWINNED] if few else []
        for lesson in twinned:
            self._drills[lesson] += twins(lesson, settings, starter)
        probed = sorted(lessons, key=lambda each: -len(each.events))[:_MOST_PROBED]
        for lesson in dict.fromkeys(twinned + probed):
            rounds = _ROUNDS_AGAINST_TWINS if lesson in twinned else 1
            self._drills[lesson] += probes(lesson, settings, starter, rounds)

    def examiner(self, candidate: _Candidate) -> Examiner:
        return Examiner(candidate.lessons, candidate.trial, self._starter, self._settings.preference)

    def helps(self, part: _Candidate, base: _Candidate) -> bool:
        """Whether one series has fewer held-out errors than under `base`."""
        return self.examiner(part).errors < self.examiner(base.part(part.lessons[0].key)).errors

    def improve(self, bases: list[_Candidate]) -> list[_Candidate]:
        """Each base, or something that beats it on held-out labels."""
        edges = [correction.fold_edges(base.lessons) for base in bases]
        testable = [n for n, each in enumerate(edges) if len(each) and self._can_gain(bases[n])]
        tasks = (self._exercise(bases[number], edges[number]) for number in testable)
        improved = list(bases)
        for number, forests in zip(testable, self._run(correction.fit, list(tasks)), strict=True):
            improved[number] = self._choose(bases[number], forests, edges[number])
        return improved

    def _can_gain(self, base: _Candidate) -> bool:
        """It takes one error to learn from and another to test on."""
        return self._settings.preference.per == "point" or self.examiner(base).errors >= 2

    def _exercise(self, base: _Candidate, edges: np.ndarray) -> correction.Exercise:
        names = base.lessons[0].study.rows.names
        drills = [drill for lesson in base.lessons for drill in self._drills[lesson]]
        scored = [(drill, base.classifier.margin(drill.columns, names)) for drill in drills]
        return correction.exercise(base.lessons, base.trial.margins, scored, edges)

    def _choose(self, base: _Candidate, forests: list[Forest], edges: np.ndarray) -> _Candidate:
        fitted = correction.held_out(forests, base.lessons, edges)
        corrected = [margin.copy() for margin in base.trial.margins]
        for lesson, margin, change in zip(base.lessons, corrected, fitted.held_out, strict=True):
            margin[lesson.study.kept] += change
        examiner = self.examiner(base)
        options = [(*examiner.best(corrected), fitted.forests), (*examiner.best(base.trial.margins), ())]
        trial, gain, added = max(options, key=lambda option: option[1])
        if gain <= _LEAST_GAIN / (2 * examiner.events + 20):
            return base
        classifier = Classifier(
            "features", base.classifier.forests + added, *examiner.levels(trial.level), base.classifier.bias
        )
        return _Candidate(base.lessons, classifier, trial)


def train_auto(
    tracks: Sequence[Track],
    spans: Sequence[Span],
    settings: Settings,
    starter: Classifier,
    incumbent: Model | None,
    run: Run,
) -> Outcome:
    incumbent = incumbent or Model()
    reading = read_marks(list(run(study, _requests(tracks, spans, settings, starter))), spans, starter)
    lessons = reading.lessons
    parts, default, helped = [], None, 0
    if lessons:
        teacher = _Teacher(lessons, settings, starter, run)
        untaught = Trial([lesson.study.margin for lesson in lessons], float(logit(starter.threshold)))
        base = _Candidate(lessons, starter, untaught)
        [shared] = teacher.improve([base])
        default = None if shared.classifier is starter else shared.classifier
        parts = [shared.part(key) for key in dict.fromkeys(lesson.key for lesson in lessons)]
        helped = sum(teacher.helps(part, base) for part in parts) if default else 0
        eventful = [part for part in parts if sum(len(each.events) for each in part.lessons) >= _OWN_EVENTS]
        if len(eventful) > 1:
            parts = [part for part in parts if part not in eventful] + teacher.improve(eventful)

    own = {
        part.lessons[0].key: part.classifier for part in parts if part.classifier not in (default, starter)
    }
    judged = reviewed = Counts()
    for part in parts:
        examiner = teacher.examiner(part)
        judged += examiner.counts(part.trial)
        reviewed += examiner.counts(part.trial, [reviewed_only(lesson) for lesson in part.lessons])
    memory = {"auto": {"helped": helped}}
    model = Model(default, own, estimate(judged, reviewed, settings.preference), memory)

    adopted = any((default, own, incumbent.default, incumbent.by_series))
    return Outcome(model, adopted, _reason(model, judged, lessons), reading.unused, reading.affected)


def _requests(
    tracks: Sequence[Track], spans: Sequence[Span], settings: Settings, starter: Classifier
) -> list[Request]:
    usable = [track for track in tracks if np.isfinite(track.values).any()]
    named, general = defaultdict(list), [span for span in spans if span.keys is None]
    for span in spans:
        for key in span.keys or ():
            named[key].append(span)
    budget = max(1000, _ROWS // max(len(usable), 1))
    density = float(np.clip(_SPARSE_FROM / max(sum(len(track.values) for track in usable), 1), 1, 12))
    return [
        Request(track, general + named[track.key], settings, starter, budget, density) for track in usable
    ]


def _reason(model: Model, judged: Counts, lessons: Sequence[LabelledSeries]) -> str:
    found = f"{judged.false_alerts} false alert{'s' * (judged.false_alerts != 1)}"
    if judged.incidents:
        found = f"{judged.caught} of {judged.incidents} marked incidents caught, {found}"
    errors = judged.incidents - judged.caught + judged.false_alerts
    if model.default or model.by_series:
        return f"learnt from the labels; on held-out ones: {found}"
    if not errors:
        return "the starter model stays, as it already agrees with every label"
    if errors < 2 or not len(correction.fold_edges(lessons)):
        return "the starter model stays, as one mistake cannot both teach and test: mark more like it"
    return f"the starter model stays, as nothing learnt did better on held-out labels: {found}"
