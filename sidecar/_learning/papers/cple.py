"""Contrastive pessimistic likelihood estimation (CPLE) around a random forest.

CPLE looks for the model whose log-likelihood gains most over the supervised model's, under the soft
labels of the unlabelled rows that make that gain least. It alternates a fit with a projected gradient
step on those labels, and keeps the supervised model unless another gains even in the worst case.

If every labelling is allowed, no classifier can gain: wherever it differs from the supervised one, the
worst case sides with the latter. So the labels are held to what is known, that anomalies are rare.
"""

from collections.abc import Sequence

import numpy as np

from sidecar._engine.model.forest import Forest
from sidecar._kernels.compiled import F32, F64

_TREES = 30
_LEAVES = 48  # in each tree, which keeps each series' forest under 50 KB
_ROUNDS = 3  # at most: it stops at the first that gains nothing
_STEP = 0.1
_DOUBT = 0.01  # a forest's vote is never taken as certain


def fit_forest(columns: F32, targets: F64, names: Sequence[str]) -> Forest:
    """`columns` is [features, rows]. A target between 0 and 1 is a row of each class, weighted."""
    from sklearn.ensemble import RandomForestClassifier  # slow to import, and scoring never needs it

    weights = np.concatenate([1 - targets, targets])
    kept = np.flatnonzero(weights > 0)
    forest = RandomForestClassifier(_TREES, max_leaf_nodes=_LEAVES, min_samples_leaf=2, random_state=0)
    forest.fit(columns.T[kept % len(targets)], kept // len(targets), sample_weight=weights[kept])
    return Forest.from_sklearn(forest, names)


def cple(supervised: Forest, labelled: F32, labels: F64, unlabelled: F32, most_anomalies: float) -> Forest:
    """`supervised` was fitted to `labelled`. At most `most_anomalies` unlabelled rows are anomalous."""
    names, count = supervised.names, len(labels)
    columns = np.concatenate([labelled, unlabelled], axis=1)
    reference = _log_likelihoods(supervised, columns)
    soft = project(supervised.predict(unlabelled, names), most_anomalies)
    best, best_gain = supervised, 0.0
    for turn in range(1, _ROUNDS + 1):
        forest = fit_forest(columns, np.concatenate([labels, soft]), names)
        if_normal, if_anomalous = _log_likelihoods(forest, columns) - reference
        slope = if_anomalous - if_normal
        gain = if_normal.sum() + labels @ slope[:count] + _worst_case(slope[count:], most_anomalies)
        if gain <= best_gain:
            break
        best, best_gain = forest, gain
        soft = project(soft - _STEP / turn * slope[count:], most_anomalies)
    return best


def project(soft: F64, total: float) -> F64:
    """The nearest labels from 0 to 1 that add up to at most `total`."""
    low, high = 0.0, float(soft.max(initial=0))
    if np.clip(soft, 0, 1).sum() <= total:
        return np.clip(soft, 0, 1)
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if np.clip(soft - middle, 0, 1).sum() > total else (low, middle)
    return np.clip(soft - high, 0, 1)


def _worst_case(slope: F64, total: float) -> float:
    """The least of `soft @ slope` over the allowed labels."""
    losses = np.sort(slope[slope < 0])
    return float(np.clip(total - np.arange(len(losses)), 0, 1) @ losses)


def _log_likelihoods(forest: Forest, columns: F32) -> F64:
    """[2, rows]: of each row being normal, and of its being anomalous."""
    probability = np.clip(forest.predict(columns, forest.names), _DOUBT, 1 - _DOUBT)
    return np.log([1 - probability, probability])
