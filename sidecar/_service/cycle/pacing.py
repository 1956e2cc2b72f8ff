"""Starts a KPI's cycle whenever a step is due."""

import time
from collections.abc import Callable

from sidecar._config import KpiConfig

PAUSE = 10.0  # seconds between tries while the clock is behind, or after an internal error


class Retired(Exception):
    """A reload or a shutdown has ended this loop."""


class Pacer:
    """Starts one cycle at a time. `running_since` and `paused_until` are on the monotonic clock.

    `start` hands a cycle to another thread, and that cycle calls `note_end` when it is over.
    """

    def __init__(self, kpi: KpiConfig, start: Callable[[], None]) -> None:
        self.done: int | None = None  # the step of the last successful cycle
        self.running_since: float | None = None
        self.paused_until = 0.0
        self.retired = False
        self._kpi, self._start = kpi, start

    def start_if_due(self, now: float) -> None:
        if self.done is not None and 0 <= now - self._kpi.delay - self.done < self._kpi.step:
            return
        if not (self.retired or self.running_since or time.monotonic() < self.paused_until):
            self.running_since = time.monotonic()
            try:
                self._start()
            except RuntimeError:
                self.running_since = None
                raise

    def retry_at(self, moment: float) -> None:
        self.done, self.paused_until = None, moment

    def stop_if_retired(self) -> None:
        if self.retired:
            raise Retired

    def note_end(self) -> None:
        self.running_since = None
