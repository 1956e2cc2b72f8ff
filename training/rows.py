"""The weighted rows of features that one scene gives to training."""

from dataclasses import dataclass

import numpy as np

from sidecar._domain.runs import runs
from sidecar._domain.settings import Settings
from sidecar._engine.replay import features_of
from sidecar._kernels.compiled import F32, F64, Mask
from sidecar._learning.metrics import ANOMALY, NORMAL, Labels
from training.scene import ROLES, Scene

# A point's suspicion is the greatest of these. It reaches 1 about once a day.
_SIGNS = tuple(
    f"{name}.daily"
    for name in (
        "step",
        "seasonal",
        "seasonal60",
        "seasonal60_mean8",
        "seasonal_mean8",
        "at_hour",
        "relative_mean8",
    )
)
_ALWAYS_KEPT = 2.5  # the suspicion from which every normal row is kept
_LEAST_CHANCE = 0.002
_LONG_EVENT = 6  # points: the rows of a longer normal event count for less, as it would be one false alert
_ONSET, _LATER = 6, 6  # rows from the start of a fault, and from its rest
_LATER_WEIGHT = 0.3  # against the first row
_RECOVERY, _RECOVERY_CHANCE = 40, 0.08  # points after a fault, and the share of them that is kept
_BLURRED = (2, 3)  # points before and after a marked fault, on which labellers differ
_EDGE = 0.4  # of a marked fault's greatest suspicion: less than this is its loose edge
_ORDINARY, _PLAIN = 0.6, 1.5  # suspicions that are always, and never, an edge
# A departure that passes all of these in a labelled series is taken to have been overlooked.
_OVERWHELMING = {"seasonal60.daily": 6, "seasonal60.record": 3, "beyond.record": 3}
RULES = ("frozen", "overdue", "creeping")  # these flag by themselves, so the trees need not learn them


@dataclass(frozen=True)
class Sample:
    key: str
    source: str
    step: int
    labelled: bool
    recorded: bool
    has_habit: bool
    columns: F32  # [features, rows]
    target: Mask  # [roles, rows]
    weight: F64  # [roles, rows]; the rows of one fault add up to the scene's weight
    planted: Mask  # [rows]


def sample(scene: Scene) -> Sample:
    """Most normal rows are plainly ordinary. Few of those are kept, and each stands for the others."""
    rng = np.random.default_rng([scene.start, scene.step, len(scene.values), int(scene.planted.sum())])
    rows = features_of(scene.track, Settings(holidays=scene.holidays), scene.spans)
    feature = dict(zip(rows.names, rows.columns, strict=True))
    labels, planted = scene.labels[:, rows.at], scene.planted[rows.at]
    suspicion = np.abs([feature[name] for name in _SIGNS]).max(axis=0)
    chance = np.minimum(suspicion / _ALWAYS_KEPT, 1).astype(np.float64) ** 6
    chance = np.maximum(chance, (feature["event.size"] > 3) / np.maximum(feature["event.length"], 2))
    for end in runs(planted)[1]:
        np.maximum(chance[end : end + _RECOVERY], _RECOVERY_CHANCE, out=chance[end : end + _RECOVERY])
    chance = np.maximum(chance, _LEAST_CHANCE)
    lasted = np.maximum(feature["run.length"], feature["event.length"])
    thinned = np.minimum(1, _LONG_EVENT / np.maximum(lasted, 1)) ** 0.7
    normal = (rng.random(len(chance)) < np.maximum(chance * thinned, _LEAST_CHANCE)) * thinned
    normal /= np.maximum(chance * thinned, _LEAST_CHANCE)
    if scene.labelled:
        normal[np.all([feature[name] >= least for name, least in _OVERWHELMING.items()], axis=0)] = 0
    seed = rng.integers(2**32)  # the roles share their rows as far as they can
    weight = np.array(
        [_weights(labels[role], normal, suspicion, planted, seed) for role in range(len(ROLES))]
    )
    usable = rows.warm & ~np.any([feature[name] > 0 for name in RULES], axis=0)
    kept = np.flatnonzero(weight.any(axis=0) & usable)
    target = labels[:, kept] == ANOMALY
    return Sample(
        scene.key,
        scene.source,
        scene.step,
        scene.labelled,
        scene.recorded,
        scene.has_habit,
        rows.columns[:, kept],
        target,
        weight[:, kept] * scene.weight,
        planted[kept],
    )


def _weights(labels: Labels, normal: F64, suspicion: F32, planted: Mask, seed: int) -> F64:
    weight = np.where(labels == NORMAL, normal, 0)
    marked = list(zip(*runs((labels == ANOMALY) & ~planted), strict=True))
    for start, end in marked:
        weight[max(0, start - _BLURRED[0]) : end + _BLURRED[1]] = 0
    faults = [
        start + np.flatnonzero(labels[start:end] == ANOMALY)
        for start, end in zip(*runs(planted), strict=True)
    ]
    for start, end in marked:
        least = np.clip(_EDGE * suspicion[start:end].max(), _ORDINARY, _PLAIN)
        faults.append(start + np.flatnonzero(suspicion[start:end] >= least))
    rng = np.random.default_rng(seed)
    for points in filter(len, faults):
        onset, later = points[:_ONSET], rng.permutation(points[_ONSET:])[:_LATER]
        weight[onset], weight[later] = 2 / (2 + np.arange(len(onset))), _LATER_WEIGHT
        weight[points] /= weight[points].sum()
    return weight
