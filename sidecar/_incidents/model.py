"""An incident and its series. Times are Unix seconds. Do not rename the fields: they are stored."""

from dataclasses import dataclass, field
from typing import TypeVar

from sidecar._kernels.compiled import F64

DEFAULT_SEVERITY = "warning"

_Evidence = TypeVar("_Evidence", float, F64)


@dataclass(frozen=True)
class Member:
    """A series that took part in an incident.

    `value`, `expected` and `reason` describe the point at `peak_time`. That is the point that raised the
    series' flag or, if it was never `flagged`, the point at which it joined.
    """

    kpi: str
    key: str
    start: int
    end: int
    peak_time: int
    flagged: bool
    value: float | None
    expected: float | None
    reason: str


@dataclass(frozen=True)
class Incident:
    start: int
    end: int
    firing: bool
    evidence: float  # The peak evidence. In a group without verdicts, 1 starts an incident.
    members: tuple[Member, ...]  # in the order that they moved
    id: str = ""
    group: str = ""
    labels: dict[str, str] = field(default_factory=dict)
    severity: str = DEFAULT_SEVERITY
    shadow: bool = False  # its KPIs are in shadow mode, so it is listed and never exported
    paged: bool = True  # False while the incident is held back, because a service that it calls has paged.
    explained_by: str = ""  # the id of that incident
    routes: tuple[dict[str, str], ...] = ()  # for each alert that it has raised, the labels beyond `labels`

    @property
    def peak(self) -> float:
        return score_of(max(1.0, self.evidence))


def score_of(evidence: _Evidence) -> _Evidence:
    """Map evidence to a score from 0 to 1. An incident begins at 0.5."""
    return evidence / (1 + evidence)


def severity_order(severity: str) -> tuple[int, str]:
    """A sort key for severities.

    An unknown name, such as error or page, ranks between warning and critical.
    """
    return {"none": 0, "info": 1, "warning": 2, "critical": 4}.get(severity.lower(), 3), severity
