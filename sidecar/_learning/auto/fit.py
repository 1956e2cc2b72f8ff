"""Fits a KPI's classifiers to its labelled series. More labels allow a more flexible model.

The first verdict fits a few weights and the threshold. More labels add trees for the whole KPI, and
then trees for single series.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sidecar._domain.parallel import Run
from sidecar._domain.settings import Preference
from sidecar._engine.model.classifier import Classifier, Correction, expit, logit
from sidecar._engine.model.forest import Forest
from sidecar._kernels.compiled import F64
from sidecar._learning.auto import trees
from sidecar._learning.auto.labelled import LabelledSeries
from sidecar._learning.auto.posterior import CEILING, Posterior, fit_posterior
from sidecar._learning.auto.regions import harmless, outlasting
from sidecar._learning.auto.threshold import Choice, ScoredSeries, choose
from sidecar._learning.metrics import ANOMALY, NORMAL

_TRUSTED_FROM = 40  # with this many verdicts, each is taken at face value when the threshold is chosen
_LEAST_FOR_TREES = 12  # faults, and as many events known to be normal
_LEAST_SERIES_TO_GENERALISE = 12  # series with verdicts, before the others get the whole correction
_WEIGHT_OF_FEW = 0.5  # the share of the correction that the others get until then
_JUST_ABOVE = 0.01  # log-odds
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
        return self._choose(self.preference)

    @property
    def lean(self) -> float:
        """How far the KPI's accuracy preference moves the threshold from where the default would put it."""
        return self.best.level - self._choose(Preference(per=self.preference.per)).level

    def _choose(self, preference: Preference) -> Choice:
        return choose(self._curve, self._judged, not self.count(NORMAL), preference)

    @cached_property
    def _curve(self) -> F64:
        trust = min(1, self._judged / _TRUSTED_FROM)
        return np.asarray(np.sum([each.curve(self.preference.per, trust) for each in self.members], axis=0))

    @property
    def _judged(self) -> int:
        return self.count(ANOMALY) + self.count(NORMAL)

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
    longer = outlasting(series)

    def correction(key: str | None, posterior: Posterior = posterior) -> Correction:
        shift = posterior.shift + posterior.offsets.get(key or "", 0) + level * (1 - posterior.slope)
        ceiling, floor = level + CEILING, logit(starter.hold)
        found = Correction(shift, posterior.slope, ceiling, posterior.ramps, (), covered.of(key), floor)
        if key is not None and key in longer:
            return replace(found, outlasting=longer.of(key), outlasting_level=level + _JUST_ABOVE)
        return found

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

    def classifier(base: Correction, forests: tuple[Forest, ...], lift: float) -> Classifier:
        threshold, hold = (float(expit(logit(each) + lift)) for each in (starter.threshold, starter.hold))
        final = replace(base, forests=forests, lift=lift)
        return replace(starter, threshold=threshold, hold=hold, correction=final)

    by_series = {
        key: classifier(own.get(key, common), part.forests, part.choice.level)
        for key, part in zip(keys, parts, strict=True)
        if key in own or not part.inherited
    }
    # With both kinds of verdict, the fit draws a line between faults and harmless events. Where a few
    # series put that line says little about the others, so those get a weaker correction and no trees.
    few = len(keys) > 1 and len(posterior.offsets) < _LEAST_SERIES_TO_GENERALISE
    if few and shared.count(ANOMALY) and shared.count(NORMAL):
        default = classifier(correction(None, posterior.weakened(_WEIGHT_OF_FEW)), (), shared.lean)
    else:
        default = classifier(common, shared.forests, shared.choice.level)
    return Fit(default, by_series, shared, parts)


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
