"""A stretch of one series, and a labelled span of time. Times are Unix seconds."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sidecar._kernels.compiled import F32, I64

Kind = Literal["anomaly", "normal", "reviewed", "maintenance", "changed"]


@dataclass(frozen=True)
class Track:
    """One series on a regular grid: `values[i]` is the point at `start + i * step`, NaN if absent.

    `fleet` holds a row for each point with the context of the series' fleet, so that the series can
    be replayed alone and score as it did among the others.
    """

    key: str
    start: int
    step: int
    values: F32
    fleet: F32 | None = None

    @property
    def end(self) -> int:
        """The time of the last point."""
        return self.start + (len(self.values) - 1) * self.step

    @property
    def times(self) -> I64:
        return self.start + self.step * np.arange(len(self.values), dtype=np.int64)

    def columns(self, start: float, end: float) -> slice:
        """The points from `start` to `end`, both included."""
        first = min(len(self.values), max(0, -int((self.start - start) // self.step)))
        return slice(first, min(len(self.values), max(first, int((end - self.start) // self.step) + 1)))

    def between(self, start: float, end: float) -> "Track":
        columns = self.columns(start, end)
        fleet = None if self.fleet is None else self.fleet[columns]
        return Track(self.key, self.start + columns.start * self.step, self.step, self.values[columns], fleet)


@dataclass(frozen=True)
class Span:
    """A label whose series are resolved. Both ends are included; a point has `start == end`.

    `keys` is None for the whole KPI. An anomaly that covers several series means that at least one
    of them was wrong; every other kind holds for all of them.
    """

    kind: Kind | Literal["holiday"]  # only a calendar gives a holiday
    start: int
    end: int
    keys: frozenset[str] | None = None
    id: str = ""

    @property
    def dismisses(self) -> bool:
        """Whether it says that nothing is wrong, and so ends a flag or an incident that it touches."""
        return self.kind in ("normal", "maintenance")

    def covers(self, key: str) -> bool:
        return self.keys is None or key in self.keys
