"""What an engine reports about a KPI's newest step."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from sidecar._domain.track import Span
from sidecar._kernels.compiled import I64, Mask
from sidecar._service.status import FleetStatus, SeriesTable


@dataclass(frozen=True, eq=False)
class Observation:
    """The flags in `series` and `fleets` are the engine's opinion. Arrays follow `series.keys`."""

    time: int
    series: SeriesTable
    fleets: Sequence[FleetStatus]
    labels: Sequence[Span]  # the labels that the engine scored with
    flagged_at: I64  # the last step at which the engine flagged each series, or 0
    cleared_at: I64  # the last step at which it scored the series and did not flag it, or 0
    # Series that the engine flagged and cleared again while it caught up, so that no scrape saw the flag.
    missed: Collection[str] = ()
    # Series that are absent for a harmless reason: they were retired or replaced, or are often absent.
    gone: Collection[str] = ()
    # Only a provisional engine sets this. It marks the series whose flag the earlier days support.
    supported: Mask | None = None

    @property
    def provisional(self) -> bool:
        return self.supported is not None
