"""Generated outages in a copy of a real series, which keep `normal` marks from teaching silence.

Told only that some bursts were harmless, trees would learn that whatever scores high is harmless.
Probes are faults plainly unlike those bursts: far larger, far longer, or on the other side.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from sidecar._compiled import F32, F64
from sidecar._engine.classifier import Classifier
from sidecar._engine.replay import row_pieces
from sidecar._engine.settings import DAY, HOUR, Settings
from sidecar._learning import metrics
from sidecar._learning.lessons import INCIDENT_WEIGHT, Lesson

_WARM_UP = 15 * DAY
_LENGTH = 30  # points
_APART = 5 * HOUR
_ROUNDS = 3
_WEIGHT = INCIDENT_WEIGHT / 3


@dataclass(frozen=True)
class Probes:
    columns: F32  # [features, rows]
    margin: F64
    weight: F64


def probe(lesson: Lesson, settings: Settings, starter: Classifier) -> Probes | None:
    """None if nothing that the starter model flags is known to be normal."""
    study = lesson.study
    harmless = (lesson.labels == metrics.NORMAL) & (study.margin >= logit(starter.hold))
    if not harmless.any():
        return None
    last = int(study.times[harmless][-1])
    track = study.track.between(last - _WARM_UP - 2 * DAY, last + 4 * DAY)
    faults = _faults(lesson, harmless) * _ROUNDS
    values, number = track.values.copy(), np.zeros(len(track.values), np.int64)
    end = len(values)
    for index, (size, skipped) in enumerate(faults, 1):
        begin = end - skipped - _LENGTH
        if begin < len(values) // 3:
            break
        values[begin:end] += size
        number[begin + skipped : end] = index
        end = begin - max(_APART // track.step, 40)

    columns, margins, numbers = [], [], []
    for rows in row_pieces(replace(track, values=values), settings):
        chosen = number[rows.at] > 0
        columns.append(rows.columns[:, chosen])
        margins.append(starter.margin(columns[-1], rows.names))
        numbers.append(number[rows.at[chosen]])
    margin, owner = np.concatenate(margins), np.concatenate(numbers)
    flagged = margin >= logit(starter.threshold)
    weight = _WEIGHT / np.bincount(owner[flagged])[owner[flagged]]
    return Probes(np.concatenate(columns, axis=1)[:, flagged], margin[flagged], weight)


def _faults(lesson: Lesson, harmless: np.ndarray) -> list[tuple[float, int]]:
    """Each one's signed size, and how many of its first points could still be a harmless burst."""
    rows = lesson.study.rows
    off = np.nan_to_num(lesson.study.track.values[rows.at]) - rows.expected
    starts, ends = metrics.alerts(harmless)
    longest = int((ends - starts).max())
    level = float(np.median(rows.expected))
    faults = []
    for side, band in zip((1, -1), np.nanmedian(rows.band, axis=1), strict=True):
        marked = float(np.max(side * off[harmless], initial=0))
        least = max(3 * marked, 3 * float(band))
        faults += [(side * least, 0), (side * 3 * least, 0)]
        if marked > band and longest <= 60:
            faults.append((side * marked, 4 * longest + 10))
        if -side * level > max(2 * marked, 2 * float(band)):
            faults.append((-level, 0))
    return faults
