"""What the engine says of each point and of each fleet."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sidecar._kernels.compiled import F32, I64, Mask

# A fleet's context at one step: its surprise, what was done to its lines, and quantiles over its series.
FLEET_CONTEXT = ("surprise", "upkeep", "q50", "q75", "q90", "q97", "q100")
CONTEXT_WIDTH = len(FLEET_CONTEXT)

# Why a point flags, by name. They are stored by number, so a new one goes at the end.
_REASONS = {
    "none": "",
    "unusual": "far from its usual value for this time",
    "sudden": "a sudden change",
    "for_hour": "far beyond its usual noise at this hour",
    "worse": "larger or longer than its usual bursts",
    "drift": "a slow change over days",
    "frozen": "its value has stopped changing",
    "overdue": "a regular job has not run",
    "labelled": "like a fault that was labelled",
    "bound": "outside its configured bounds",
    "absent": "no data",
    "lasting": "on one side of its usual value for unusually long",
    "zeros": "at zero for longer than usual",
}
REASONS = tuple(_REASONS.values())
REASON = {name: number for number, name in enumerate(_REASONS)}


@dataclass(frozen=True, eq=False)
class FleetDetections:
    """For G groups, S series and T steps. Surprises are NaN where a group was not tested."""

    groups: list[str]
    group_of: I64  # [S]
    surprise: F32  # [G, T], in standard deviations of the quantile's history
    flag: Mask  # [G, T]
    series_surprise: F32  # [S, T], in median distances from the series' line
    context: F32  # [G, T, CONTEXT_WIDTH], for `fleet_features`
    features: F32  # [len(FLEET_FEATURES), S, T]

    def drivers(self, group: int, column: int = -1, limit: int = 10) -> list[int]:
        """The rows of the group's most surprised series at one step, the most surprised first."""
        surprises = self.series_surprise[:, column]
        rows = np.flatnonzero((self.group_of == group) & (surprises > 0))
        return [int(row) for row in rows[np.argsort(-surprises[rows], kind="stable")[:limit]]]


@dataclass(frozen=True)
class Detections:
    """Arrays are [S, T], and NaN where a point was not scored."""

    start: int
    value: F32
    score: F32
    expected: F32
    lower: F32
    upper: F32
    flag: Mask
    threshold: F32  # [S]
    fleet: FleetDetections | None
    reason: NDArray[np.uint8]  # an index into REASONS; 0 where there is no flag
    muted: Mask  # the point is no evidence of an incident: a setting or a label keeps it from flagging
