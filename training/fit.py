"""Fits the starter model: one forest for each role."""

from collections import Counter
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

# Each pair of weights is for a service and for a resource. An ordinary normal point weighs 1.
PLANTED_WEIGHT = [2.5, 4.0]  # of a planted incident, however long it lasts
MARKED_WEIGHT = [12.0, 6.0]  # of an incident that people marked; the labelled data sets are of services
UNLABELLED_WEIGHT = [0.4, 1.0]  # of a normal point in a real series that nobody labelled
HABIT_WEIGHT = [0.5, 2.0]  # of a normal point in a scene with a planted habit
GENERATED_WEIGHT = [1.5, 1.0]  # a factor for every point of a generated series
_EVENING = 0.6  # 1 would give each labelled series the same weight, however many incidents it has
_MOST_RAISED = 2.5
_HABITUAL = 3  # precedents
# These kinds of row are few, and the worst mistakes are made on them, so they weigh so many times more.
_GROSS, _GROSS_WEIGHT = 5.0, 10.0  # a planted incident of so many daily scales, without precedent
_GROSS_FOR_HOUR_WEIGHT = 4.0  # one that is as gross only for its time of day
_HABIT_BURST_WEIGHT = 5.0  # a resource's habit, once it has its precedents
_FORESEEN, _FORESEEN_WEIGHT = 0.4, 8.0  # a jump that lands within so many daily scales of the expected value
PARAMETERS = {
    "objective": "binary",
    "learning_rate": 0.07,
    "num_iterations": 330,
    "max_depth": 7,
    "num_leaves": 56,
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
_RESOURCE_BIAS = 0.2  # added to a resource's log-odds, so that one threshold serves both roles
# Only a KPI's own labels bring these into use: the fleet's features are all 0 here.
UNUSED = ("raw.", ROLE_FEATURE, *RULES, *FLEET_FEATURES)


def fit(samples: Sequence[Sample], names: tuple[str, ...], role: int) -> Forest:
    usable = [row for row, name in enumerate(names) if not name.startswith(UNUSED)]
    weights = _weights(samples, names, role)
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
    rest = boost({}, np.clip(10 * error, np.where(target, 0.3, 0.04), 1) * (margin >= _CUTOFF))
    rules = Forest.from_rules(dict.fromkeys(RULES, _RULE_WEIGHT) | {ROLE_FEATURE: _RESOURCE_BIAS})
    forest = rules.then(screen).screening(rules.then(rest), _CUTOFF)
    return replace(forest, gate=ROLE_FEATURE, opens_at=float(role == RESOURCE))


def classifier(forests: Sequence[Forest]) -> Classifier:
    threshold, hold = expit([_THRESHOLD, _THRESHOLD - _HOLD_BELOW]).round(3).tolist()
    return Classifier("features", tuple(forests), threshold, hold)


def _weights(samples: Sequence[Sample], names: tuple[str, ...], role: int) -> list[F64]:
    marked: Counter[str] = Counter()
    for each in samples:
        if each.labelled:
            marked[each.key] += (each.weight[role] * each.target[role] * ~each.planted).sum()
    usual = float(np.median([count for count in marked.values() if count] or [1]))

    def of(each: Sample) -> F64:
        evening = min((usual / max(marked[each.key], 1)) ** _EVENING, _MOST_RAISED) if each.labelled else 1
        incident = np.where(each.planted, PLANTED_WEIGHT[role], MARKED_WEIGHT[role] * evening)
        normal = min(evening, 1) if each.labelled or not each.key else UNLABELLED_WEIGHT[role]
        normal = HABIT_WEIGHT[role] if each.has_habit else normal
        weight = each.weight[role] * np.where(each.target[role], incident, normal)
        target = each.target[role]
        far, jump, precedents = (
            each.columns[names.index(name)] for name in ("seasonal.daily", "step.daily", "rarity.precedents")
        )
        weight[target & each.planted & (far > _GROSS) & (precedents == 0)] *= _GROSS_WEIGHT
        if role == SERVICE:
            at_hour = each.columns[names.index("at_hour.daily")]
            weight[target & each.planted & (far <= _GROSS) & (at_hour > _GROSS)] *= _GROSS_FOR_HOUR_WEIGHT
        weight[~target & (np.abs(far) < _FORESEEN) & (np.abs(jump) > 2)] *= _FORESEEN_WEIGHT
        if each.has_habit and role == RESOURCE:  # an incident that is no worse than the habit teaches nothing
            weight[precedents >= _HABITUAL] *= np.where(target, 0, _HABIT_BURST_WEIGHT)[
                precedents >= _HABITUAL
            ]
        return np.asarray(weight * (1 if each.key else GENERATED_WEIGHT[role]))

    return [of(each) for each in samples]
