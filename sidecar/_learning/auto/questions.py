"""Chooses the events whose verdicts would say most about the others near the threshold."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sidecar._kernels.compiled import F64
from sidecar._learning.auto.labelled import LabelledSeries
from sidecar._learning.auto.posterior import LABEL_NOISE, SPREAD, Design, normal_cdf, normal_pdf
from sidecar._learning.metrics import UNKNOWN

_LONGEST = 60  # points in a question
_CANDIDATES = 400  # the events nearest the threshold, and as many judged ones
_AT_THRESHOLD = 0.0  # the log-odds of an event that just flags
_FAINTEST = -4.5
_NEAR = 1.0
_FAR = 2.0  # log-odds from the threshold


@dataclass(frozen=True)
class Question:
    """A span of one series, both ends included, that is short enough for one verdict."""

    key: str
    start: int
    end: int
    reason: str
    worth: float


def questions(series: Sequence[LabelledSeries], excess: Sequence[F64]) -> Iterator[Question]:
    """Best first, given how far the model in use puts each kept row from its threshold.

    Each is chosen as if those before it were answered, so they differ in series, side, size and length.
    """
    design = Design(series)
    peaks = [each.peaks(own) for each, own in zip(series, excess, strict=True)]
    height = np.concatenate([own[at] for own, at in zip(excess, peaks, strict=True)])
    number = np.concatenate([np.arange(len(at)) for at in peaks])
    nearest = np.argsort(np.abs(height), kind="stable")
    nearest = nearest[height[nearest] > _FAINTEST]
    judged, unjudged = (
        nearest[(design.verdict[nearest] == UNKNOWN) == is_open][:_CANDIDATES] for is_open in (False, True)
    )
    events = np.r_[judged, unjudged]
    covariance, height = design.covariance(design.at_peaks(excess)[0], events), height[events]
    for row in range(len(judged)):
        _answer(covariance, height, row)
    spread = np.diag(covariance) + _NEAR
    matters = np.exp(-(height**2) / (2 * spread)) / np.sqrt(spread)
    free = np.arange(len(events)) >= len(judged)
    asked: list[Question] = []
    while free.any():
        worth = _information(height, np.diag(covariance)) * (matters @ covariance**2)
        row = int(np.argmax(np.where(free, worth, -1)))
        free[row], owner, own = False, design.owner[events[row]], number[events[row]]
        start, end = _span(series[owner], own, peaks[owner][own])
        # Events of one KPI at the same time are probably one fault.
        if not any(old.start <= end and start <= old.end for old in asked):
            first = design.key_number[events[row]] not in design.key_number[judged]
            reason = _reason(series[owner], peaks[owner][own], height[row], first and len(design.keys) > 1)
            asked.append(Question(series[owner].key, start, end, reason, float(worth[row])))
            yield asked[-1]
            _answer(covariance, height, row)


def _information(height: F64, variance: F64) -> F64:
    """What a verdict is expected to say about its event's log-odds."""
    deviation = np.sqrt(SPREAD**2 + variance)
    z = (height + _AT_THRESHOLD) / deviation
    chance = LABEL_NOISE + (1 - 2 * LABEL_NOISE) * normal_cdf(z)
    return np.asarray(((1 - 2 * LABEL_NOISE) * normal_pdf(z) / deviation) ** 2 / (chance * (1 - chance)))


def _answer(covariance: F64, height: F64, row: int) -> None:
    information = _information(height[row], covariance[row, row])
    covariance -= information * np.outer(covariance[row], covariance[row])


def _span(series: LabelledSeries, event: int, peak: int) -> tuple[int, int]:
    """The event's first and last time. A long event is cut to the part around its peak."""
    start, stop = series.events.start[event], series.events.stop[event]
    start = max(start, min(series.replayed.kept[peak] - _LONGEST // 2, stop - _LONGEST))
    times, step = series.replayed.times, series.replayed.track.step
    return int(times[start]), int(min(times[stop - 1], times[start] + (_LONGEST - 1) * step))


def _reason(series: LabelledSeries, peak: int, height: float, first: bool) -> str:
    what = "rise" if series.replayed.feature("side")[peak] > 0 else "drop"
    if height >= 0:
        how = "flags" if height > _FAR else "only just flags"
        stake = f"If it was harmless, similar {what}s will stop flagging."
    else:
        how = "does not flag" if height < -_FAR else "nearly flags"
        stake = f"If it was a fault, similar {what}s are being missed."
    return f"This {what} {how}{', on a series with no verdict yet' * first}. {stake}"
