"""Accuracy measures, on alerts and on points.

Every array holds one series' observed points in order, with gaps left out. A label is 1 for an
anomaly, 0 for known normal and -1 for unknown. Precision is counted on what was judged, and recall on
what was marked.
"""

from collections.abc import Iterable
from dataclasses import astuple, dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sidecar._domain.runs import runs
from sidecar._domain.settings import WEEK, Preference
from sidecar._kernels.compiled import F64, I64

ANOMALY, NORMAL, UNKNOWN = 1, 0, -1
DELAY = 7  # a fault is caught if it is flagged at most this many points after its first
MERGE = 10  # flags at most this many points apart are one alert
TRUE_SHARE = 0.1  # of an alert's points, which must be anomalous for it to be true
CURVE_RECALL = 0.66  # where `Ranking.precision_at_recall` reads the curve

Labels = NDArray[np.int8]


def alerts(flags: ArrayLike) -> tuple[I64, I64]:
    """Like `runs`, with near neighbours joined: nobody is woken twice in a few minutes."""
    starts, ends = runs(flags)
    joined = np.flatnonzero(starts[1:] - ends[:-1] < MERGE)
    return np.delete(starts, joined + 1), np.delete(ends, joined)


def judge(labels: Labels, starts: I64, ends: I64) -> Labels:
    """Label each alert. An alert that is not true is false only if it touches time known to be normal."""
    true = _within(labels == ANOMALY, starts, ends) / (ends - starts) >= TRUE_SHARE
    false = _within(labels == NORMAL, starts, ends) > 0
    return np.select([true, false], [ANOMALY, NORMAL], UNKNOWN).astype(np.int8)


def caught(flags: ArrayLike, starts: I64, ends: I64, delay: int = DELAY) -> NDArray[np.bool_]:
    """Whether each fault was flagged in time."""
    return _within(flags, starts, np.minimum(ends, starts + delay + 1)) > 0


def _within(mask: ArrayLike, starts: I64, ends: I64) -> I64:
    where = np.flatnonzero(mask)
    return np.searchsorted(where, ends) - np.searchsorted(where, starts)


@dataclass(frozen=True)
class Counts:
    """The counts that accuracy is worked out from. They can be added: `sum(each, Counts())`."""

    true_alerts: int = 0
    false_alerts: int = 0
    unjudged_alerts: int = 0
    incidents: int = 0
    caught: int = 0
    true_points: int = 0  # flagged and anomalous
    false_points: int = 0  # flagged and known to be normal
    anomalous_points: int = 0
    caught_points: int = 0  # every point of the faults that were caught
    seconds: float = 0.0

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def alerts(self) -> int:
        return self.true_alerts + self.false_alerts + self.unjudged_alerts

    def precision(self, per: Literal["alert", "point"] = "alert") -> float | None:
        """None if nothing that was flagged has been judged."""
        if per == "alert":
            return _share(self.true_alerts, self.true_alerts + self.false_alerts)
        return _share(self.true_points, self.true_points + self.false_points)

    def recall(self, per: Literal["alert", "point"] = "alert") -> float | None:
        """None if no fault is marked."""
        if per == "alert":
            return _share(self.caught, self.incidents)
        return _share(self.true_points, self.anomalous_points)

    def f1(self, per: Literal["alert", "point"] = "alert") -> float:
        return float(f_score(self.precision(per) or 0.0, self.recall(per) or 0.0))

    def meets(self, preference: Preference) -> bool | None:
        """None if what can be measured is good enough, but one of the two cannot be."""
        pairs = (
            (self.precision(preference.per), preference.precision),
            (self.recall(preference.per), preference.recall),
        )
        if any(found is not None and found < wanted for found, wanted in pairs):
            return False
        return None if any(found is None for found, _ in pairs) else True


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def count(labels: Labels, flags: ArrayLike, seconds: float = 0.0, delay: int = DELAY) -> Counts:
    """One series' counts. `seconds`, from its first point to its last, gives the rate of false alerts."""
    flags = np.asarray(flags, np.bool_)
    judged = judge(labels, *alerts(flags))
    starts, ends = runs(labels == ANOMALY)
    in_time = caught(flags, starts, ends, delay)
    flagged = labels[flags]
    return Counts(
        true_alerts=int(np.sum(judged == ANOMALY)),
        false_alerts=int(np.sum(judged == NORMAL)),
        unjudged_alerts=int(np.sum(judged == UNKNOWN)),
        incidents=len(starts),
        caught=int(in_time.sum()),
        true_points=int(np.sum(flagged == ANOMALY)),
        false_points=int(np.sum(flagged == NORMAL)),
        anomalous_points=int((ends - starts).sum()),
        caught_points=int((ends - starts)[in_time].sum()),
        seconds=float(seconds),
    )


def f_score(precision: Any, recall: Any) -> Any:
    """Of two numbers, or of two arrays."""
    return 2 * precision * recall / np.maximum(precision + recall, 1e-12)


def pc_score(precision: Any, recall: Any, preference: Preference) -> Any:
    """Opprentice's section 4.5.1: the F-score, plus 1 where the preference is met. Takes arrays too."""
    return f_score(precision, recall) + ((precision >= preference.precision) & (recall >= preference.recall))


class Curve(NamedTuple):
    """What flagging the points with `score >= threshold` gives, from the highest threshold down."""

    precision: F64
    recall: F64
    threshold: F64

    @property
    def area(self) -> float:
        return float(np.diff(self.recall, prepend=0) @ self.precision)


def curve(labels: Labels, scores: ArrayLike) -> Curve:
    """The precision-recall curve on known points. A NaN score counts as 0.

    It has a point for each score that an anomaly has, so it is empty without one. Any other threshold
    has the same recall as one of these, and no more precision.
    """
    scores = np.nan_to_num(scores)
    anomalous, normal = np.sort(scores[labels == ANOMALY]), np.sort(scores[labels == NORMAL])
    thresholds = np.unique(anomalous)[::-1]
    hits = len(anomalous) - np.searchsorted(anomalous, thresholds)
    false = len(normal) - np.searchsorted(normal, thresholds)
    return Curve(hits / (hits + false), hits / max(len(anomalous), 1), thresholds.astype(np.float64))


def adjusted(labels: Labels, scores: ArrayLike) -> F64:
    """ADS's point adjustment: every point of a fault takes the fault's highest score."""
    scores = np.nan_to_num(np.asarray(scores, np.float64))
    inside = labels == ANOMALY
    starts, ends = runs(inside)
    lengths = ends - starts
    scores[inside] = np.repeat(np.maximum.reduceat(scores[inside], np.cumsum(lengths) - lengths), lengths)
    return scores


@dataclass(frozen=True)
class Ranking:
    """How well one series' scores order its points, whatever the threshold."""

    aucpr: float
    precision_at_recall: float
    oracle_adjusted_f1: float  # ADS's measure, whose threshold is chosen with hindsight


def rank(labels: Labels, scores: ArrayLike) -> Ranking | None:
    """None unless the series has both anomalous and normal points."""
    if not ((labels == ANOMALY).any() and (labels == NORMAL).any()):
        return None
    plain, lenient = curve(labels, scores), curve(labels, adjusted(labels, scores))
    return Ranking(
        plain.area,
        float(plain.precision[plain.recall >= CURVE_RECALL].max()),
        float(f_score(lenient.precision, lenient.recall).max()),
    )


def summary(counts: Counts, rankings: Iterable[Ranking | None] = ()) -> dict[str, float]:
    """The figures of several series: their summed counts, and the mean ranking. 0 if not measurable."""
    ranked = [astuple(ranking) for ranking in rankings if ranking] or [(0.0, 0.0, 0.0)]
    aucpr, precision_at_recall, oracle_adjusted_f1 = np.mean(ranked, axis=0).tolist()
    delay_precision = _share(counts.caught_points, counts.caught_points + counts.false_points) or 0.0
    delay_recall = _share(counts.caught_points, counts.anomalous_points) or 0.0
    return {
        "alert_f1": counts.f1(),
        "alert_precision": counts.precision() or 0.0,
        "incident_recall": counts.recall() or 0.0,
        "false_alerts_per_series_week": _share(counts.false_alerts, counts.seconds / WEEK) or 0.0,
        "delay_f1": float(f_score(delay_precision, delay_recall)),
        "point_precision": counts.precision("point") or 0.0,
        "point_recall": counts.recall("point") or 0.0,
        "aucpr": aucpr,
        "precision_at_recall_66": precision_at_recall,
        "oracle_adjusted_f1": oracle_adjusted_f1,
    }
