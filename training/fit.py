"""Fits the starter model's trees, and chooses its threshold."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import lightgbm
import numpy as np
from scipy.special import expit

from sidecar._compiled import F64
from sidecar._engine.decision.flags import Decider
from sidecar._engine.features.pipeline import Rows
from sidecar._engine.model.classifier import Cap, Classifier
from sidecar._engine.model.forest import Forest
from sidecar._learning import metrics
from sidecar._settings import Settings
from training.datasets import ORIGINAL, Example
from training.rows import Sample

FOLDS = 4
GENERATED = "generated"
_WEIGHTS = {ORIGINAL: 1.0, GENERATED: 0.6}
_COPY_WEIGHT = 0.3
_BLURRED = ("smoothed5",)  # their incidents weigh double, as averaging makes them fainter
_EVENING = 0.8  # 1 would give each real series the same weight, however many incidents it has
_MOST_RAISED = 2.5
_PARAMETERS = {
    "objective": "binary",
    "learning_rate": 0.06,
    "num_iterations": 240,
    "max_depth": 6,
    "num_leaves": 40,
    "feature_fraction": 0.2,
    "min_sum_hessian_in_leaf": 10,
    "lambda_l2": 20,
    "max_delta_step": 3,
    "max_bin": 63,
    "bin_construct_sample_cnt": 50_000,
    "force_col_wise": True,
    "deterministic": True,
    "num_threads": 1,
    "verbose": -1,
}
_SCREEN = {"learning_rate": 0.5, "num_iterations": 14, "max_depth": 4, "feature_fraction": 0.4}
_CUTOFF = -7.5  # log-odds below which the first trees' word is final
# Log-odds that are set, not fitted: these features are tests that have already weighed their evidence.
_RULES = {
    **{"frozen": 16.0, "overdue": 16.0, "creeping": 16.0},
    **{"unheard_of": 5.0, "new_for_hour": 2.0, "slight_dip": -2.0, "coarse": -0.75, "hourly": -0.75},
}
# Below any hold level, but near enough for the queue to ask about a habit, and for labels to overrule it.
_CAPS = Cap("familiar", -2.0), Cap("excused", -4.0)
_UNFITTED = (*_RULES, *(cap.feature for cap in _CAPS))
# Trees would use these to tell which series they are on, and so whose labels to expect.
_TRAITS = ("threshold.", "bursts.", "repeats.days", "smoothness", "step_seconds")
_UNUSED = ("raw.", "rarity.", "event.", *_TRAITS, *_UNFITTED)
_LEVELS = np.arange(0.5, 4, 0.25)  # thresholds to choose from, in log-odds
_HOLD_BELOW = 2.4


@dataclass(frozen=True)
class Part:
    """The rows of one series, or of a copy of it."""

    key: str
    variant: str
    sample: Sample


def fit(parts: Sequence[Part], names: tuple[str, ...]) -> Forest:
    """The fleet's features are all zero here, so only a KPI's own labels bring them into use."""
    incidents = {p.key: max(p.sample.incidents, 1) for p in parts if p.variant == ORIGINAL}
    usual = float(np.median(list(incidents.values())))

    def weight(part: Part) -> F64:
        evening = 1 if part.variant == GENERATED else (usual / incidents[part.key]) ** _EVENING
        rows = part.sample.weight * (1 + part.sample.target * (part.variant in _BLURRED))
        return rows * _WEIGHTS.get(part.variant, _COPY_WEIGHT) * min(evening, _MOST_RAISED)

    # Normal rows are drawn by `odds`, and weigh the inverse.
    usable = [row for row, name in enumerate(names) if not name.startswith(_UNUSED)]
    columns = np.concatenate([part.sample.columns[usable] for part in parts], axis=1)
    target = np.concatenate([part.sample.target for part in parts])
    weights, names = np.concatenate([weight(part) for part in parts]), tuple(names[row] for row in usable)
    random = np.random.default_rng(0)

    def boost(parameters: dict[str, object], odds: F64) -> Forest:
        kept = random.random(len(odds)) < odds
        data = lightgbm.Dataset(
            columns[:, kept].T,
            target[kept],
            weight=weights[kept] / odds[kept],
            params=_PARAMETERS,
        )
        return Forest.from_lightgbm(lightgbm.train(_PARAMETERS | parameters, data), names)

    screen = boost(_SCREEN, np.maximum(target, np.clip(weights / 100, 0.15, 1)))
    margin = screen.predict(columns, names)
    odds = np.maximum(target, np.clip(20 * weights * expit(margin), 0.05, 1))
    rest, rules = boost({}, odds * (margin >= _CUTOFF)), Forest.from_rules(_RULES)
    return rules.then(screen).screening(rules.then(rest), _CUTOFF)


def fit_without_each(parts: Sequence[Part], names: tuple[str, ...]) -> dict[str, Forest]:
    """For each real series, a forest that was fitted without it, its copies and the rest of its fold."""
    keys, forests = [part.key for part in parts if part.variant == ORIGINAL], {}
    for fold in range(FOLDS):
        rest = [part for part in parts if part.variant == GENERATED or part.key not in keys[fold::FOLDS]]
        forests |= dict.fromkeys(keys[fold::FOLDS], fit(rest, names))
    return forests


def count_by_level(example: Example, rows: Rows, forest: Forest) -> list[metrics.Counts]:
    """At each of the thresholds to choose from."""
    decider = Decider(rows, example.track, Settings(step=example.track.step))
    margin, labels = classifier(forest, 0).margin(rows.columns, rows.names), example.labels[rows.at]
    return [
        metrics.count(labels, decider.flags(margin, level, level - _HOLD_BELOW)[rows.at]) for level in _LEVELS
    ]


def pooled(series: Iterable[list[metrics.Counts]]) -> list[metrics.Counts]:
    return [sum(at_level, metrics.Counts()) for at_level in zip(*series, strict=True)]


def choose_level(counts: Sequence[metrics.Counts]) -> float:
    """The log-odds with the best F0.5, which favours precision: a false page is the worse fault."""
    scores = [5 / (4 / (each.precision() or 1e-9) + 1 / (each.recall() or 1e-9)) for each in counts]
    return float(_LEVELS[np.argmax(scores)])


def classifier(forest: Forest, level: float) -> Classifier:
    threshold, hold = expit([level, level - _HOLD_BELOW]).round(3).tolist()
    return Classifier("features", (forest,), threshold, hold, caps=_CAPS)
