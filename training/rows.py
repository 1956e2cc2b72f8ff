"""The weighted rows that one labelled series gives to training."""

from dataclasses import dataclass

import numpy as np

from sidecar._compiled import F32, F64
from sidecar._engine.features.pipeline import Rows
from sidecar._learning import metrics
from sidecar._learning.metrics import ANOMALY, NORMAL, Labels
from sidecar._learning.sampling import chance, suspicion

_ONSET = 20  # points at an incident's start, of which the earlier weigh more
_LATER, _LATER_WEIGHT = 20, 0.3  # points that stand for the rest of it, and their weight against the first
_INCIDENT_WEIGHT = 8.0  # however long it lasts
_OVERWHELMING = {"seasonal60.daily": 6, "seasonal60.record": 3, "beyond.record": 3}
_LASTING_WEIGHT = 3.0  # of those later points in a generated fault: a leak has no onset to be known by
_BLURRED = (2, 3)  # points before and after an incident, on which labellers differ
_EDGE = 0.4  # of an incident's greatest suspicion: less than this is its loose edge
_ORDINARY, _PLAIN = 0.6, 1.5  # suspicions that are always, and never, an edge


@dataclass(frozen=True)
class Sample:
    columns: F32  # [features, rows]
    target: F64
    weight: F64
    incidents: int


def sample(rows: Rows, labels: Labels, seed: int, real: bool) -> Sample:
    """`labels` has an entry for each row. Kept normal rows stand for those that are left out.

    In a `real` series, an unmarked departure far beyond all that came before is taken to be overlooked.
    """
    random = np.random.default_rng(seed)
    feature = dict(zip(rows.names, rows.columns, strict=True))
    at_hour = np.maximum(feature["at_hour.daily"], feature["at_hour_mean3.daily"])
    onset = (feature["event.size"] > 3) / np.maximum(feature["event.length"], 2)
    odds = np.maximum.reduce([chance(rows), np.clip(at_hour / 4, 0, 1) ** 4, onset])
    suspect = np.maximum(suspicion(rows), at_hour * (not real))
    weight = (labels == NORMAL) * (random.random(len(odds)) < odds) / odds
    if real:
        beyond = [feature[name] >= least for name, least in _OVERWHELMING.items()]
        weight[np.all(beyond, axis=0)] = 0
    incidents = list(zip(*metrics.runs(labels == ANOMALY), strict=True))
    for start, end in incidents:
        weight[max(0, start - _BLURRED[0]) : end + _BLURRED[1]] = 0
    for start, end in incidents:
        least = np.clip(_EDGE * suspect[start:end].max(), _ORDINARY, _PLAIN)
        clear = start + np.flatnonzero(suspect[start:end] >= least)
        onset, later = clear[:_ONSET], random.permutation(clear[_ONSET:])[:_LATER]
        weight[onset], weight[later] = 2 / (2 + np.arange(len(onset))), _LATER_WEIGHT
        weight[clear] *= _INCIDENT_WEIGHT / max(weight[clear].sum(), 1)
        if not real:
            weight[later] = _LASTING_WEIGHT
    kept = np.flatnonzero((weight > 0) & rows.warm & (feature["excused"] == 0))
    return Sample(rows.columns[:, kept], (labels[kept] == ANOMALY) * 1.0, weight[kept], len(incidents))
