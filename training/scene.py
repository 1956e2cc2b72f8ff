"""A series that is being prepared for training, with what each role should make of every point."""

from dataclasses import dataclass, field
from typing import Any, get_args

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from sidecar._domain.settings import Period, Role
from sidecar._domain.track import Span, Track
from sidecar._kernels.compiled import F64

ROLES: tuple[Role, ...] = get_args(Role)
SERVICE, RESOURCE = ROLES.index("service"), ROLES.index("resource")


@dataclass
class Scene:
    """Scenarios change `values` and `labels` in place."""

    key: str  # the real series that it was made from, or "" if it is generated
    start: int
    step: int
    values: F64
    labels: NDArray[np.int8]  # [roles, points]: ANOMALY, NORMAL, or UNKNOWN for a point not to learn from
    source: str  # the data set, or the generated shape
    labelled: bool = False  # whether people marked its faults, so that the rest is known to be normal
    recorded: bool = False  # whether it is a real series just as it was recorded
    window: int = 1  # the points that each value is averaged over, as by `rate(...[5m])`
    weight: float = 1.0  # a factor for all its rows
    has_habit: bool = False
    habit: tuple[float, int] | None = None  # the signed size and the length of its harmless bursts
    holidays: tuple[Period, ...] = ()
    spans: list[Span] = field(default_factory=list)
    planted: NDArray[np.bool_] = field(init=False)  # the points of planted faults

    def __post_init__(self) -> None:
        self.planted = np.zeros(len(self.values), np.bool_)

    @property
    def seconds(self) -> F64:
        """Of each point, since the first."""
        return np.arange(len(self.values), dtype=np.float64) * self.step

    @property
    def track(self) -> Track:
        return Track("{}", self.start, self.step, self.values.astype(np.float32))

    def points(self, seconds: float) -> int:
        return max(1, round(seconds / self.step))


def spread(rng: Generator, low: float, high: float) -> float:
    """A number between two positive ones, uniform in its logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def pick(rng: Generator, shares: dict[Any, float]) -> Any:
    """One of the keys, with a chance in proportion to its share."""
    weights = np.array(list(shares.values()), np.float64)
    return list(shares)[rng.choice(len(weights), p=weights / weights.sum())]


def trailing_mean(values: NDArray[Any], width: int) -> F64:
    """Of the points that are there, as `avg_over_time` gives it."""
    if width == 1:
        return values.astype(np.float64)
    known = np.isfinite(values)
    total, count = (
        np.convolve(each, np.ones(width))[: len(values)] for each in (np.where(known, values, 0), known)
    )
    return np.where(known, total / np.maximum(count, 1), np.nan)


def widened(mask: NDArray[np.bool_], points: int) -> NDArray[np.bool_]:
    """With so many more points after each one."""
    return np.asarray(trailing_mean(mask, points + 1) > 0)
