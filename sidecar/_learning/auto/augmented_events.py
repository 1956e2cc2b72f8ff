"""Copies of a series in which the few marked events come at other times, sizes and lengths.

From three examples, trees would learn whatever else those moments had in common. Twins leave only
the event itself to learn. Each belongs to its event's fold, so held-out labels stay unseen.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import expit

from sidecar._compiled import F64
from sidecar._engine.classifier import Classifier
from sidecar._learning.auto.labelled import FALSE_ALARM_WEIGHT, INCIDENT_WEIGHT, LabelledSeries, Mistake
from sidecar._learning.auto.synthetic_outages import WARM_UP, SyntheticRows, rows_where
from sidecar._learning.locate import clearest
from sidecar._learning.sampling import suspicion
from sidecar._settings import DAY, Settings
from sidecar._track import Track

_TWINS = 10
_MOST = 6  # events of one series
_WEIGHT = 3.0  # of all an event's twins, against the event itself
_LONGEST = 240  # steps: a longer mark has examples enough, and at a 1h step this still fits in two weeks
_AFTERMATH = 8  # points after a harmless event, which the starter model may still hold against it
_SIZES = {True: (0.85, 1.4), False: (0.75, 1.3)}  # of incidents, and of harmless events
_NOISE = 1.1  # a suspicion that is reached every few days
_LENGTHS = (0.7, 1.4)


def twins(lesson: LabelledSeries, settings: Settings, starter: Classifier) -> Iterator[SyntheticRows]:
    whole, times = lesson.study.track, lesson.study.times
    brief = [each for each in lesson.mistakes if np.ptp(times[each.rows]) < _LONGEST * whole.step]
    if not brief:
        return
    latest = sorted(brief, key=lambda each: each.rows.start)[-_MOST:]
    last = max(times[each.rows.stop - 1] for each in latest)
    mistakes = [each for each in latest if times[each.rows.start] > last - 14 * DAY]
    track = whole.between(times[mistakes[0].rows.start] - WARM_UP, last + DAY)
    starts = [(times[each.rows.start] - track.start) // track.step for each in mistakes]
    effects = [_effect(lesson, each) for each in mistakes]
    calm = track.values.copy()
    for start, effect in zip(starts, effects, strict=True):
        calm[start : start + len(effect)] -= effect
    random = np.random.default_rng(0)
    for _ in range(_TWINS):
        values, owner = calm.copy(), np.zeros(len(calm), np.int64)
        for number, (start, effect, mistake) in enumerate(zip(starts, effects, mistakes, strict=True), 1):
            copy = _varied(effect, mistake.anomaly, random)
            begin = _place(track, start, len(copy), random)
            values[begin : begin + len(copy)] += copy[: len(values) - begin]
            owner[begin : begin + len(copy) + _AFTERMATH * (not mistake.anomaly)] = number
        rows = rows_where(replace(track, values=values), settings, owner > 0)
        margin, suspect = starter.margin(rows.columns, rows.names), suspicion(rows)
        for number, mistake in enumerate(mistakes, 1):
            own = np.flatnonzero((owner[rows.at] == number) & rows.warm)
            if not len(own):
                continue
            if mistake.anomaly:
                own = own[clearest(suspect[own], float(suspect[own].max()))]
                # Points that noise alone could give must not teach, or noise would flag.
                weight = np.clip(suspect[own] - _NOISE, 1e-3, 1).astype(np.float64)
                weight *= INCIDENT_WEIGHT / max(weight.sum(), 2)
            else:
                weight = FALSE_ALARM_WEIGHT * expit(margin[own]) / max(expit(margin[own]).sum(), 1)
            time = int(times[mistake.rows.start])
            yield SyntheticRows(rows.columns[:, own], float(mistake.anomaly), weight * _WEIGHT / _TWINS, time)


def _effect(lesson: LabelledSeries, mistake: Mistake) -> F64:
    """What the event added to each step of its span, as far as that can be told from noise."""
    rows, first = lesson.study.rows, mistake.rows.start
    off = lesson.study.track.values[rows.at] - rows.expected
    before = off[max(0, first - 30) : first]
    effect = off[mistake.rows] - (np.median(before) if len(before) else 0)
    if len(effect) >= 15:
        effect = median_filter(effect, 5, mode="nearest")
    at = rows.at[mistake.rows]
    return np.asarray(np.interp(np.arange(at[0], at[-1] + 1), at, effect))


def _varied(effect: F64, anomaly: bool, random: np.random.Generator) -> F64:
    length = max(1, round(len(effect) * random.uniform(*_LENGTHS)))
    return effect[np.arange(length) * len(effect) // length] * random.uniform(*_SIZES[anomaly])


def _place(track: Track, start: int, length: int, random: np.random.Generator) -> int:
    reach = DAY // track.step
    last = max(0, min(start + reach, len(track.values) - length))
    return int(random.integers(min(max(start - reach, start // 2), last), last + 1))
