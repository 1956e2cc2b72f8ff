"""Fits the starter model: one forest for each role."""

from collections.abc import Sequence
from dataclasses import replace

import lightgbm
import numpy as np
from scipy.special import expit

from sidecar._engine.features.fleet import FLEET_FEATURES
from sidecar._engine.features.pipeline import RESOURCE as ROLE_FEATURE
from sidecar._engine.model.classifier import Classifier
from sidecar._engine.model.forest import Forest
from sidecar._kernels.compiled import F64
from training.rows import RULES, Sample
from training.scene import RESOURCE, SERVICE
from training.weights import weights as row_weights

PARAMETERS = {
    "objective": "binary",
    "learning_rate": 0.055,
    "num_iterations": 520,
    "max_depth": 6,
    "num_leaves": 48,
    "feature_fraction": 0.15,
    "min_sum_hessian_in_leaf": 10,
    "lambda_l2": 50,
    "max_delta_step": 3,
    "max_bin": 63,
    "bin_construct_sample_cnt": 50_000,
    "force_col_wise": True,
    "deterministic": True,
    "num_threads": 1,
    "verbose": -1,
}
_SCREEN = {"learning_rate": 0.5, "num_iterations": 14, "max_depth": 4, "feature_fraction": 0.4}
_CUTOFF = -6.0  # log-odds below which the first trees' word is final
_RULE_WEIGHT = 20.0  # log-odds, enough to flag whatever the trees say
_THRESHOLD, _HOLD_BELOW = 1.75, 2.4  # log-odds
_RESOURCE_BIAS = 0.5  # added to a resource's log-odds, so that one threshold serves both roles
# Only a KPI's own labels bring these into use: the fleet's features are all 0 here.
UNUSED = ("raw.", ROLE_FEATURE, *RULES, *FLEET_FEATURES)
# What users feel matters every time, so a service's trees are not told whether it has happened before.
_HIDDEN = {SERVICE: ("rarity.",), RESOURCE: ()}


def fit(samples: Sequence[Sample], names: tuple[str, ...], role: int) -> Forest:
    usable = [row for row, name in enumerate(names) if not name.startswith(UNUSED + _HIDDEN[role])]
    weights = row_weights(samples, names, role)
    columns = np.concatenate(
        [s.columns[usable][:, w > 0] for s, w in zip(samples, weights, strict=True)], axis=1
    )
    target = np.concatenate([s.target[role, w > 0] for s, w in zip(samples, weights, strict=True)])
    weight, names = np.concatenate([w[w > 0] for w in weights]), tuple(names[row] for row in usable)
    rng = np.random.default_rng(0)

    def boost(own: dict[str, object], chance: F64) -> Forest:
        """Rows are drawn by `chance`, and weigh its inverse."""
        kept = rng.random(len(chance)) < chance
        data = lightgbm.Dataset(
            columns[:, kept].T, target[kept], weight=weight[kept] / chance[kept], params=PARAMETERS
        )
        return Forest.from_lightgbm(lightgbm.train(PARAMETERS | own, data), names)

    screen = boost(_SCREEN, np.clip(weight / 100, 0.15, 1))
    margin = screen.predict(columns, names)
    # The rows that the first trees already get right teach the others little.
    error = weight * np.where(target, expit(-margin), expit(margin))
    rest = boost({}, np.clip(30 * error, np.where(target, 0.6, 0.1), 1) * (margin >= _CUTOFF))
    rules = Forest.from_rules(dict.fromkeys(RULES, _RULE_WEIGHT) | {ROLE_FEATURE: _RESOURCE_BIAS})
    forest = rules.then(screen).screening(rules.then(rest), _CUTOFF)
    return replace(forest, gate=ROLE_FEATURE, opens_at=float(role == RESOURCE))


def classifier(forests: Sequence[Forest]) -> Classifier:
    threshold, hold = expit([_THRESHOLD, _THRESHOLD - _HOLD_BELOW]).round(3).tolist()
    return Classifier("features", tuple(forests), threshold, hold)
