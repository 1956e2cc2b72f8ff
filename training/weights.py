"""How much each row counts when a role's trees are fitted. An ordinary normal point weighs 1.

A row's weight depends on where it came from, and is then multiplied by each of the role's `FACTORS`.
The numbers were found by trial, so measure a change to one on every data set.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sidecar._kernels.compiled import F32, F64, Mask
from training.datasets import SOURCES
from training.rows import Sample
from training.scene import RESOURCE, SERVICE

_PLANTED_IN_REAL = {SERVICE: 1.0, RESOURCE: 4.0}  # a planted fault, however long it lasts
_PLANTED_IN_GENERATED = {SERVICE: 2.5, RESOURCE: 4.0}
_MARKED_FOR_RESOURCE = 16.0  # a fault that people marked; all the labelled data sets are of services
_UNLABELLED = {SERVICE: 0.25, RESOURCE: 1.0}  # a normal point of a real series that nobody labelled
_WITH_HABIT = {SERVICE: 0.5, RESOURCE: 2.0}  # a normal point of a scene with a planted habit
_GENERATED = {SERVICE: 1.5, RESOURCE: 1.0}  # a factor for every point of a generated series
_EVENING = 0.6  # 1 would give each labelled series the same weight, however many faults it has
_MOST_RAISED = 2.5
_GROSS = 5.0  # daily scales
_COARSE_STEP = 1800


@dataclass(frozen=True)
class _Rows:
    """One sample's rows, as one role sees them."""

    sample: Sample
    names: tuple[str, ...]
    fault: Mask

    def __getitem__(self, name: str) -> F32:
        return self.sample.columns[self.names.index(name)]

    @property
    def planted(self) -> Mask:
        return self.fault & self.sample.planted


def gross_fault(rows: _Rows) -> F64:
    """To miss a large fault without precedent is the worst mistake."""
    gross = (rows["seasonal.daily"] > _GROSS) & (rows["rarity.precedents"] == 0)
    return np.where(rows.planted & gross, 10, 1)


def plain_fault(rows: _Rows) -> F64:
    """A service must flag for what anyone would see, even if it came slowly or looks like a weekend."""
    plain = (rows["seasonal.daily"] > 2.5) & (rows["range.departure"] > 0.35)
    gradual = (rows["seasonal60.max30"] < 4) | (rows["median60.daily"] < 1)
    return np.where(rows.planted & plain & gradual, 6, 1)


def plain_on_the_first_day(rows: _Rows) -> F64:
    """The first day's scales hold the whole daily curve, so a plain fault looks smaller than it is."""
    return np.where(rows.planted & (rows["age"] < 1.5) & (rows["range.departure"] > 0.3), 3, 1)


def gross_for_its_hour(rows: _Rows) -> F64:
    """Few faults are gross for their time of day and yet within the noise of other hours."""
    hidden = (rows["seasonal.daily"] <= _GROSS) & (rows["at_hour.daily"] > _GROSS)
    return np.where(rows.planted & hidden, 8, 1)


def foreseen_jump(rows: _Rows) -> F64:
    """A jump that lands on the expected value, as at the start of a daily job, must not flag."""
    foreseen = (np.abs(rows["seasonal.daily"]) < 0.4) & (np.abs(rows["step.daily"]) > 2) & (rows["days"] > 1)
    return np.where(~rows.fault & foreseen, 8, 1)


def small_on_the_chart(rows: _Rows) -> F64:
    """People seldom mark a departure of a small part of the chart's height, however unusual it is.

    Where they seem to have, it is mostly the loose edge of a label.
    """
    factor = np.where(rows.fault, np.where(rows.planted, 1, 0.3), 3)
    return np.where(rows["range.departure"] < 0.25, factor, 1)


def burst_that_users_may_feel(rows: _Rows) -> F64:
    """The unlabelled data is mostly of resources, so its bursts do not show what is normal in a service."""
    each = rows.sample
    factor = 0 if each.key and not each.labelled else 0.3 if each.has_habit else 1
    return np.where(~rows.fault & (rows["seasonal60.quiet"] > 2.2) & (each.step <= 300), factor, 1)


def marked_in_a_copy(rows: _Rows) -> F64:
    """People marked the series as it was recorded. In an averaged copy the fault may be smoothed away."""
    return np.where(rows.fault & ~rows.planted & (not rows.sample.recorded), 0.12, 1)


def fine_step(rows: _Rows) -> F64:
    """At a short step a real resource shows many brief spikes, which a longer step would average away."""
    return np.where(~rows.fault & (bool(rows.sample.key) and rows.sample.step <= 60), 3, 1)


def coarse_step(rows: _Rows) -> F64:
    """At a long step a week has few normal points, and each of them stands for more time."""
    return np.where(~rows.fault & (rows.sample.step >= _COARSE_STEP), 1.7, 1)


def established_habit(rows: _Rows) -> F64:
    """A burst with four precedents must not flag, and a fault that is no worse than it teaches nothing.

    With three, it is too early to tell a habit from a bad week.
    """
    precedents = rows.sample.has_habit * rows["rarity.precedents"]
    return np.select([precedents > 3, precedents == 3], [np.where(rows.fault, 0, 5), 0.3], 1)


FACTORS: dict[int, tuple[Callable[[_Rows], F64], ...]] = {
    SERVICE: (
        *(gross_fault, plain_fault, plain_on_the_first_day, gross_for_its_hour, foreseen_jump),
        *(small_on_the_chart, burst_that_users_may_feel, marked_in_a_copy, coarse_step),
    ),
    RESOURCE: (gross_fault, foreseen_jump, established_habit, fine_step),
}


def weights(samples: Sequence[Sample], names: tuple[str, ...], role: int) -> list[F64]:
    marked: Counter[str] = Counter()
    for each in samples:
        if each.labelled:
            marked[each.key] += (each.weight[role] * each.target[role] * ~each.planted).sum()
    usual = float(np.median([count for count in marked.values() if count] or [1]))

    def of(each: Sample) -> F64:
        evening = min((usual / max(marked[each.key], 1)) ** _EVENING, _MOST_RAISED)
        weight = each.weight[role] * _by_origin(each, role, evening)
        for factor in FACTORS[role]:
            weight *= factor(_Rows(each, names, each.target[role]))
        return weight

    return [of(each) for each in samples]


def _by_origin(each: Sample, role: int, evening: float) -> F64:
    """`evening` is above 1 for a labelled series with few faults, and below 1 for one with many."""
    marked, normal = 0.0, _UNLABELLED[role] if each.key else 1
    if each.labelled:
        [source] = (source for source in SOURCES if source.folder == each.source)
        marked = evening * (source.marked if role == SERVICE else _MARKED_FOR_RESOURCE)
        normal = min(evening, 1)
    fault = np.where(each.planted, (_PLANTED_IN_REAL if each.key else _PLANTED_IN_GENERATED)[role], marked)
    weight = np.where(each.target[role], fault, _WITH_HABIT[role] if each.has_habit else normal)
    return weight * (1 if each.key else _GENERATED[role])
