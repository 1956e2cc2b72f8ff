"""The interface of a source of points, its errors, and the reading of a long range in batches."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, Protocol

from sidecar._config import KpiConfig
from sidecar._domain.errors import SidecarError
from sidecar._kernels.compiled import F32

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
_PERMANENT: tuple[Reason, ...] = ("bad_query", "too_large", "native_histograms")

_FIRST_BATCH = 100  # points, before the number of series is known
_GROWTH = 4
_ASSUMED_SERIES = 500


class SourceError(SidecarError):
    """A query failed. Its points are unknown: callers must not treat them as zero or as missing."""

    def __init__(self, reason: Reason, message: str, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.reason = reason
        self.retry_after = retry_after

    @property
    def retryable(self) -> bool:
        """Whether the same request may succeed later with no change to the KPI."""
        return self.reason not in _PERMANENT


@dataclass(frozen=True, eq=False)
class Batch:
    """`values[s, i]` is the point of `keys[s]` at `start + i * step`, and NaN if it is absent."""

    keys: list[str]
    values: F32
    notes: tuple[str, ...] = ()  # remarks from the server that do not mean that data is missing
    start: int = 0


class Source(Protocol):
    def fetch(self, kpi: KpiConfig, start: int, end: int) -> Batch:
        """Returns every point from `start` to `end`, which are multiples of the step. Raises SourceError."""

    def oldest(self, kpi: KpiConfig, start: int, end: int) -> int | None:
        """Where to start reading: a multiple of the step with no data before it. None if there is no data."""

    def clock_offset(self) -> float | None:
        """The server's clock minus ours, in seconds, if it is known."""

    def close(self) -> None: ...


def pieces(
    source: Source, kpi: KpiConfig, start: int, end: int, cells: int = 1_000_000, longest: int = 10_000
) -> Iterator[Batch]:
    """Reads a long range in order, in batches of about `cells` values and at most `longest` points.

    Batches grow gradually, because a stretch with few series may be followed by one with many.
    """
    points = min(_FIRST_BATCH, longest, cells)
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
        # An empty batch does not tell how many series the next one will have.
        expected = len(batch.keys) or min(kpi.max_series, _ASSUMED_SERIES)
        points = max(1, min(points * _GROWTH, longest, cells // expected))
