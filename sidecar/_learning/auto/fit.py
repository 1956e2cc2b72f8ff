"""Fits a KPI's classifiers to its labelled series. More labels allow a more flexible model.

The first verdict fits a few weights and the threshold. More labels add trees for the whole KPI, and
then trees for single series.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sidecar._compiled import F64
from sidecar._engine.model.classifier import Classifier, Correction, expit, logit
from sidecar._engine.model.forest import Forest
from sidecar._executor import Run
from sidecar._learning.auto import trees
from sidecar._learning.auto.labelled import LabelledSeries
from sidecar._learning.auto.posterior import CEILING, fit_posterior
from sidecar._learning.auto.regions import harmless
from sidecar._learning.auto.threshold import Choice, ScoredSeries, choose
from sidecar._learning.metrics import ANOMALY, NORMAL
from sidecar._settings import Preference

_TRUSTED_FROM = 40  # with this many verdicts, each is taken at face value when the threshold is chosen
_LEAST_FOR_TREES = 12  # incidents, and as many events known to be normal
_LEAST_GAIN = -1.0  # trees may misjudge one more event, which is chance, because they rank points better


@dataclass(frozen=True, eq=False)
class FittedGroup:
    """Series that share a threshold. Each row's margin comes from trees that never saw that row."""

    members: list[ScoredSeries]
    preference: Preference
    forests: tuple[Forest, ...] = ()
    inherited: Choice | None = None

    @cached_property
    def choice(self) -> Choice:
        return self.inherited or self.best

    @cached_property
    def best(self) -> Choice:
        judged = self.count(ANOMALY) + self.count(NORMAL)
        trust = min(1, judged / _TRUSTED_FROM)
        curve = np.sum([scored.curve(self.preference.per, trust) for scored in self.members], axis=0)
        return choose(curve, judged, not self.count(NORMAL), self.preference)

    def count(self, verdict: int) -> int:
        return sum(int(np.sum(scored.series.events.verdict == verdict)) for scored in self.members)

    def part(self, key: str) -> "FittedGroup":
        return replace(self, members=[t for t in self.members if t.series.key == key], inherited=self.choice)


@dataclass(frozen=True)
class Fit:
    default: Classifier
    by_series: dict[str, Classifier]
    shared: FittedGroup
    parts: list[FittedGroup]  # one for each series


def fit(series: Sequence[LabelledSeries], starter: Classifier, preference: Preference, run: Run = map) -> Fit:
    posterior, covered, level = fit_posterior(series), harmless(series), logit(starter.threshold)

    def correction(key: str | None) -> Correction:
        shift = posterior.shift + posterior.offsets.get(key or "", 0) + level * (1 - posterior.slope)
        ceiling, floor = level + CEILING, logit(starter.hold)
        return Correction(shift, posterior.slope, ceiling, posterior.ramps, (), covered.of(key), floor)

    keys = list(dict.fromkeys(each.key for each in series))
    own = {key: correction(key) for key in keys if key in posterior.offsets or key in covered}
    common = correction(None)
    members = [
        _scored(each, own.get(each.key, common), probability, level)
        for each, probability in zip(series, posterior.probabilities, strict=True)
    ]
    [shared] = _with_trees([FittedGroup(members, preference)], level, run)
    parts = [shared.part(key) for key in keys]
    if len(keys) > 1:
        parts = _with_trees(parts, level, run)

    def classifier(base: Correction, fitted: FittedGroup) -> Classifier:
        lift = fitted.choice.level
        threshold, hold = (float(expit(logit(each) + lift)) for each in (starter.threshold, starter.hold))
        final = replace(base, forests=fitted.forests, lift=lift)
        return replace(starter, threshold=threshold, hold=hold, correction=final)

    by_series = {
        key: classifier(own.get(key, common), part)
        for key, part in zip(keys, parts, strict=True)
        if key in own or not part.inherited
    }
    return Fit(classifier(common, shared), by_series, shared, parts)


def _scored(series: LabelledSeries, correction: Correction, probability: F64, level: float) -> ScoredSeries:
    replayed = series.replayed
    given = replayed.margin[replayed.kept], replayed.rows.columns, replayed.rows.names
    margin = np.where(
        np.isfinite(replayed.excess[replayed.kept]), correction.unguarded(*given) - level, -np.inf
    )
    return ScoredSeries(series, margin, correction.guarded(*given), probability)


def _with_trees(bases: list[FittedGroup], level: float, run: Run) -> list[FittedGroup]:
    """Add trees to each group that has enough labels, unless they do worse on held-out labels."""
    folds = {
        base: trees.folds_of([scored.series for scored in base.members])
        for base in bases
        if min(base.count(ANOMALY), base.count(NORMAL)) >= _LEAST_FOR_TREES
    }
    folds = {base: own for base, own in folds.items() if len(np.unique(np.concatenate(own))) == trees.FOLDS}
    tasks = [
        trees.boosting_task([t.series for t in base.members], [t.margin + level for t in base.members], own)
        for base, own in folds.items()
    ]
    better = {}
    for (base, own), forests in zip(folds.items(), run(trees.boost, tasks), strict=True):
        members = [
            replace(scored, margin=scored.margin + trees.held_out(forests, scored.series, fold))
            for scored, fold in zip(base.members, own, strict=True)
        ]
        grown = FittedGroup(members, base.preference, base.forests + trees.averaged(forests))
        if (grown.best.objective - base.best.objective) * 2 * base.count(ANOMALY) > _LEAST_GAIN:
            better[base] = grown
    return [better.get(base, base) for base in bases]
