"""Counts the alerts that each threshold would have given under the KPI's settings, and chooses one.

Judged events count by their verdicts, and all the others by the probability that they were faults.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sidecar._domain.settings import Preference
from sidecar._kernels.compiled import F64, Mask
from sidecar._learning import metrics
from sidecar._learning.auto.labelled import LabelledSeries
from sidecar._learning.metrics import NORMAL, UNKNOWN, Counts
from sidecar._learning.model import Estimate

# Thresholds to choose from, in log-odds from the starter model's.
LEVELS = np.r_[np.arange(-9, -3, 0.5), np.arange(-3, 5.1, 0.25)]
_SMOOTHING = np.array([1, 2, 3, 2, 1]) / 9  # the F-score is averaged over neighbouring thresholds
_MOVE_PENALTY = 0.2  # the cost of moving the threshold, in misjudged events for each squared log-odds
_LEEWAY = 0.5  # log-odds below the best threshold, because new faults score lower than fitted ones
_ONLY_FAULTS = 8.0, 0.0  # the penalty and the leeway if no event is known to be harmless
_PRIOR = 2  # every count starts from this many correctly flagged faults
_LEAST_PROBABILITY = 0.1  # less likely events are too many, and their probabilities too rough, to add up
_LEAST_JUDGED = 3  # alerts or faults, below which no accuracy is estimated
_LEAST_FOR_PREFERENCE = 10  # verdicts, before a preference counts for more than the F-score


@dataclass(frozen=True, eq=False)
class ScoredSeries:
    """One series' log-odds on its kept rows, measured from the starter model's threshold."""

    series: LabelledSeries
    margin: F64
    guarded: Mask  # the rows that flag at least as they do under the starter model
    probability: F64  # for each event

    def flags(self, level: float) -> Mask:
        replayed = self.series.replayed
        excess = self.margin - level
        return replayed.flags(
            np.maximum(excess, replayed.excess[replayed.kept], out=excess, where=self.guarded)
        )

    def curve(self, per: str, trust: float) -> F64:
        """[LEVELS, 4]: true alerts, alerts, caught faults, faults; or the same on points.

        `trust` is how far a verdict overrules the probability. Going by a few verdicts alone would put the
        threshold just beside the marked events, with half of the similar ones on the wrong side.
        """
        labels, events = self.series.labels, self.series.events
        probability = np.where(self.probability < _LEAST_PROBABILITY, 0, self.probability)
        truth = np.where(
            events.verdict == UNKNOWN, probability, probability + trust * (events.verdict - probability)
        )
        points = np.zeros(len(labels) + 1)
        for start, stop, share in zip(events.start, events.stop, truth, strict=True):
            points[start:stop] = share
        rows = []
        for level in LEVELS:
            flags = self.flags(level) & ~self.series.ignored
            if per == "point":
                true = points[:-1][flags].sum()
                rows.append((true, flags.sum(), true, points.sum()))
                continue
            starts, ends = metrics.alerts(flags)
            likeliest = np.maximum.reduceat(points, np.column_stack([starts, ends]).ravel())[::2]
            false = metrics.judge(labels, starts, ends) == NORMAL
            true = np.where(false, np.minimum(likeliest, 1 - trust), likeliest).sum()
            caught = metrics.caught(flags, events.start, events.deadline, len(flags)) @ truth
            rows.append((true, len(starts), caught, truth.sum()))
        return np.array(rows)


@dataclass(frozen=True)
class Choice:
    level: float
    objective: float  # an F-score, less the cost of moving the threshold
    limit: str = ""  # the best that is possible, if no threshold meets the preference


def choose(curve: F64, judged: int, only_faults: bool, wanted: Preference) -> Choice:
    """The level with the best F-score, weighted by the preference, among those that meet the preference.

    Where none meets both demands, the higher one comes first.
    """
    true, alerts, caught, faults = curve.T
    precision, recall = (true + _PRIOR) / (alerts + _PRIOR), (caught + _PRIOR) / (faults + _PRIOR)
    lean = (1.05 - wanted.precision) / (1.05 - wanted.recall)
    f_score = (1 + lean) / (1 / precision + lean / recall)
    smooth = np.convolve(np.pad(f_score, len(_SMOOTHING) // 2, "edge"), _SMOOTHING, "valid")
    penalty, leeway = _ONLY_FAULTS if only_faults else (_MOVE_PENALTY, _LEEWAY)
    objective = np.interp(LEVELS + leeway, LEVELS, smooth - penalty * LEVELS**2 / (judged + 10))
    allowed, limit = np.ones(len(LEVELS), np.bool_), ""
    if judged >= _LEAST_FOR_PREFERENCE and faults[0] >= _LEAST_JUDGED:
        allowed, limit = _meeting(curve, wanted)
    best = int(np.argmax(np.where(allowed, objective, -np.inf)))
    return Choice(float(LEVELS[best]), float(objective[best]), limit)


def _meeting(curve: F64, wanted: Preference) -> tuple[Mask, str]:
    """The levels that meet the preference, by a standard error if any does, and a remark if none does."""
    demands, counts = np.array([wanted.precision, wanted.recall]), np.maximum(curve[:, 1::2], 1)
    found = curve[:, ::2] / counts  # [levels, 2]
    met, safely = found >= demands, found >= demands + np.sqrt(demands * (1 - demands) / counts)
    first = int(np.argmax(demands))
    names = ("precision", "recall")[:: 1 - 2 * first]
    both = np.asarray(met.all(axis=1))
    if both.any():
        limit = ""
    else:
        nearest = met[:, first] if met[:, first].any() else found[:, first] == found[:, first].max()
        had = found[np.argmax(np.where(nearest, found[:, 1 - first], -1))]
        limit = (
            f"no threshold gives precision {wanted.precision:g} and recall {wanted.recall:g}: "
            f"a {names[0]} of {had[first]:.2f} can be had, with a {names[1]} of {had[1 - first]:.2f}"
        )
    if wanted.precision == wanted.recall:
        choices = [both]
    else:
        choices = [safely[:, first] & both, safely[:, first], met[:, first]]
    return next((each for each in choices if each.any()), np.ones(len(LEVELS), np.bool_)), limit


def estimate(flagged: Iterable[tuple[LabelledSeries, Mask]], preference: Preference) -> Estimate:
    """Precision is counted on judged alerts, and recall in reviewed spans."""
    judged = reviewed = Counts()
    for series, flags in flagged:
        judged += metrics.count(series.labels, flags)
        reviewed += metrics.count(np.where(series.reviewed, series.labels, UNKNOWN).astype(np.int8), flags)
    enough = judged.true_alerts + judged.false_alerts >= _LEAST_JUDGED
    precision = judged.precision(preference.per) if enough else None
    recall = reviewed.recall(preference.per) if reviewed.incidents >= _LEAST_JUDGED else None
    pairs = (precision, preference.precision), (recall, preference.recall)
    if any(found is not None and found < wanted for found, wanted in pairs):
        return Estimate(precision, recall, "unmet")
    return Estimate(precision, recall, "unknown" if precision is None or recall is None else "met")
