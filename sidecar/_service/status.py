"""The status of a KPI. These objects are replaced and never modified, so any thread may read them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from sidecar._config import KpiConfig
from sidecar._domain.errors import SidecarError
from sidecar._formatting.text import printable
from sidecar._kernels.compiled import F32, I64, Mask
from sidecar._retraining.kpi_model import TrainingStatus
from sidecar._state import alerts

Reason = Literal[
    "backfilling",
    "warming_up",
    "no_data",
    "usual_gap",
    "query_failed",
    "native_histograms",
    "too_many_series",
    "clock_behind",
    "model_failed",
    "internal_error",
]


class NotFound(SidecarError):
    """This process has no such KPI or series."""


@dataclass(frozen=True, eq=False)
class SeriesTable:
    """The newest score and flag of each series, as arrays of [S]. A number that is not known is NaN."""

    keys: list[str]
    value: F32
    score: F32
    expected: F32
    lower: F32
    upper: F32
    threshold: F32
    flag: Mask
    known: Mask  # where it is False, the flag is not known yet and is not exported
    last_seen: I64
    exported: Mask
    inherited: Mask  # the series inherited a sibling's history
    muted: Mask  # as in Detections
    reason: NDArray[np.uint8]  # as in Detections
    raised_at: I64  # When the flag last rose. The next three fields describe that point.
    raised_value: F32
    raised_expected: F32
    raised_reason: NDArray[np.uint8]

    @classmethod
    def empty(cls) -> "SeriesTable":
        kinds: dict[object, Any] = {F32: np.float32, I64: np.int64, Mask: np.bool_}
        columns: list[Any] = [np.zeros(0, kinds.get(each.type, np.uint8)) for each in fields(cls)[1:]]
        return cls([], *columns)

    def __len__(self) -> int:
        return len(self.keys)

    def __contains__(self, key: str) -> bool:
        return key in self._rows

    def copy_with(self, keys: list[str]) -> "SeriesTable":
        """A copy that has blank rows for some more series."""
        columns: list[Any] = []
        for each in fields(self)[1:]:
            column = getattr(self, each.name)
            blank = np.full(len(keys), np.nan if column.dtype.kind == "f" else 0, column.dtype)
            columns.append(np.concatenate([column, blank]))
        return SeriesTable([*self.keys, *keys] if keys else self.keys, *columns)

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
    labels: dict[str, str]  # the values of the `group_by` labels
    size: int
    surprise: float  # NaN while the group is not tested
    flag: bool
    drivers: list[tuple[str, float]]  # keys with their surprises, the largest first
    known: bool = True  # whether a flag of False may be exported as 0


@dataclass(frozen=True, eq=False)
class KpiStatus:
    config: KpiConfig
    reason: Reason | None = "backfilling"  # why it is not scoring
    detail: str = ""
    progress: float = 0.0  # of the backfill
    provisional: bool = False  # whether its scores come from the newest hours alone
    history_seconds: float = 0.0  # how much history the scores are based on
    churning: bool = False  # whether its series are replaced before they can be scored
    late_points: int = 0
    last_scored: int | None = None
    newest: int | None = None  # the step that `series` and `fleets` describe
    # Whether `newest` is the present step. Flags that are up stay valid even if it is not.
    fresh: bool = False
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
class KpiAlert(alerts.Alert):
    """A run of flagged steps, with its KPI's name."""

    kpi: str
