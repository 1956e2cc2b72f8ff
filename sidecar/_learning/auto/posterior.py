"""Fits a few numbers to the verdicts on events, with the starter model as their prior.

An event is an incident with a probability that rises with its highest log-odds. The posterior is
Gaussian, by expectation propagation: unlike a single best fit, it moves with the first verdict and
allows for any verdict being a slip.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import erfc

import numpy as np

from sidecar._compiled import F64, I64, Mask
from sidecar._engine.model.classifier import Ramp
from sidecar._learning.auto.labelled import LabelledSeries
from sidecar._learning.metrics import ANOMALY, NORMAL, UNKNOWN, Labels, alerts

SPREAD = 1.7  # a normal distribution of this deviation is nearly the logistic one
SLIPS = 0.05  # the share of verdicts that are taken to be wrong
AT_THRESHOLD = 0.0  # the prior log-odds of an event that just reaches the starter model's threshold
CEILING = 4.5  # above that threshold, its log-odds say no more

# How far teams differ from the starter model, as standard deviations in log-odds.
_SHIFT, _SLOPE, _SERIES = 1.1, 0.2, 1.4
_RAMPS = (
    Ramp("side", -1, 1, 1.0),
    Ramp("event.size", 1, 3, 0.8),
    Ramp("event.size", 3, 10, 1.5),
    Ramp("run.length", 1, 10, 0.6),
    Ramp("slight_dip", 0, 1, 2.0),
    Ramp("familiar", 0, 1, 2.0),
)
_LEAST_SLOPE = 0.2

# What a fault that the starter model does not see may show in.
_SIGNS = ("seasonal_mean30.daily", "seasonal60_mean8.daily", "jitter30.daily")
_UNSEEN, _BLANK = -3.0, -6.0  # log-odds from the threshold
_LEAST_SIGN, _SIGN_WEIGHT = 1.5, 8.0

_MARKED = 0.02, 0.9  # bounds on the share of incidents that get marked
_VOLUNTEERED = 0.25  # and the least, for a team that marks nothing else
_TAILS = 2.0  # degrees of freedom of a series' prior: verdicts that agree may take it far
_ROUNDS = 20
_erfc = np.frompyfunc(erfc, 1, 1)


def normal_cdf(z: F64) -> F64:
    return np.asarray(_erfc(-z / np.sqrt(2)), np.float64) / 2


def normal_pdf(z: F64) -> F64:
    return np.asarray(np.exp(-z * z / 2) / np.sqrt(2 * np.pi))


class Design:
    """The events of a KPI's series, laid end to end, as rows of terms. Each weight's prior is about 0 ± 1."""

    def __init__(self, series: Sequence[LabelledSeries]) -> None:
        self.series = series
        self.verdict: Labels = np.concatenate([each.events.verdict for each in series])
        self.owner: I64 = np.repeat(np.arange(len(series)), [len(each.events.start) for each in series])
        keys, number = np.unique([each.key for each in series], return_inverse=True)
        self.keys, self.key_number = keys.tolist(), number[self.owner]
        self.ramps = (*_RAMPS, *_signs(series))
        self.terms = [self._terms(each) for each in series]  # [terms, kept rows]
        self.excess = [np.minimum(each.study.excess[each.study.kept], CEILING) for each in series]
        # Measured from the likeliest events, the other terms leave the shift its meaning.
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
        """Of some events' log-odds, before any verdict."""
        centred, key = terms[events] - self.centre, self.key_number[events]
        return np.asarray(centred @ centred.T + _SERIES**2 * (key[:, None] == key))

    def _terms(self, series: LabelledSeries) -> F64:
        study = series.study
        slope = _SLOPE * np.clip(study.excess[study.kept], -20, CEILING)
        ramps = [ramp.of(study.rows.columns, study.rows.names) for ramp in self.ramps]
        return np.array([np.full(len(slope), _SHIFT), slope, *ramps])


@dataclass(frozen=True)
class Posterior:
    """A point's excess over the threshold is `shift + slope * the starter model's + ramps`."""

    shift: float
    slope: float
    ramps: tuple[Ramp, ...]
    offsets: dict[str, float]  # added to the shift, for the series with verdicts of their own
    beliefs: list[F64]  # for each series, the probability that each event is an incident


def fit_posterior(series: Sequence[LabelledSeries]) -> Posterior:
    design = Design(series)
    judged = np.unique(design.key_number[design.verdict != UNKNOWN])
    own = _SERIES * (design.key_number[:, None] == judged)
    shared, margins = len(design.centre), design.excess
    # An incident that the starter model misses has its peak where it stands out most.
    margins = [m + terms[2 + len(_RAMPS) :].sum(0) for m, terms in zip(margins, design.terms, strict=True)]
    for _ in range(2):  # the weights move the peaks
        terms, excess = design.at_peaks(margins)
        rows = np.hstack([terms - design.centre, own])
        # A mark on points that show nothing at all gives no reason to lower the bar for the rest.
        blank = (excess < _BLANK) & ~terms[:, 2 + len(_RAMPS) :].any(axis=1)
        verdict = np.where(blank & (design.verdict == ANOMALY), UNKNOWN, design.verdict).astype(np.int8)
        likelihood = _likelihood(verdict, excess, design.key_number)
        weights, variance = _propagate(rows, excess + AT_THRESHOLD, *likelihood, shared)
        weights[1] = max(weights[1], (_LEAST_SLOPE - 1) / _SLOPE)
        margins = [m + weights[:shared] @ each for m, each in zip(design.excess, design.terms, strict=True)]
    variance += _SERIES**2 * ~own.any(axis=1)
    belief = normal_cdf((excess + AT_THRESHOLD + rows @ weights) / np.sqrt(SPREAD**2 + variance))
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
        [belief[design.owner == number] for number in range(len(series))],
    )


def _likelihood(verdict: Labels, excess: F64, key_number: I64) -> tuple[F64, F64]:
    """Of what was said of each event, as `a + b * P(incident)`.

    Silence says a little too: the more of the plain incidents a team has marked, the likelier it is
    that an unmarked event was none. Otherwise marks of incidents alone would teach that everything is one.
    A team may watch only some of its series, so that share is counted apart for the events whose series
    has another verdict, and for the rest.
    """
    judged = verdict != UNKNOWN
    watched = np.bincount(key_number, judged)[key_number] > judged
    plain, marked = (excess > 1) & (verdict != NORMAL), np.empty(len(verdict))
    for alike in watched, ~watched:
        marked[alike] = np.sum(verdict[plain & alike] == ANOMALY) / (np.sum(plain & alike) + 4)
    least = _MARKED[0] if np.any(verdict == NORMAL) else _VOLUNTEERED
    marked = np.clip(marked, least, _MARKED[1])
    cases = [verdict == ANOMALY, verdict == NORMAL]
    return np.select(cases, [SLIPS, 1 - SLIPS], 1.0), np.select(
        cases, [1 - 2 * SLIPS, 2 * SLIPS - 1], -marked
    )


def _propagate(rows: F64, offset: F64, a: F64, b: F64, shared: int) -> tuple[F64, F64]:
    """The weights' mean, and the variance of each row's sum. Those after `shared` are single series'."""
    precision, pull = np.zeros((2, len(rows)))
    prior = np.ones(rows.shape[1])
    for _ in range(_ROUNDS):
        covariance = np.linalg.inv(np.diag(1 / prior) + (rows.T * precision) @ rows)
        weights, variance = covariance @ (rows.T @ pull), np.sum(rows @ covariance * rows, axis=1)
        prior[shared:] = np.maximum(1, (_TAILS + weights**2 + np.diag(covariance))[shared:] / (_TAILS + 1))
        # What all the other events say of each one, and how its own verdict moves that.
        others = 1 / np.maximum(1 / variance - precision, 1e-3)
        mean, deviation = others * (rows @ weights / variance - pull), np.sqrt(SPREAD**2 + others)
        z = (mean + offset) / deviation
        slope = b * normal_pdf(z) / (a + b * normal_cdf(z)) / deviation
        bend = np.clip(slope * (slope + z / deviation), 0, 0.95 / others)
        precision += (bend / (1 - bend * others) - precision) / 2
        pull += ((slope + mean * bend) / (1 - bend * others) - pull) / 2
    return weights, variance


def _signs(series: Sequence[LabelledSeries]) -> list[Ramp]:
    """A step in the feature that best tells the incidents that the starter model misses from the rest."""
    best, most = [], 0
    for name in _SIGNS:
        values = [each.study.feature(name) for each in series]
        peaks = [
            float(value[rows].max())
            for each, value in zip(series, values, strict=True)
            for rows, verdict in zip(each.event_rows, each.events.verdict, strict=True)
            if verdict == ANOMALY and each.study.excess[each.study.kept[rows]].max() < _UNSEEN
        ]
        heights = 0.8 * np.array(peaks)
        for height in np.unique(np.quantile(heights, [0, 0.25, 0.5], method="lower")) if peaks else ():
            if height >= _LEAST_SIGN:
                added = sum(_unmarked_runs(each, v >= height) for each, v in zip(series, values, strict=True))
                if (gain := int(np.sum(heights >= height)) - added) > most:
                    best, most = [Ramp(name, 0.85 * float(height), float(height), _SIGN_WEIGHT)], gain
    return best


def _unmarked_runs(series: LabelledSeries, kept: Mask) -> int:
    """Those that neither the starter model flags nor a mark explains."""
    study, high = series.study, np.zeros(len(series.labels), np.bool_)
    high[study.kept[kept]] = True
    high &= np.isfinite(study.excess)
    explained = (series.labels == ANOMALY) | series.ignored | (study.excess >= 0)
    return sum(not explained[max(0, a - 3) : b].any() for a, b in zip(*alerts(high), strict=True))
