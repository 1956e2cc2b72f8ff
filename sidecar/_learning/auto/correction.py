"""Small trees, boosted from the log-odds of the model that they correct."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit

from sidecar._compiled import F32, F64, I64
from sidecar._engine.forest import Forest
from sidecar._learning.auto.labelled import LabelledSeries
from sidecar._learning.auto.synthetic_outages import SyntheticRows
from sidecar._settings import HOUR

FOLDS = 4
_TREES = 50
# Features that say when a mark was made, such as after some outage, and not what it was about.
_PASSING = re.compile(r"\.record$|^age$|^days$|\.days$")
_LONGEST_STEP = 3.0  # in log-odds: a score that is sure and wrong has almost no curvature of its own
_LEAST_CURVATURE = 0.005  # without it, ordinary points would not resist a change, and no tree would split
_PARAMETERS = {
    "learning_rate": 0.13,
    "max_depth": 4,
    "num_leaves": 12,
    "feature_fraction": 0.2,
    "extra_trees": True,
    "lambda_l2": 3.0,
    "min_sum_hessian_in_leaf": 0.3,
    "min_data_in_leaf": 1,
    "feature_pre_filter": False,
    "max_bin": 63,
    "bin_construct_sample_cnt": 20_000,
    # In LightGBM 4.7, a subset of rows with bundled sparse features gives wrong trees or corrupts the heap.
    "enable_bundle": False,
    "force_col_wise": True,
    "deterministic": True,
    "num_threads": 1,
    "verbose": -1,
}


@dataclass(frozen=True)
class Correction:
    """`forests` are one for each fold, scaled to add up to their mean."""

    forests: tuple[Forest, ...]
    held_out: list[F64]  # for each lesson's kept rows: the correction by the forest that never saw them


@dataclass(frozen=True)
class Exercise:
    """All that fitting needs, without the tracks: it may be sent to another machine."""

    names: tuple[str, ...]
    columns: F32  # [features, rows]
    margin: F64
    target: F64
    weight: F64
    fold: I64  # -1 for rows that every fold learns from


def fold_edges(lessons: Sequence[LabelledSeries]) -> I64:
    """Times that part the events, those close in time taken as one. Folds take the parts in turn.

    All series share the edges, so that an outage is never learnt on one series and tested on another.
    """
    events = np.array(sorted(event for lesson in lessons for event in lesson.events), np.int64).reshape(-1, 2)
    ends, starts = np.maximum.accumulate(events[:-1, 1]), events[1:, 0]
    steps = max(lesson.study.track.step for lesson in lessons)
    return np.asarray((ends + starts) // 2)[starts - ends > min(HOUR, 30 * steps)]


def folds_of(lesson: LabelledSeries, edges: I64) -> I64:
    return np.searchsorted(edges, lesson.study.times[lesson.study.kept]) % FOLDS


def exercise(
    lessons: Sequence[LabelledSeries],
    margins: Sequence[F64],
    drills: Sequence[tuple[SyntheticRows, F64]],
    edges: I64,
) -> Exercise:
    """Each drill comes with the log-odds to be corrected, as each lesson does."""
    parts = []
    for lesson, margin in zip(lessons, margins, strict=True):
        chosen = lesson.weight[lesson.study.kept] > 0
        rows, folds = lesson.study.kept[chosen], folds_of(lesson, edges)[chosen]
        columns = lesson.study.rows.columns[:, chosen]
        parts.append((columns, margin[rows], lesson.target[rows], lesson.weight[rows], folds))
    for drill, margin in drills:
        fold = -1 if drill.time is None else np.searchsorted(edges, drill.time) % FOLDS
        targets, folds = np.full(len(margin), drill.target), np.full(len(margin), fold)
        parts.append((drill.columns, margin, targets, drill.weight, folds))
    columns, *rest = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    usable = {name: row for row, name in enumerate(lessons[0].study.rows.names) if not _PASSING.search(name)}
    return Exercise(tuple(usable), columns[list(usable.values())], *rest)


def fit(task: Exercise) -> list[Forest]:
    """A forest for each fold, trained on the others."""
    import lightgbm  # slow to import, and only training needs it

    data = lightgbm.Dataset(task.columns.T, params=_PARAMETERS).construct()
    forests = []
    for fold in range(int(task.fold.max()) + 1):
        rest = np.flatnonzero(task.fold != fold)
        objective = partial(_log_loss, task.margin[rest], task.target[rest], task.weight[rest])
        parameters = {**_PARAMETERS, "objective": objective, "seed": fold}
        forests.append(
            Forest.from_lightgbm(lightgbm.train(parameters, data.subset(rest.tolist()), _TREES), task.names)
        )
    return forests


def _log_loss(margin: F64, target: F64, weight: F64, change: F64, _: object) -> tuple[F64, F64]:
    """Its gradient and curvature."""
    score = expit(margin + change)
    error = score - target
    curvature = np.maximum(score * (1 - score), np.abs(error) / _LONGEST_STEP)
    return weight * error, weight * np.maximum(curvature, _LEAST_CURVATURE)


def held_out(forests: Sequence[Forest], lessons: Sequence[LabelledSeries], edges: I64) -> Correction:
    changes = []
    for lesson in lessons:
        rows, folds = lesson.study.rows, folds_of(lesson, edges)
        change = np.zeros(len(folds))
        for fold, forest in enumerate(forests):
            change[folds == fold] = forest.predict(rows.columns[:, folds == fold], rows.names)
        changes.append(change)
    return Correction(tuple(replace(f, value=f.value / np.float32(len(forests))) for f in forests), changes)
