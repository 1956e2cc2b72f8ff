"""Small gradient-boosted trees that correct the log-odds, for a KPI with many labels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sidecar._domain.settings import HOUR
from sidecar._engine.model.classifier import expit
from sidecar._engine.model.forest import Forest
from sidecar._kernels.compiled import F32, F64, I64
from sidecar._learning.auto.labelled import LabelledSeries
from sidecar._learning.auto.replayed import BRIEF
from sidecar._learning.metrics import ANOMALY, UNKNOWN

FOLDS = 4
_TREES = 70
# Left out: features in a series' own unit, and those that would only tell when a label was made.
_EXCLUDED = re.compile(r"^raw\.|\.record$|^age$|^days$|\.days$")
_FAULT_WEIGHT = 12.0  # of a whole brief fault
_HEAVIEST_POINT = 4.0
_ONSET = 8  # points at a fault's start, which get half its weight
_FAINT, _FAINT_POINT = 0.5, 0.5  # the weight of a fault's less clear points, and of each at most
_UNJUDGED_ALERT = 0.02  # the weight of a point that flags and that nobody marked
_LONGEST_STEP = 3.0  # in log-odds: a score that is sure and wrong has almost no curvature of its own
_LEAST_CURVATURE = 0.005  # without it, ordinary points would not resist a change, and no tree would split
_PARAMETERS = {
    "learning_rate": 0.2,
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
class BoostingTask:
    """All that fitting needs, without the tracks: it may be sent to another machine."""

    names: tuple[str, ...]
    columns: F32  # [features, rows]
    margin: F64
    target: F64
    weight: F64
    fold: I64


def folds_of(series: Sequence[LabelledSeries]) -> list[I64]:
    """The fold of each kept row. Faults go to the folds in turn, and those close in time stay together.

    All series share them, so that an outage is never learnt on one series and tested on another.
    """
    spans: list[tuple[int, int]] = []
    for each in series:
        events, times = each.events, each.replayed.times
        marked = events.verdict == ANOMALY
        spans += zip(times[events.start[marked]], times[events.stop[marked] - 1], strict=True)
    faults = np.array(sorted(spans), np.int64).reshape(-1, 2)
    ends, starts = np.maximum.accumulate(faults[:-1, 1]), faults[1:, 0]
    apart = min(HOUR, 30 * max(each.replayed.track.step for each in series))
    edges = ((ends + starts) // 2)[starts - ends > apart]
    return [np.searchsorted(edges, each.replayed.times[each.replayed.kept]) % FOLDS for each in series]


def boosting_task(
    series: Sequence[LabelledSeries], margins: Sequence[F64], folds: Sequence[I64]
) -> BoostingTask:
    names = series[0].replayed.rows.names
    usable = [row for row, name in enumerate(names) if not _EXCLUDED.search(name)]
    parts = []
    for each, margin, fold in zip(series, margins, folds, strict=True):
        target, weight = _targets(each, margin)
        rows = weight > 0
        columns = each.replayed.rows.columns[:, rows][usable]
        parts.append((columns, margin[rows], target[rows], weight[rows], fold[rows]))
    joined = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    return BoostingTask(tuple(names[row] for row in usable), *joined)


def _targets(series: LabelledSeries, margin: F64) -> tuple[F64, F64]:
    """The score to learn on each kept row, and its weight. Unmarked time only teaches to change nothing."""
    replayed, kept = series.replayed, series.replayed.kept
    labels, clear = series.labels[kept], series.clear[kept]
    target = np.where(labels == UNKNOWN, expit(margin), labels)
    weight = np.where(labels == ANOMALY, 0, replayed.stands_for)
    weight[(labels == UNKNOWN) & (replayed.excess[kept] >= 0)] *= _UNJUDGED_ALERT
    events = series.events
    for rows, verdict, length in zip(
        series.event_rows, events.verdict, events.stop - events.start, strict=True
    ):
        if verdict == ANOMALY:
            own = weight[rows]
            own[:] = min(_FAINT_POINT, _FAINT * _FAULT_WEIGHT / len(own))
            parts = [part for part in np.split(np.flatnonzero(clear[rows]), [_ONSET]) if len(part)]
            for part in parts:
                own[part] = min(_HEAVIEST_POINT, _FAULT_WEIGHT / len(parts) / len(part))
            own *= np.sqrt(max(1, length / BRIEF))  # a long fault costs more to miss
    weight[series.ignored[kept] | np.isinf(replayed.excess[kept])] = 0
    return target, weight


def boost(task: BoostingTask) -> list[Forest]:
    """A forest for each fold, trained on the others."""
    import lightgbm  # slow to import, and only this needs it

    data = lightgbm.Dataset(task.columns.T, params=_PARAMETERS).construct()
    forests = []
    for fold in range(FOLDS):
        rest = np.flatnonzero(task.fold != fold)
        objective = partial(_log_loss, task.margin[rest], task.target[rest], task.weight[rest])
        booster = lightgbm.train(
            {**_PARAMETERS, "objective": objective, "seed": fold}, data.subset(rest.tolist()), _TREES
        )
        forests.append(Forest.from_lightgbm(booster, task.names))
    return forests


def _log_loss(margin: F64, target: F64, weight: F64, change: F64, _: object) -> tuple[F64, F64]:
    """The gradient and curvature of the log loss."""
    score = expit(margin + change)
    error = score - target
    curvature = np.maximum(score * (1 - score), np.abs(error) / _LONGEST_STEP)
    return weight * error, weight * np.maximum(curvature, _LEAST_CURVATURE)


def held_out(forests: Sequence[Forest], series: LabelledSeries, folds: I64) -> F64:
    """The change to each kept row, by the forest that never saw it."""
    rows, change = series.replayed.rows, np.zeros(len(folds))
    for fold, forest in enumerate(forests):
        change[folds == fold] = forest.predict(rows.columns[:, folds == fold], rows.names)
    return change


def averaged(forests: Sequence[Forest]) -> tuple[Forest, ...]:
    return tuple(replace(forest, value=forest.value / np.float32(len(forests))) for forest in forests)
