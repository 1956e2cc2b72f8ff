"""From labelled series to classifiers. Each step is taken only as far as the labels pay for it.

First a few numbers and the threshold; with more labels, trees for the KPI; with more still, for a series.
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
from sidecar._learning.auto.threshold import Choice, Trial, choose
from sidecar._learning.metrics import ANOMALY, NORMAL
from sidecar._settings import Preference

_TRUSTED_FROM = 40  # verdicts
_LEAST_FOR_TREES = 12  # incidents, and as many events known to be normal
_LEAST_GAIN = -1.0  # in misjudged events: so small a loss is luck, and trees rank points better


@dataclass(frozen=True, eq=False)
class Fitted:
    """Some series under one threshold. Their margins are held-out ones, as far as trees go."""

    trials: list[Trial]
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
        curve = np.sum([trial.curve(self.preference.per, trust) for trial in self.trials], axis=0)
        return choose(curve, judged, not self.count(NORMAL), self.preference)

    def count(self, verdict: int) -> int:
        return sum(int(np.sum(trial.series.events.verdict == verdict)) for trial in self.trials)

    def part(self, key: str) -> "Fitted":
        return replace(self, trials=[t for t in self.trials if t.series.key == key], inherited=self.choice)


@dataclass(frozen=True)
class Fit:
    default: Classifier
    by_series: dict[str, Classifier]
    shared: Fitted
    parts: list[Fitted]  # one for each series


def fit(series: Sequence[LabelledSeries], starter: Classifier, preference: Preference, run: Run = map) -> Fit:
    posterior, covered, level = fit_posterior(series), harmless(series), logit(starter.threshold)

    def correction(key: str | None) -> Correction:
        shift = posterior.shift + posterior.offsets.get(key or "", 0) + level * (1 - posterior.slope)
        ceiling, floor = level + CEILING, logit(starter.hold)
        return Correction(shift, posterior.slope, ceiling, posterior.ramps, (), covered.of(key), floor)

    keys = list(dict.fromkeys(each.key for each in series))
    own = {key: correction(key) for key in keys if key in posterior.offsets or key in covered}
    common = correction(None)
    trials = [
        _trial(each, own.get(each.key, common), belief, level)
        for each, belief in zip(series, posterior.beliefs, strict=True)
    ]
    [shared] = _with_trees([Fitted(trials, preference)], level, run)
    parts = [shared.part(key) for key in keys]
    if len(keys) > 1:
        parts = _with_trees(parts, level, run)

    def classifier(base: Correction, fitted: Fitted) -> Classifier:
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


def _trial(series: LabelledSeries, correction: Correction, belief: F64, level: float) -> Trial:
    study = series.study
    given = study.margin[study.kept], study.rows.columns, study.rows.names
    margin = np.where(np.isfinite(study.excess[study.kept]), correction.unguarded(*given) - level, -np.inf)
    return Trial(series, margin, correction.guarded(*given), belief)


def _with_trees(bases: list[Fitted], level: float, run: Run) -> list[Fitted]:
    """Each as it is, or with trees unless they do worse on labels that they have not seen."""
    folds = {
        base: trees.folds_of([trial.series for trial in base.trials])
        for base in bases
        if min(base.count(ANOMALY), base.count(NORMAL)) >= _LEAST_FOR_TREES
    }
    folds = {base: own for base, own in folds.items() if len(np.unique(np.concatenate(own))) == trees.FOLDS}
    tasks = [
        trees.boosting_task([t.series for t in base.trials], [t.margin + level for t in base.trials], own)
        for base, own in folds.items()
    ]
    better = {}
    for (base, own), forests in zip(folds.items(), run(trees.boost, tasks), strict=True):
        trials = [
            replace(trial, margin=trial.margin + trees.held_out(forests, trial.series, fold))
            for trial, fold in zip(base.trials, own, strict=True)
        ]
        grown = Fitted(trials, base.preference, base.forests + trees.averaged(forests))
        if (grown.best.merit - base.best.merit) * 2 * base.count(ANOMALY) > _LEAST_GAIN:
            better[base] = grown
    return [better.get(base, base) for base in bases]
