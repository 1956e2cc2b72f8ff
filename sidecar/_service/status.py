"""What the service says of a KPI. Each is replaced whole and never changed, so any thread may read it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from sidecar._compiled import F32, I64, Mask
from sidecar._config import KpiConfig
from sidecar._errors import SidecarError
from sidecar._learning.model import Estimate
from sidecar._state import alerts
from sidecar._text import printable

Reason = Literal[
    "backfilling",
    "warming_up",
    "no_data",
    "usual_gap",
    "query_failed",
    "native_histograms",
    "too_many_series",
    "clock_behind",
    "internal_error",
]


class NotFound(SidecarError):
    """This process has no such KPI or series."""


@dataclass(frozen=True, eq=False)
class SeriesTable:
    """The newest verdict on each series, as arrays of [S]. NaN where there is no recent one."""

    keys: list[str]
    value: F32
    score: F32
    expected: F32
    lower: F32
    upper: F32
    threshold: F32
    flag: Mask
    last_seen: I64
    exported: Mask

    @classmethod
    def empty(cls) -> "SeriesTable":
        none, no = np.zeros(0, np.float32), np.zeros(0, bool)
        return cls([], none, none, none, none, none, none, no, np.zeros(0, np.int64), no)

    def __len__(self) -> int:
        return len(self.keys)

    def row(self, key: str) -> int:
        try:
            return self._rows[key]
        except KeyError:
            raise NotFound(f"there is no series {printable(key)}") from None

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {key: row for row, key in enumerate(self.keys)}


@dataclass(frozen=True)
class FleetStatus:
    labels: dict[str, str]  # those of `group_by`
    size: int
    surprise: float  # NaN while the group is not tested
    flag: bool
    drivers: list[tuple[str, float]]  # keys with their surprises, the largest first


@dataclass(frozen=True)
class TrainingStatus:
    running: bool = False
    pending: bool = False
    trained_at: float | None = None
    message: str = ""
    adopted: bool = False
    failed: bool = False
    failures: int = 0
    unused: Mapping[str, str] = field(default_factory=dict)  # why a label taught nothing, by its id
    estimate: Estimate = field(default_factory=Estimate)


@dataclass(frozen=True, eq=False)
class KpiStatus:
    config: KpiConfig
    reason: Reason | None = "backfilling"  # why it is not scoring
    detail: str = ""
    progress: float = 0.0  # of the backfill
    last_scored: int | None = None
    fresh: bool = False  # whether `series` and `fleets` still describe the present
    series: SeriesTable = field(default_factory=SeriesTable.empty)
    reporting: int = 0
    dropped: int = 0
    fleets: list[FleetStatus] = field(default_factory=list)
    training: TrainingStatus = field(default_factory=TrainingStatus)
    last_query_success: float | None = None
    query_errors: Mapping[str, int] = field(default_factory=dict)
    cycle_duration: float | None = None

    @property
    def name(self) -> str:
        return self.config.name


@dataclass(frozen=True)
class Alert(alerts.Alert):
    """A run of flagged steps, with its KPI's name."""

    kpi: str
