"""Fits a few weights to the verdicts on events, with the starter model as their prior.

An event is a fault with a probability that rises with its highest log-odds. The posterior is
Gaussian, by expectation propagation: unlike a single best fit, it moves with the first verdict and
allows for any verdict being a mistake.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import erfc

import numpy as np

from sidecar._engine.model.classifier import Ramp
from sidecar._kernels.compiled import F64, I64, Mask
from sidecar._learning.auto.labelled import LabelledSeries
from sidecar._learning.metrics import ANOMALY, NORMAL, UNKNOWN, Labels, alerts

SPREAD = 1.7  # a normal distribution of this deviation is nearly the logistic one
LABEL_NOISE = 0.05  # the share of verdicts that are taken to be wrong
AT_THRESHOLD = 0.0  # the prior log-odds of an event that just reaches the starter model's threshold
CEILING = 4.5  # the starter model's log-odds count up to this far above its threshold

# How far teams differ from the starter model, as standard deviations in log-odds.
_SHIFT, _SLOPE, _SERIES = 1.1, 0.2, 1.4
_RAMPS = (
    Ramp("side", -1, 1, 1.0),
    Ramp("event.size", 1, 3, 1.2),
    Ramp("event.size", 3, 6, 1.5),
    Ramp("event.size", 6, 15, 1.0),
    Ramp("run.length", 1, 10, 0.6),
)
_LEAST_SLOPE = 0.2

# Slow features, in which a fault that the starter model misses may still show.
_SLOW_FEATURES = ("seasonal_mean30.daily", "seasonal60_mean8.daily", "jitter30.daily")
# Log-odds from the threshold, below which the starter model has missed an event, or sees nothing at all.
_UNSEEN, _BLANK = -3.0, -6.0
_LEAST_STEP, _STEP_WEIGHT = 1.5, 8.0

_MARKED = 0.02, 0.9  # bounds on the share of faults that get marked
_LEAST_MARKED_ALONE = 0.25  # the lower bound for a team that labels only faults
_TAILS = 2.0  # degrees of freedom of a series' prior; with heavy tails, verdicts that agree can move it far
_ROUNDS = 20
_erfc = np.frompyfunc(erfc, 1, 1)


def normal_cdf(z: F64) -> F64:
    return np.asarray(_erfc(-z / np.sqrt(2)), np.float64) / 2


def normal_pdf(z: F64) -> F64:
    return np.asarray(np.exp(-z * z / 2) / np.sqrt(2 * np.pi))


class Design:
    """The design matrix, with a row for each event. Terms are scaled so that each weight's prior is 0 ± 1."""

    def __init__(self, series: Sequence[LabelledSeries]) -> None:
        self.series = series
        self.verdict: Labels = np.concatenate([each.events.verdict for each in series])
        self.owner: I64 = np.repeat(np.arange(len(series)), [len(each.events.start) for each in series])
        keys, number = np.unique([each.key for each in series], return_inverse=True)
        self.keys, self.key_number = keys.tolist(), number[self.owner]
        self.ramps = (*_RAMPS, *_slow_feature_step(series))
        self.terms = [self._terms(each) for each in series]  # [terms, kept rows]
        self.excess = [np.minimum(each.replayed.excess[each.replayed.kept], CEILING) for each in series]
        # The ramps are centred on the likeliest events, so that the shift alone moves a typical one.
        terms, excess = self.at_peaks(self.excess)
        likeliest = np.argsort(-excess)[: max(20, 2 * np.count_nonzero(excess > 0))]
        self.centre = np.zeros(terms.shape[1])
        self.centre[2 : 2 + len(_RAMPS)] = terms[likeliest, 2 : 2 + len(_RAMPS)].sum(0) / max(
            len(likeliest), 1
        )

    def at_peaks(self, margins: Sequence[F64]) -> tuple[F64, F64]:
        """The terms, and the starter model's excess, where each event's margin is highest."""
        peaks = [each.peaks(margin) for each, margin in zip(self.series, margins, strict=True)]
        terms = np.concatenate([own[:, at].T for own, at in zip(self.terms, peaks, strict=True)])
        return terms, np.concatenate([own[at] for own, at in zip(self.excess, peaks, strict=True)])

    def covariance(self, terms: F64, events: I64) -> F64:
        """The prior covariance of some events' log-odds."""
        centred, key = terms[events] - self.centre, self.key_number[events]
        return np.asarray(centred @ centred.T + _SERIES**2 * (key[:, None] == key))

    def _terms(self, series: LabelledSeries) -> F64:
        replayed = series.replayed
        slope = _SLOPE * np.clip(replayed.excess[replayed.kept], -20, CEILING)
        ramps = [ramp.of(replayed.rows.columns, replayed.rows.names) for ramp in self.ramps]
        return np.array([np.full(len(slope), _SHIFT), slope, *ramps])


@dataclass(frozen=True)
class Posterior:
    """A point's excess over the threshold is `shift + slope * the starter model's + ramps`."""

    shift: float
    slope: float
    ramps: tuple[Ramp, ...]
    offsets: dict[str, float]  # added to the shift, for the series with verdicts of their own
    probabilities: list[F64]  # for each series, the probability that each event is a fault

    def weakened(self, weight: float) -> "Posterior":
        """The same correction at `weight` times its strength. At 0 it changes nothing."""
        ramps = tuple(ramp._replace(weight=weight * ramp.weight) for ramp in self.ramps)
        return replace(self, shift=weight * self.shift, slope=1 + weight * (self.slope - 1), ramps=ramps)


def fit_posterior(series: Sequence[LabelledSeries]) -> Posterior:
    design = Design(series)
    judged = np.unique(design.key_number[design.verdict != UNKNOWN])
    own = _SERIES * (design.key_number[:, None] == judged)
    shared, margins = len(design.centre), design.excess
    # A fault that the starter model misses has its peak where it stands out most.
    margins = [m + terms[2 + len(_RAMPS) :].sum(0) for m, terms in zip(margins, design.terms, strict=True)]
    for _ in range(2):  # the weights move the peaks
        terms, excess = design.at_peaks(margins)
        rows = np.hstack([terms - design.centre, own])
        # An anomaly label on points that show nothing is no reason to lower the threshold.
        blank = (excess < _BLANK) & ~terms[:, 2 + len(_RAMPS) :].any(axis=1)
        verdict = np.where(blank & (design.verdict == ANOMALY), UNKNOWN, design.verdict).astype(np.int8)
        likelihood = _likelihood(verdict, excess, design.key_number)
        weights, variance = _propagate(rows, excess + AT_THRESHOLD, *likelihood, shared)
        weights[1] = max(weights[1], (_LEAST_SLOPE - 1) / _SLOPE)
        margins = [m + weights[:shared] @ each for m, each in zip(design.excess, design.terms, strict=True)]
    variance += _SERIES**2 * ~own.any(axis=1)
    probability = normal_cdf((excess + AT_THRESHOLD + rows @ weights) / np.sqrt(SPREAD**2 + variance))
    offsets = {design.keys[key]: _SERIES * float(w) for key, w in zip(judged, weights[shared:], strict=True)}
    shift = _SHIFT * weights[0] - design.centre @ weights[:shared]
    if len(design.keys) == 1:
        shift, offsets = shift + sum(offsets.values()), {}
    ramps = zip(design.ramps, weights[2:shared].tolist(), strict=True)
    return Posterior(
        float(shift),
        float(1 + _SLOPE * weights[1]),
        tuple(ramp._replace(weight=ramp.weight * weight) for ramp, weight in ramps),
        offsets,
        [probability[design.owner == number] for number in range(len(series))],
    )


def _likelihood(verdict: Labels, excess: F64, key_number: I64) -> tuple[F64, F64]:
    """The likelihood of each event's verdict, or of its lack of one, as `a + b * P(fault)`.

    The larger the share of plain faults that a team has labelled, the likelier it is that an unlabelled
    event was harmless. Without this, anomaly labels alone would teach that every event is a fault.
    A team may watch only some of its series, so that share is counted apart for the events whose series
    has another verdict, and for the rest.
    """
    judged = verdict != UNKNOWN
    watched = np.bincount(key_number, judged)[key_number] > judged
    plain, marked = (excess > 1) & (verdict != NORMAL), np.empty(len(verdict))
    for alike in watched, ~watched:
        marked[alike] = np.sum(verdict[plain & alike] == ANOMALY) / (np.sum(plain & alike) + 4)
    least = _MARKED[0] if np.any(verdict == NORMAL) else _LEAST_MARKED_ALONE
    marked = np.clip(marked, least, _MARKED[1])
    cases = [verdict == ANOMALY, verdict == NORMAL]
    return np.select(cases, [LABEL_NOISE, 1 - LABEL_NOISE], 1.0), np.select(
        cases, [1 - 2 * LABEL_NOISE, 2 * LABEL_NOISE - 1], -marked
    )


def _propagate(rows: F64, offset: F64, a: F64, b: F64, shared: int) -> tuple[F64, F64]:
    """Expectation propagation. Returns the weights' mean, and the variance of each row's weighted sum.

    The first `shared` weights are the KPI's, and the rest are the offsets of single series.
    """
    precision, pull = np.zeros((2, len(rows)))
    prior = np.ones(rows.shape[1])
    for _ in range(_ROUNDS):
        covariance = np.linalg.inv(np.diag(1 / prior) + (rows.T * precision) @ rows)
        weights, variance = covariance @ (rows.T @ pull), np.sum(rows @ covariance * rows, axis=1)
        prior[shared:] = np.maximum(1, (_TAILS + weights**2 + np.diag(covariance))[shared:] / (_TAILS + 1))
        # The cavity distribution of each event, and how the event's own verdict moves it.
        others = 1 / np.maximum(1 / variance - precision, 1e-3)
        mean, deviation = others * (rows @ weights / variance - pull), np.sqrt(SPREAD**2 + others)
        z = (mean + offset) / deviation
        slope = b * normal_pdf(z) / (a + b * normal_cdf(z)) / deviation
        bend = np.clip(slope * (slope + z / deviation), 0, 0.95 / others)
        precision += (bend / (1 - bend * others) - precision) / 2
        pull += ((slope + mean * bend) / (1 - bend * others) - pull) / 2
    return weights, variance


def _slow_feature_step(series: Sequence[LabelledSeries]) -> list[Ramp]:
    """A step in the slow feature that best separates the missed faults from other time, if any does."""
    best, most = [], 0
    for name in _SLOW_FEATURES:
        values = [each.replayed.feature(name) for each in series]
        peaks = [
            float(value[rows].max())
            for each, value in zip(series, values, strict=True)
            for rows, verdict in zip(each.event_rows, each.events.verdict, strict=True)
            if verdict == ANOMALY and each.replayed.excess[each.replayed.kept[rows]].max() < _UNSEEN
        ]
        heights = 0.8 * np.array(peaks)
        for height in np.unique(np.quantile(heights, [0, 0.25, 0.5], method="lower")) if peaks else ():
            if height >= _LEAST_STEP:
                added = sum(_unmarked_runs(each, v >= height) for each, v in zip(series, values, strict=True))
                if (gain := int(np.sum(heights >= height)) - added) > most:
                    best, most = [Ramp(name, 0.85 * float(height), float(height), _STEP_WEIGHT)], gain
    return best


def _unmarked_runs(series: LabelledSeries, kept: Mask) -> int:
    """How many runs of the `kept` rows are neither flagged by the starter model nor labelled."""
    replayed, high = series.replayed, np.zeros(len(series.labels), np.bool_)
    high[replayed.kept[kept]] = True
    high &= np.isfinite(replayed.excess)
    explained = (series.labels == ANOMALY) | series.ignored | (replayed.excess >= 0)
    return sum(not explained[max(0, a - 3) : b].any() for a, b in zip(*alerts(high), strict=True))
