"""Measures scores against the marks, after the real decision, and chooses a threshold."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from sidecar._compiled import F64
from sidecar._engine.classifier import Classifier
from sidecar._learning import metrics
from sidecar._learning.auto.labelled import LabelledSeries
from sidecar._learning.metrics import UNKNOWN, Counts
from sidecar._learning.model import Estimate
from sidecar._settings import Preference

_SHIFTS = np.arange(-4.0, 4.01, 0.25)  # of the threshold, in log-odds
_SMOOTHING = np.array([1, 2, 3, 2, 1]) / 9  # neighbouring thresholds vouch for each other
_STIFFNESS = 0.5  # the cost of a squared shift, in misjudged events
_BLIND_STIFFNESS = 8.0  # and on top of that if no alert is judged, so that precision is a guess
_SHORTFALL = 2.0  # the cost of missing the preference, against the F-score
_TRUSTED = 0.85  # the share of the starter model's unjudged alerts that are taken to be incidents
_PRIOR = 2  # incidents, caught and true, that every count starts from
_LOOSE_DELAY = 30  # points in which an incident must be flagged, where nobody placed its start with care
_DOUBT = 1.0  # standard deviations taken off a gain in caught incidents
_LEAST_JUDGED = 3  # for an estimate


@dataclass(frozen=True)
class Trial:
    """Log-odds for each lesson's points, and the log-odds at which each flags."""

    margins: Sequence[F64]
    level: float


class Examiner:
    """Compares trials on some lessons. `baseline` is the one to beat."""

    def __init__(
        self, lessons: Sequence[LabelledSeries], baseline: Trial, starter: Classifier, preference: Preference
    ) -> None:
        self._lessons, self._preference = lessons, preference
        self._hold_below = float(logit(starter.threshold) - logit(starter.hold))
        self._baseline = baseline
        self._known = self.counts(baseline)
        self._blind = self._known.unjudged_alerts / max(self._known.alerts, 1)
        self.errors = self._known.incidents - self._known.caught + self._known.false_alerts
        self.events = self._known.incidents + self._known.false_alerts

    def levels(self, level: float) -> tuple[float, float]:
        """The threshold and the hold level, as scores."""
        return float(expit(level)), float(expit(level - self._hold_below))

    def counts(self, trial: Trial, labels: Sequence[metrics.Labels] | None = None) -> Counts:
        total = Counts()
        labels = labels or [lesson.labels for lesson in self._lessons]
        for lesson, margin, known in zip(self._lessons, trial.margins, labels, strict=True):
            flags = lesson.study.decider.flags(margin, trial.level, trial.level - self._hold_below)
            delay = metrics.DELAY if lesson.reviewed.any() else _LOOSE_DELAY
            total += metrics.count(known, flags[lesson.study.rows.at], delay=delay)
        return total

    def merit(self, counts: Counts) -> float:
        """An F-score, less what it falls short of the preference.

        Unjudged alerts are no false alarms, so dropping them gains nothing. But more of them must be
        paid for by catching more of the marked incidents, which stand for the unmarked ones.
        """
        known, wanted = self._known, self._preference
        unjudged = max(counts.unjudged_alerts, known.unjudged_alerts)
        gained = counts.caught - known.caught
        if gained > 0 and unjudged > known.unjudged_alerts:
            gained -= _DOUBT * np.sqrt(gained)
        recall = (known.caught + gained + _PRIOR) / (known.incidents + _PRIOR)
        trusted = _TRUSTED * known.unjudged_alerts
        hidden = min(unjudged, max(0, trusted * (1 + gained / (known.caught + _PRIOR))))
        true = counts.true_alerts + _PRIOR
        precision = (true + hidden) / (true + counts.false_alerts + unjudged)
        slack = self._blind / np.sqrt(known.incidents + _PRIOR)  # about two standard errors
        if wanted.per == "point" and counts.anomalous_points and not known.unjudged_alerts:
            precision, recall = counts.precision("point") or 0.0, counts.recall("point") or 0.0
        return float(metrics.f_score(precision, recall)) - _SHORTFALL * _shortfall(
            wanted, precision, recall + slack
        )

    def best(self, margins: Sequence[F64]) -> tuple[Trial, float]:
        """The best level for these log-odds, and its gain in merit over the baseline.

        Few labels make a bad threshold, so it moves from the baseline's only as far as they pay for.
        Marks of false alarms alone never raise it: they do not say what it would then miss.
        """
        shifts = _SHIFTS if self._known.incidents >= _LEAST_JUDGED else np.zeros(1)
        trials = [Trial(margins, self._baseline.level + shift) for shift in shifts]
        merits = np.array([self.merit(self.counts(trial)) for trial in trials])
        smooth = np.convolve(np.pad(merits, len(_SMOOTHING) // 2, "edge"), _SMOOTHING, "valid")
        cost = (_STIFFNESS + _BLIND_STIFFNESS * self._blind) * shifts**2 / (self.events + 10)
        choice = int(np.argmax(smooth - cost))
        return trials[choice], float(merits[choice] - cost[choice] - self.merit(self._known))


def _shortfall(wanted: Preference, precision: float, recall: float) -> float:
    """Where both cannot be had, the one that was asked for more strongly comes first."""
    strengths = 1 / (1.05 - np.array([wanted.precision, wanted.recall]))
    missing = np.maximum(0, [wanted.precision - precision, wanted.recall - recall])
    return float(missing @ strengths / strengths.max())


def reviewed_only(lesson: LabelledSeries) -> metrics.Labels:
    return np.where(lesson.reviewed, lesson.labels, UNKNOWN).astype(np.int8)


def estimate(judged: Counts, reviewed: Counts, preference: Preference) -> Estimate:
    """Precision is counted on judged alerts, and recall in reviewed spans."""
    enough = judged.true_alerts + judged.false_alerts >= _LEAST_JUDGED
    precision = judged.precision(preference.per) if enough else None
    recall = reviewed.recall(preference.per) if reviewed.incidents >= _LEAST_JUDGED else None
    pairs = ((precision, preference.precision), (recall, preference.recall))
    if any(found is not None and found < wanted for found, wanted in pairs):
        return Estimate(precision, recall, "unmet")
    return Estimate(precision, recall, "unknown" if precision is None or recall is None else "met")
