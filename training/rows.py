"""The weighted rows that one labelled series gives to training."""

from dataclasses import dataclass

import numpy as np

from sidecar._compiled import F32, F64
from sidecar._engine.pipeline import Rows
from sidecar._learning import metrics
from sidecar._learning.metrics import ANOMALY, NORMAL, Labels
from sidecar._learning.sampling import chance, suspicion

_ONSET = 20  # points at an incident's start, which get half its weight
_LATER = 20  # points that stand for the rest of it
_INCIDENT_WEIGHT = 18.0  # however long it lasts
_HEAVIEST_POINT = 4.0
_BLURRED = (2, 3)  # points before and after an incident, on which labellers differ
_EDGE = 0.4  # of an incident's greatest suspicion: less than this is its loose edge
_ORDINARY, _PLAIN = 0.6, 1.5  # suspicions that are always, and never, an edge


@dataclass(frozen=True)
class Sample:
    columns: F32  # [features, rows]
    target: F64
    weight: F64
    incidents: int


def sample(rows: Rows, labels: Labels, seed: int) -> Sample:
    """`labels` has an entry for each row. Kept normal rows stand for those that are left out."""
    random = np.random.default_rng(seed)
    odds, suspect = chance(rows), suspicion(rows)
    weight = (labels == NORMAL) * (random.random(len(odds)) < odds) / odds
    incidents = list(zip(*metrics.runs(labels == ANOMALY), strict=True))
    for start, end in incidents:
        weight[max(0, start - _BLURRED[0]) : end + _BLURRED[1]] = 0
    for start, end in incidents:
        least = np.clip(_EDGE * suspect[start:end].max(), _ORDINARY, _PLAIN)
        clear = start + np.flatnonzero(suspect[start:end] >= least)
        onset, later = clear[:_ONSET], random.permutation(clear[_ONSET:])[:_LATER]
        parts = [part for part in (onset, later) if len(part)]
        for part in parts:
            weight[part] = min(_HEAVIEST_POINT, _INCIDENT_WEIGHT / len(parts) / len(part))
    kept = np.flatnonzero((weight > 0) & rows.warm)
    return Sample(rows.columns[:, kept], (labels[kept] == ANOMALY) * 1.0, weight[kept], len(incidents))
