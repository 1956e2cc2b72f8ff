"""What every source of points provides, and how it fails."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, Protocol

from sidecar._compiled import F32
from sidecar._config import KpiConfig
from sidecar._errors import SidecarError

Reason = Literal[
    "unreachable",
    "timeout",
    "tls",
    "auth",
    "rate_limited",
    "server_error",
    "bad_reply",
    "partial_data",
    "bad_query",
    "too_large",
    "native_histograms",
]
_LASTING: tuple[Reason, ...] = ("bad_query", "too_large", "native_histograms")

_FIRST_PIECE = 100  # points, before the number of series is known
_GROWTH = 4
_UNKNOWN_WIDTH = 500  # series


class SourceError(SidecarError):
    """A query that failed. It says nothing about the points, which are neither zero nor missing."""

    def __init__(self, reason: Reason, message: str, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.reason = reason
        self.retry_after = retry_after

    @property
    def retryable(self) -> bool:
        """Whether the same request may succeed later with no change to the KPI."""
        return self.reason not in _LASTING


@dataclass(frozen=True, eq=False)
class Batch:
    """`values[s, i]` is the point of `keys[s]` at `start + i * step`, and NaN if it is absent."""

    keys: list[str]
    values: F32
    notes: tuple[str, ...] = ()  # remarks that leave the points whole
    start: int = 0


class Source(Protocol):
    def fetch(self, kpi: KpiConfig, start: int, end: int) -> Batch:
        """Every point from `start` to `end`, which are multiples of the step, or a SourceError."""

    def oldest(self, kpi: KpiConfig, start: int, end: int) -> int | None:
        """A multiple of the step that has no data before it, or None if there is no data at all."""

    def clock_offset(self) -> float | None:
        """The server's clock less ours, in seconds, if it is known."""

    def close(self) -> None: ...


def pieces(
    source: Source, kpi: KpiConfig, start: int, end: int, cells: int = 1_000_000, longest: int = 10_000
) -> Iterator[Batch]:
    """A long range in order, in batches of about `cells` values and at most `longest` points.

    Pieces grow gradually, because a stretch with few series may be followed by one with many.
    """
    points = min(_FIRST_PIECE, longest, cells)
    while start <= end:
        last = min(end, start + (points - 1) * kpi.step)
        try:
            batch = source.fetch(kpi, start, last)
        except SourceError as error:
            if error.reason != "too_large" or last == start:
                raise
            points = max(1, (last - start) // kpi.step // _GROWTH)
            continue
        yield replace(batch, start=start)
        start = last + kpi.step
        # An empty piece says nothing of how wide the next one is.
        expected = len(batch.keys) or min(kpi.max_series, _UNKNOWN_WIDTH)
        points = max(1, min(points * _GROWTH, longest, cells // expected))
