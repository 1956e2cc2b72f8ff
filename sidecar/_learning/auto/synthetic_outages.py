"""Generated outages in a copy of a real series, which keep `normal` marks from teaching silence.

Told only that some bursts were harmless, trees would learn that whatever scores high is harmless.
Probes are faults plainly unlike those bursts: far larger, far longer, or on the other side.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from sidecar._compiled import F32, F64, Mask
from sidecar._engine.classifier import Classifier
from sidecar._engine.pipeline import Rows
from sidecar._engine.replay import ROW_PARTS, join, row_pieces
from sidecar._learning import metrics
from sidecar._learning.auto.labelled import INCIDENT_WEIGHT, LabelledSeries
from sidecar._settings import DAY, HOUR, Settings
from sidecar._track import Track

WARM_UP = 15 * DAY
_LENGTHS = (4, 10, 30)  # points
_APART = (5 * HOUR, 20 * HOUR)
_WEIGHT = INCIDENT_WEIGHT / 4  # of a fault's first point; later ones weigh less


@dataclass(frozen=True)
class SyntheticRows:
    """Generated rows to learn from. `time` is that of the marked event that they stem from, if any."""

    columns: F32  # [features, rows]
    target: float
    weight: F64
    time: int | None = None


def rows_where(track: Track, settings: Settings, wanted: Mask) -> Rows:
    """The rows of the track's `wanted` points."""
    pieces = []
    for rows in row_pieces(track, settings):
        chosen = wanted[rows.at]
        pieces.append(Rows(rows.names, *(getattr(rows, part)[..., chosen] for part in ROW_PARTS)))
    return join(pieces)


def probes(
    lesson: LabelledSeries, settings: Settings, starter: Classifier, rounds: int
) -> Iterator[SyntheticRows]:
    """A drill for each round, or none if nothing that the starter model flags is known to be normal."""
    study = lesson.study
    harmless = (lesson.labels == metrics.NORMAL) & (study.margin >= logit(starter.hold))
    if not harmless.any():
        return
    last = int(study.times[harmless][-1])
    track = study.track.between(last - WARM_UP - 2 * DAY, last + 4 * DAY)
    faults, random = _faults(lesson, harmless), np.random.default_rng(0)
    for _ in range(rounds):
        values, since = track.values.copy(), np.full(len(track.values), -1)
        end = len(values)
        for size, skipped in random.permutation(faults):
            end -= max(int(random.uniform(*_APART)) // track.step, 40)
            length = int(random.choice(_LENGTHS))
            begin = end - int(skipped) - length
            if begin < len(values) // 3:
                break
            values[begin:end] += size * random.uniform(1, 1.3)
            since[end - length : end], end = np.arange(length), begin
        rows = rows_where(replace(track, values=values), settings, since >= 0)
        flagged = starter.margin(rows.columns, rows.names) >= logit(starter.threshold)
        yield SyntheticRows(rows.columns[:, flagged], 1.0, _WEIGHT / (1 + since[rows.at[flagged]]))


def _faults(lesson: LabelledSeries, harmless: Mask) -> list[tuple[float, int]]:
    """Each one's signed size, and how many of its first points could still be a harmless burst."""
    rows = lesson.study.rows
    off = np.nan_to_num(lesson.study.track.values[rows.at]) - rows.expected
    starts, ends = metrics.alerts(harmless)
    longest = int((ends - starts).max())
    level = float(np.median(rows.expected))
    faults = []
    for side, band in zip((1, -1), np.nanmedian(rows.band, axis=1), strict=True):
        marked = float(np.max(side * off[harmless], initial=0))
        least = max(2.5 * marked, 3 * float(band))
        faults += [(side * least, 0), (side * 2 * least, 0), (side * 5 * least, 0)]
        if marked > band and longest <= 60:
            faults.append((side * marked, 4 * longest + 10))
        if -side * level > max(2 * marked, 2 * float(band)):
            faults.append((-level, 0))
    return faults
