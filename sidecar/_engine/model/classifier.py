"""What turns a row of features into a score, and the levels at which that score flags."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from sidecar._engine.model.forest import Forest
from sidecar._kernels.compiled import F32, F64, Mask

Inputs = Literal["features", "severities", "muninn"]
_Number = TypeVar("_Number", float, F64)

MUNINN_DEVIATIONS = 6.0  # robust standard deviations at which Muninn's test scores 0.5


def expit(margin: _Number) -> _Number:
    """The logistic function. Importing SciPy's would add half a second to every start."""
    return 1 / (1 + np.exp(-np.maximum(margin, -700.0)))


def logit(score: float) -> float:
    return float(np.log(score / (1 - score)))


@dataclass(frozen=True, eq=False)
class Regions:
    """Boxes in the space of a few features. `low` and `high` are [boxes, names], and both are included."""

    names: tuple[str, ...]
    low: F64
    high: F64

    def contain(self, columns: F32, names: tuple[str, ...], rows: Mask) -> Mask:
        """Which of the chosen `rows` lie in a box."""
        found = np.zeros(len(rows), np.bool_)
        if rows.any():
            points = np.column_stack([columns[names.index(name), rows] for name in self.names])[:, None]
            found[rows] = np.any(np.all((self.low <= points) & (points <= self.high), axis=2), axis=1)
        return found


class Ramp(NamedTuple):
    """Rises from 0 to `weight` as a feature goes from `low` to `high`."""

    feature: str
    low: float
    high: float
    weight: float = 1.0

    def of(self, columns: F32, names: tuple[str, ...]) -> F32:
        share = (columns[names.index(self.feature)] - self.low) / (self.high - self.low)
        return np.asarray(self.weight * np.clip(share, 0, 1))


@dataclass(frozen=True, eq=False)
class Correction:
    """What a KPI's labels change in the starter model's log-odds.

    Outside `harmless`, a point stays at least as far from the threshold as the starter model puts it. So a
    `normal` label silences nothing that is clearly larger or longer than what was labelled.
    """

    shift: float
    slope: float
    ceiling: float  # the starter model's log-odds count up to this
    ramps: tuple[Ramp, ...]
    forests: tuple[Forest, ...]
    harmless: Regions
    floor: float  # the starter model's hold level: below it there is nothing to silence
    lift: float = 0.0  # how far the threshold is above the starter model's
    # A label can silence an event's start, and the starter model may score the rest only at its hold level.
    # So an event that is as large as a silenced one, but clearly longer, gets at least these log-odds.
    outlasting: Regions | None = None
    outlasting_level: float = 0.0

    def unguarded(self, starter: F64, columns: F32, names: tuple[str, ...]) -> F64:
        margin = self.shift + self.slope * np.minimum(starter, self.ceiling)
        for ramp in self.ramps:
            margin += ramp.of(columns, names)
        for forest in self.forests:
            margin += forest.predict(columns, names)
        return margin

    def guarded(self, starter: F64, columns: F32, names: tuple[str, ...]) -> Mask:
        suspect = starter >= self.floor
        return suspect & ~self.harmless.contain(columns, names, suspect)

    def apply(self, starter: F64, columns: F32, names: tuple[str, ...]) -> F64:
        margin = self.unguarded(starter, columns, names)
        guarded = self.guarded(starter, columns, names)
        np.maximum(margin, starter + self.lift, out=margin, where=guarded)
        if self.outlasting:
            longer = self.outlasting.contain(columns, names, guarded)
            np.maximum(margin, self.outlasting_level + self.lift, out=margin, where=longer)
        return margin


@dataclass(frozen=True, eq=False)
class Exemption:
    """What a budget may not silence: a point in `regions` flags from `level`, the log-odds without one."""

    level: float
    regions: Regions

    def holds(self, margin: F64, columns: F32, names: tuple[str, ...]) -> Mask:
        return self.regions.contain(columns, names, margin >= self.level)


@dataclass(frozen=True, eq=False)
class Classifier:
    """`inputs` names the columns that it reads, which also fixes how its forests are combined.

    - `features`, the scale-free ones: the forests and `bias` add up to log-odds.
    - `severities`, Opprentice's 133: the forests add up to a probability.
    - `muninn`, that test's one column: there are no forests.

    A flag rises at `threshold` and stays up while the score is at least `hold`.
    """

    inputs: Inputs
    forests: tuple[Forest, ...]
    threshold: float
    hold: float
    bias: float = 0.0
    correction: Correction | None = None
    exemption: Exemption | None = None

    @property
    def reads(self) -> frozenset[str]:
        """The names of the features that the classifier needs."""
        names = {name for forest in self._all_forests for name in forest.names}
        names.update(forest.gate for forest in self._all_forests if forest.gate)
        if self.correction:
            names.update(self.correction.harmless.names, (ramp.feature for ramp in self.correction.ramps))
        return frozenset(names.union(self.exemption.regions.names if self.exemption else ()))

    def contributions(self, row: F32, names: tuple[str, ...]) -> F64:
        """How far each feature moved one row's margin."""
        shares = sum((forest.contributions(row, names) for forest in self._all_forests), np.zeros(len(names)))
        for ramp in self.correction.ramps if self.correction else ():
            shares[names.index(ramp.feature)] += ramp.of(row, names)
        return shares

    def margin(self, columns: F32, names: tuple[str, ...]) -> F64:
        total = np.full(columns.shape[1], self.bias)
        for forest in self.forests:
            total += forest.predict(columns, names)
        if self.correction:
            total = self.correction.apply(total, columns, names)
        if self.exemption:
            exempt = self.exemption.holds(total, columns, names)
            np.maximum(total, logit(self.threshold) + 0.01, out=total, where=exempt)
        return total

    def score(self, columns: F32, names: tuple[str, ...]) -> F64:
        """A score from 0 to 1 for each row of `columns`, which is [features, rows]."""
        if self.inputs == "muninn":
            deviations = np.abs(columns[0], dtype=np.float64)
            return deviations / (deviations + MUNINN_DEVIATIONS)
        margin = self.margin(columns, names)
        return expit(margin) if self.inputs == "features" else np.clip(margin, 0, 1)

    @property
    def _all_forests(self) -> tuple[Forest, ...]:
        return self.forests + (self.correction.forests if self.correction else ())


MUNINN = Classifier("muninn", (), threshold=0.5, hold=0.5)
