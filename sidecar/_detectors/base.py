"""What a detector is given, and what it must provide."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from numpy.typing import NDArray

from sidecar._kernels.compiled import F32, F64, I64

RECENT = 64  # how many earlier points a detector can read before each new one
RESOLUTION = 1e-6  # a spread below this share of the values is only float32 rounding error

State = tuple[NDArray[Any], ...]


@dataclass(frozen=True)
class Block:
    """The N new points of some series. Gaps are left out, so every value is finite.

    Series `s` has the points from `offsets[s]` to `offsets[s + 1]`, oldest first, and may have none. Its
    point `n` is also at `recent[n + RECENT * (s + 1)]`, preceded by the RECENT points before it. Before a
    series was first seen, it is assumed to have had its first value.
    """

    offsets: I64  # [S + 1]
    values: F64  # [N]
    recent: F64  # [N + RECENT * S]
    seen: I64  # [S] how many points each series had before this block
    times: I64  # [N] Unix seconds
    day_seconds: I64  # [N] seconds since local midnight
    earlier: F32  # [days, N] the same local time 1, 2, ... days ago; NaN if absent or excluded


class Detector(ABC):
    """One family of detectors from Opprentice's Table 3, in some of its configurations.

    A detector writes a signed output for each configuration and point, whose absolute value is the paper's
    severity. The output is NaN while the detector warms up, and never depends on later points.
    """

    family: ClassVar[str]
    grid: ClassVar[tuple[tuple[Any, ...], ...]]  # the paper's parameters, a tuple for each configuration
    in_series_unit: ClassVar[bool] = True  # False if the output is in standard deviations

    def __init__(self, step: int, configurations: Sequence[tuple[Any, ...]] | None = None) -> None:
        self.step = step
        self.configurations = tuple(self.grid if configurations is None else configurations)

    @property
    def names(self) -> list[str]:
        return ["_".join(map(str, (self.family, *each))) for each in self.configurations]

    @property
    def days(self) -> int:
        """How many earlier days the detector reads from `Block.earlier`."""
        return 0

    def new_state(self, count: int) -> State:
        """The initial state for `count` new series: arrays whose first axis is the series."""
        return ()

    @abstractmethod
    def run(self, block: Block, state: State, out: F32) -> None:
        """Advance `state` in place and fill `out`, which is [configurations, N] and contiguous."""
