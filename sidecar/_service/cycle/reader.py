"""Decides what to ask of the source for one KPI, and what to do when it fails."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Iterator

from sidecar._config import KpiConfig
from sidecar._config.values import format_duration
from sidecar._service.clock import Clock
from sidecar._sources.base import Batch, Source, SourceError, pieces
from sidecar._text import printable

log = logging.getLogger(__name__)

# These say nothing about the range that was asked for.
_WHOLE_SERVER = ("unreachable", "tls", "auth", "rate_limited")
_NARROWEST = 16  # points; a range this short that still fails is given up
_FIRST_RETRY, _LAST_RETRY, _LONGEST_WAIT = 2.0, 60.0, 300.0
_MOST_NOTES = 100


class Reader:
    """`failure` is the newest error, until a range is read again.

    All readers share `unreachable`, so that a server that is down is logged once and not for each KPI.
    """

    def __init__(
        self, kpi: KpiConfig, source: Source, clock: Clock, errors: Counter[str], unreachable: threading.Event
    ) -> None:
        self._unreachable = unreachable
        self._kpi, self._source, self._clock, self._errors = kpi, source, clock, errors
        self.failure: SourceError | None = None
        self.succeeded_at: float | None = None
        self.retry_at = 0.0  # by the monotonic clock
        self._failures = 0
        self._window: int | None = None  # the most points to ask for, while a range is failing
        self._stride = _NARROWEST
        self._noted: set[str] = set()

    def due(self) -> int:
        """The newest step that may be read."""
        return int((self._clock() - self._kpi.delay) // self._kpi.step) * self._kpi.step

    def probe(self) -> None:
        """The cheapest query. It shows whether the server answers, and what its clock says."""
        due = self.due()
        self._source.fetch(self._kpi, due, due)
        self._answered()

    def oldest(self, start: int, end: int) -> int:
        found = self._source.oldest(self._kpi, start, end)
        return end if found is None else min(end, max(start, found))

    def batches(self, start: int, end: int) -> Iterator[Batch]:
        """The points from `start` on, up to `end` or less. None is from the server's future."""
        step = self._kpi.step
        last = end if self._window is None else min(end, start + (self._window - 1) * step)
        for batch in pieces(self._source, self._kpi, start, last):
            self._answered()
            self._recovered(batch)
            length = (self.due() - batch.start) // step + 1
            if length < batch.values.shape[1]:
                if length > 0:
                    yield Batch(batch.keys, batch.values[:, :length], start=batch.start)
                return
            yield batch
        self._window = None if self._window is None or last == end else 4 * self._window

    def way_around(self, error: SourceError, start: int, end: int) -> int | None:
        """Where to go on after a range failed although the newest step can be read, or None to wait.

        One bad step, such as a clash of label sets, or a store of old blocks that is down, would
        otherwise stop the KPI for good.
        """
        if error.reason in _WHOLE_SERVER or start >= end:
            return None
        step = self._kpi.step
        points = self._window or (end - start) // step + 1
        if points > _NARROWEST:
            self._window = max(_NARROWEST, points // 8)
            return start
        resume = min(end, start + self._stride * step)
        log.warning("%s: skipping %s that cannot be read", self._kpi.name, format_duration(resume - start))
        self._stride *= 2
        return resume

    def failed(self, error: SourceError) -> None:
        self._clock.compare(self._source.clock_offset())
        self._errors[error.reason] += 1
        cause = str(error).removeprefix(f"KPI {self._kpi.name}: ")
        if error.reason == "unreachable":
            if not self._unreachable.is_set():
                self._unreachable.set()
                log.warning("Prometheus at %s", cause)
        elif self.failure is None or self.failure.reason != error.reason:
            log.warning("%s: %s", self._kpi.name, cause)
        self.failure, self._failures = error, self._failures + 1
        wait = min(self._kpi.step, _LAST_RETRY)
        if error.retryable:
            wait = min(wait, _FIRST_RETRY * 2 ** min(self._failures - 1, 10))
        self.retry_at = time.monotonic() + max(wait, min(error.retry_after or 0, _LONGEST_WAIT))

    def _answered(self) -> None:
        self._clock.compare(self._source.clock_offset())
        self.succeeded_at = self._clock()
        if self._unreachable.is_set():
            self._unreachable.clear()
            log.info("Prometheus can be reached again")

    def _recovered(self, batch: Batch) -> None:
        if self.failure and self.failure.reason != "unreachable":
            log.info("%s: its query works again", self._kpi.name)
        self.failure, self._failures, self._stride = None, 0, _NARROWEST
        for note in batch.notes:
            if note not in self._noted and len(self._noted) < _MOST_NOTES:
                self._noted.add(note)
                log.info("%s: %s", self._kpi.name, printable(note, 400))
