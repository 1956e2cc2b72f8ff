"""What turns a row of features into a score, and the levels at which that score flags."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import expit

from sidecar._compiled import F32, F64
from sidecar._engine.forest import Forest

Inputs = Literal["features", "severities", "muninn"]

MUNINN_DEVIATIONS = 6.0  # robust standard deviations at which Muninn's test scores 0.5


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

    @property
    def reads(self) -> frozenset[str]:
        """The features that it needs."""
        return frozenset(name for forest in self.forests for name in forest.names)

    def contributions(self, row: F32, names: tuple[str, ...]) -> F64:
        """How far each feature moved one row's margin."""
        return sum((forest.contributions(row, names) for forest in self.forests), np.zeros(len(names)))

    def margin(self, columns: F32, names: tuple[str, ...]) -> F64:
        total = np.full(columns.shape[1], self.bias)
        for forest in self.forests:
            total += forest.predict(columns, names)
        return total

    def score(self, columns: F32, names: tuple[str, ...]) -> F64:
        """A score from 0 to 1 for each row of `columns`, which is [features, rows]."""
        if self.inputs == "muninn":
            deviations = np.abs(columns[0], dtype=np.float64)
            return deviations / (deviations + MUNINN_DEVIATIONS)
        margin = self.margin(columns, names)
        return expit(margin) if self.inputs == "features" else np.clip(margin, 0, 1)


MUNINN = Classifier("muninn", (), threshold=0.5, hold=0.5)
