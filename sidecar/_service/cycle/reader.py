"""Decides what to ask of the source for one KPI, and what to do when it fails."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Iterator
from itertools import compress

import numpy as np

from sidecar._config import KpiConfig
from sidecar._domain.runs import runs
from sidecar._domain.settings import DAY
from sidecar._formatting.text import printable
from sidecar._formatting.units import format_duration
from sidecar._kernels.compiled import Mask
from sidecar._service.clock import Clock
from sidecar._service.cycle import windows
from sidecar._service.cycle.gaps import Gap, ScrapeWatches, distorted
from sidecar._service.cycle.gate import Gate
from sidecar._sources.base import Batch, Source, SourceError, pieces
from sidecar._state.history import History

log = logging.getLogger(__name__)

# These errors concern the whole server, so asking for a shorter range would not help.
_WHOLE_SERVER = ("unreachable", "tls", "auth", "rate_limited")
_NARROWEST = 16  # points; a range this short that still fails is skipped
_FIRST_RETRY, _LAST_RETRY, _LONGEST_WAIT = 2.0, 60.0, 300.0
_MOST_NOTES = 100
_CELLS = 1_000_000  # points in a batch
_SHORT_CATCH_UP = 900  # seconds
_SCRAPES_RESUME = 60  # seconds after an outage in which a rate may still be empty


def short_catch_up(step: int) -> int:
    """The longest gap, in seconds, that counts as a short catch-up.

    An anomaly that ended longer ago than this, while the KPI was not scored, pages nobody.
    """
    return max(_SHORT_CATCH_UP, 3 * step)


class Reader:
    """Reads one KPI's points. `failure` holds the newest error until a range is read successfully.

    All readers share `unreachable`, so a server that is down is logged once and not once for each KPI.
    """

    def __init__(
        self,
        kpi: KpiConfig,
        source: Source,
        clock: Clock,
        errors: Counter[str],
        unreachable: threading.Event,
        gate: Gate,
        scrapes: ScrapeWatches | None,
    ) -> None:
        self._unreachable, self._gate, self._scrapes = unreachable, gate, scrapes
        self._kpi, self._source, self._clock, self.errors = kpi, source, clock, errors
        self.short = short_catch_up(kpi.step)  # a longer backlog is a backfill
        self.first = False  # whether this backfill is the KPI's first
        self.restarted = False
        self.resumed_at: int | None = None  # where this backfill began
        self.probe_failure: SourceError | None = None
        self.failure: SourceError | None = None
        self.succeeded_at: float | None = None
        self.retry_at = 0.0  # by the monotonic clock
        self._failures = 0
        self._window: int | None = None  # while a range keeps failing, the most points to ask for
        self._stride = _NARROWEST
        self._width = 1  # the number of series at the last probe
        self._doubt_until = 0.0
        self._noted: set[str] = set()

    def due(self) -> int:
        """The newest step that may be read."""
        return int((self._clock() - self._kpi.delay) // self._kpi.step) * self._kpi.step

    def probe(self) -> None:
        """Query only the newest step, to learn whether the server answers and what its clock says."""
        try:
            self._width = len(self._newest(self._kpi.query).keys)
        except SourceError as error:
            self.probe_failure = error
            raise
        self._answered()

    def oldest(self, start: int, end: int) -> int:
        found = self._source.oldest(self._kpi, start, end)
        return end if found is None else min(end, max(start, found))

    def still_scraped(self) -> list[str]:
        return self._newest(windows.still_scraped(self._kpi.query)).keys

    def again(self, start: int, end: int, width: int) -> Iterator[Batch]:
        """Read a range without checking for scrape gaps. `width` is the expected number of series."""
        longest = max(1, min(10_000, _CELLS // max(1, width, self._width)))
        batches = pieces(self._source, self._kpi, start, end, _CELLS, longest)
        while start <= end:
            with self._gate.turn():
                batch = next(batches)
            start += batch.values.shape[1] * self._kpi.step
            yield batch

    def batches(self, start: int, end: int, width: int) -> Iterator[Batch]:
        """Yield the steps that can be trusted. An empty batch means that the steps before it stay unknown."""
        step = self._kpi.step
        while start <= min(end, self.due()):
            try:
                for batch in self._up_to_now(start, end, width):
                    start, known = start + batch.values.shape[1] * step, self._trusted(batch, end)
                    for first, stop in np.transpose(runs(known)).tolist():
                        yield Batch(batch.keys, batch.values[:, first:stop], start=batch.start + first * step)
                    if not known[-1]:
                        yield _skip_to(start)
            except SourceError as error:
                # If there was an earlier failure, a probe has succeeded since, so the fault lies in this
                # range.
                resume = self.failure and self._way_around(error, start, end)
                if not resume:
                    raise
                self.failed(error)
                yield _skip_to(start := resume)
                self.probe()

    def doubt_after_outage(self) -> None:
        """Treat empty steps just after an outage as unknown. This covers servers that have no `up` metric."""
        if (self.failure or self.restarted) and self._kpi.missing != "ignore":
            self._doubt_until = self._clock() + _SCRAPES_RESUME

    def caught_up(self) -> None:
        self.failure, self.resumed_at, self.first, self.restarted = None, None, False, False

    def _newest(self, query: str) -> Batch:
        with self._gate.turn():
            return self._source.fetch(self._kpi.model_copy(update={"query": query}), due := self.due(), due)

    def _trusted(self, batch: Batch, due: int) -> Mask:
        times = batch.start + self._kpi.step * np.arange(batch.values.shape[1])
        empty = np.asarray(np.isnan(batch.values).all(axis=0))
        gaps: list[Gap] = []
        if self._scrapes and batch.start == self.resumed_at and not self.first:
            gaps += self._scrapes.around(self._kpi, batch.start)
        if self._scrapes and times[-1] >= self.due() - self.short:
            gaps += self._scrapes.recent(self._kpi, due, scored_before=not self.first)
        return ~((empty & (times <= self._doubt_until)) | distorted(gaps, self._kpi.query, times, empty))

    def _up_to_now(self, start: int, end: int, width: int) -> Iterator[Batch]:
        """Yield points from `start` to `end`, except steps that are not due by the server's clock."""
        step = self._kpi.step
        last = end if self._window is None else min(end, start + (self._window - 1) * step)
        for batch in self.again(start, last, width):
            self._answered()
            self._recovered(batch)
            length = (self.due() - batch.start) // step + 1
            if length < batch.values.shape[1]:
                if length > 0:
                    yield Batch(batch.keys, batch.values[:, :length], start=batch.start)
                return
            yield batch
        self._window = None if self._window is None or last == end else 4 * self._window

    def _way_around(self, error: SourceError, start: int, end: int) -> int | None:
        """Where to resume after a range failed although the newest step can be read, or None to wait.

        Without this, one bad step, such as a clash of label sets, or an unreachable store of old blocks,
        would stop the KPI for good.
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
        self.errors[error.reason] += 1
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


def stored_batches(history: History, start: int, end: int) -> Iterator[Batch]:
    """Yield the known steps of a history. Each batch has only the series that existed at that time."""
    lives = list(history.series().values())
    keys, (first, last) = (
        [each.key for each in lives],
        np.array([[each.first for each in lives], [each.last for each in lives]]),
    )
    for day in range(start, end + 1, stride := max(1, 2 * DAY // history.step) * history.step):
        until = min(end, day + stride - history.step)
        living = list(compress(keys, ((first <= until) & (last >= day)).tolist()))
        for slab in history.slabs(living, day, until, _CELLS):
            yield Batch(living, slab.values, start=slab.start)


def _skip_to(time: int) -> Batch:
    return Batch([], np.zeros((0, 0), np.float32), start=time)
