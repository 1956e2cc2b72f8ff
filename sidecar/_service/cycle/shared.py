"""What the loops of all KPIs share."""

import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from sidecar._config import KpiConfig
from sidecar._domain.detections import Detections
from sidecar._retraining.feed import ModelFeed
from sidecar._service.clock import Clock
from sidecar._service.cycle.background import TaskQueue
from sidecar._service.cycle.gaps import ScrapeWatches
from sidecar._service.cycle.gate import Gate
from sidecar._service.cycle.reader import Reader
from sidecar._service.cycle.rotation import Rotation
from sidecar._service.status import KpiStatus
from sidecar._sources.base import Source
from sidecar._state.folder import KpiState


@dataclass
class Shared:
    clock: Clock
    feed: ModelFeed
    on_published: Callable[[], None]
    on_saved: Callable[[KpiStatus, KpiState], None]  # is called on the writer's thread
    on_replayed: Callable[[KpiConfig, list[str], Detections], None]
    scrapes: ScrapeWatches | None = None
    cycles: Rotation = field(default_factory=lambda: Rotation(width=32, patience=0.01))
    queries: Gate = field(default_factory=lambda: Gate(width=8, patience=1))
    backfills: Gate = field(default_factory=lambda: Gate(width=2, patience=20))
    # Only one thread computes at a time, because each one competes with scrapes for the GIL.
    computing: Gate = field(default_factory=lambda: Gate(width=1, patience=0.2))
    interpreting: Gate = field(default_factory=lambda: Gate(width=1, patience=3))
    writer: TaskQueue = field(default_factory=lambda: TaskQueue("writer"))
    chores: TaskQueue = field(default_factory=lambda: TaskQueue("chores"))
    unreachable: threading.Event = field(default_factory=threading.Event)
    last_cycle: float | None = None
    moved_at: float = 0.0  # by the monotonic clock

    def note_progress(self) -> None:
        self.last_cycle, self.moved_at = self.clock(), time.monotonic()

    def reader(self, kpi: KpiConfig, source: Source, errors: Counter[str]) -> Reader:
        return Reader(kpi, source, self.clock, errors, self.unreachable, self.queries, self.scrapes)
