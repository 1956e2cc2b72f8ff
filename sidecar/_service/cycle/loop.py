"""The cycle of one KPI: read what is due, score it, post the verdicts."""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from sidecar._compiled import Mask
from sidecar._config import KpiConfig
from sidecar._config.values import format_duration
from sidecar._service.clock import Clock
from sidecar._service.cycle.board import Board
from sidecar._service.cycle.gaps import Gap, ScrapeWatches, distorted
from sidecar._service.cycle.gate import Gate
from sidecar._service.cycle.journal import note_cycle
from sidecar._service.cycle.reader import Reader
from sidecar._service.cycle.scorer import Scorer, ScoringInputs
from sidecar._service.feed import ModelFeed
from sidecar._service.status import KpiStatus, Reason
from sidecar._settings import DAY, HISTORY
from sidecar._sources.base import Batch, Source, SourceError
from sidecar._state.folder import KpiState
from sidecar._text import printable

log = logging.getLogger(__name__)

_SHORT_CATCH_UP = 900  # seconds; an incident that began longer ago and is over pages nobody
_LONG_OUTAGE = 120  # seconds without an answer after which Prometheus may have missed scrapes too
_WORTH_WAITING = 600  # seconds that the clock may go back before the history is rewound to it
_PAUSE = 10.0  # seconds between tries while the clock is behind, or after an internal error
_PROGRESS_EVERY = 10.0
_FAILURES: dict[str, Reason] = {"native_histograms": "native_histograms", "too_large": "too_many_series"}


@dataclass
class Shared:
    """What all KPIs use."""

    clock: Clock
    coach: ModelFeed
    cycles: Gate = field(default_factory=lambda: Gate(width=8, patience=1))
    backfills: Gate = field(default_factory=lambda: Gate(width=2, patience=10))
    replays: Gate = field(default_factory=lambda: Gate(width=2, patience=5))
    # A scrape competes for the interpreter with every thread that computes.
    computing: Gate = field(default_factory=lambda: Gate(width=1, patience=0.2))
    unreachable: threading.Event = field(default_factory=threading.Event)
    scrapes: ScrapeWatches | None = None
    last_cycle: float | None = None


@dataclass
class _Seat:
    """What outlives a worker when a reload changes the KPI's settings but not its history."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    scorer: Scorer | None = None
    errors: Counter[str] = field(default_factory=Counter)


class _Retired(Exception):
    """A reload or a shutdown has ended this worker."""


class KpiLoop:
    """Each cycle runs on a thread of its own, which holds no lock while it waits for Prometheus."""

    def __init__(
        self,
        kpi: KpiConfig,
        state: KpiState,
        source: Source,
        shared: Shared,
        earlier: "KpiLoop | None" = None,
    ) -> None:
        self.kpi, self.state, self.source, self._shared = kpi, state, source, shared
        earlier = earlier if earlier and earlier.state is state else None
        self._seat: _Seat = earlier._seat if earlier else _Seat()
        self.board: Board = Board(kpi, earlier.board.posting if earlier else None)
        self._reader = Reader(kpi, source, shared.clock, self._seat.errors, shared.unreachable)
        self._scrapes = shared.scrapes
        self._noted: KpiStatus = earlier._noted if earlier else KpiStatus(kpi)  # as last logged
        self._thread: threading.Thread | None = None
        self._retired = False
        self._done: int | None = None  # the step that was due when a cycle last ended well
        self._paused_until = 0.0
        self._doubt_until = 0.0
        self._backfill_from: int | None = None
        self._first_backfill = False
        self._logged_at = 0.0

    @property
    def write_error(self) -> str:
        scorer = self._seat.scorer
        return scorer.write_error if scorer else ""

    def start_if_due(self) -> None:
        waiting = time.monotonic() < max(self._paused_until, self._reader.retry_at)
        if (
            waiting
            or self._retired
            or self._reader.due() == self._done
            or (self._thread and self._thread.is_alive())
        ):
            return
        self._thread = threading.Thread(target=self.cycle, name=f"kpi {self.kpi.name}", daemon=True)
        self._thread.start()

    def cycle(self) -> None:
        """Never raises: a fault becomes the KPI's stated reason."""
        try:
            self._cycle()
        except _Retired:
            return
        except SourceError as error:
            self._failed(error)
        except Exception as error:
            if not self._retired:
                self._broke(error)
        self._shared.last_cycle = self._shared.clock()

    def retire(self) -> None:
        self._retired = True

    def save(self, timeout: float) -> None:
        """For a shutdown. Without it nothing is lost, but the restart replays more."""
        if self._seat.scorer and self._seat.lock.acquire(timeout=max(0.01, timeout)):
            try:
                if self._seat.scorer:
                    self._seat.scorer.save()
            finally:
                self._seat.lock.release()

    def _cycle(self) -> None:
        restarted = self._seat.scorer is None  # perhaps together with Prometheus
        scorer = self._scorer()
        began, reader = time.monotonic(), self._reader
        if reader.failure or not 0 <= self._backlog(scorer) <= self._short:
            with self._shared.cycles.turn():
                reader.probe()
        if -self._backlog(scorer) > max(_WORTH_WAITING, self.kpi.step):
            scorer = self._rewound(scorer)
        if self._backlog(scorer) < 0:
            self._done, self._paused_until = None, time.monotonic() + min(self.kpi.step, _PAUSE)
            self.board.amend(
                reason="clock_behind", detail="Waiting: the clock went back, or `delay` was raised."
            )
            return
        if (
            (reader.failure or restarted)
            and self.kpi.missing != "ignore"
            and _LONG_OUTAGE + self.kpi.step < self._backlog(scorer) < math.inf
        ):
            self._doubt_until = self._shared.clock() + 60  # a rate needs a few scrapes
        while self._backlog(scorer) > self._short:
            self._backfill(scorer)
            began = time.monotonic()
        due = reader.due()
        self._read(scorer, due, self._shared.cycles)
        self._finish(scorer, due, time.monotonic() - began)

    @property
    def _short(self) -> int:
        return max(_SHORT_CATCH_UP, 3 * self.kpi.step)

    def _backlog(self, scorer: Scorer) -> float:
        """Seconds of points that are due. Negative if the clock has gone back."""
        return math.inf if scorer.next_time is None else self._reader.due() + self.kpi.step - scorer.next_time

    def _scorer(self) -> Scorer:
        scorer = self._seat.scorer
        if scorer is not None and scorer.kpi == self.kpi:
            return scorer
        self.board.amend(reason="backfilling", detail="Replaying its stored history.")
        with self._shared.replays.turn(), self._seated():
            scorer, self._seat.scorer = self._seat.scorer, None
            if scorer is None:
                scorer = Scorer(self.kpi, self.state, self._guide)
                scorer.load(self.state.load_snapshot())
            else:
                scorer = scorer.successor(self.kpi, self._guide)
            self._seat.scorer = scorer
        if scorer.newest is not None:
            self.board.post(scorer, reason="backfilling", detail="Catching up.")
        return scorer

    def _rewound(self, scorer: Scorer) -> Scorer:
        """After a long way back, waiting for the clock to catch up would be a stall."""
        behind = -self._backlog(scorer)
        log.warning(
            "%s: the clock went back by %s; scoring goes on from there",
            self.kpi.name,
            format_duration(behind),
        )
        self.board.amend(reason="clock_behind", detail="The clock went back: replaying the history up to it.")
        with self._shared.replays.turn(), self._seated():
            self._seat.scorer = None
            scorer = Scorer(self.kpi, self.state, self._guide)
            scorer.load(None, until=self._reader.due() - self.kpi.step)
            self._seat.scorer = scorer
        return scorer

    def _backfill(self, scorer: Scorer) -> None:
        due = self._reader.due()
        if self._reader.failure is None:
            self.board.amend(reason="backfilling", detail="")
        if self._backlog(scorer) > DAY and (self._backfill_from is None or scorer.next_time is None):
            self._first_backfill = self._first_backfill or scorer.next_time is None
            earliest = max(scorer.next_time or 0, due - HISTORY // self.kpi.step * self.kpi.step)
            with self._shared.backfills.turn():
                start = self._reader.oldest(earliest, due)
            with self._seated():
                scorer.skip_to(start)
        if self._backfill_from is None:
            self._backfill_from, self._logged_at = scorer.next_time, time.monotonic()
            if (backlog := self._backlog(scorer)) > self._short:
                log.info("%s: reading %s of history", self.kpi.name, format_duration(backlog))
        self._read(scorer, due, self._shared.backfills)

    def _read(self, scorer: Scorer, due: int, gate: Gate) -> None:
        while scorer.next_time is not None and scorer.next_time <= min(due, self._reader.due()):
            try:
                self._take_batches(scorer, scorer.next_time, due, gate)
            except SourceError as error:
                # An earlier failure means that a probe has worked since.
                resume = self._reader.failure and self._reader.way_around(error, scorer.next_time, due)
                if not resume:
                    raise
                self._failed(error)
                with self._seated():
                    scorer.skip_to(resume)
                with gate.turn():
                    self._reader.probe()

    def _take_batches(self, scorer: Scorer, start: int, due: int, gate: Gate) -> None:
        hold_from = math.inf if self._first_backfill else due - self._short
        batches = self._reader.batches(start, due)
        while True:
            with gate.turn():
                if self._retired:
                    raise _Retired
                if (batch := next(batches, None)) is None:
                    return
                known = self._trusted(batch, due)
                with self._seated():
                    scorer.take(batch, due, known, hold_from)
            if self._backfill_from is not None:
                self._show_progress(
                    batch.start + batch.values.shape[1] * self.kpi.step - self._backfill_from,
                    due - self._backfill_from,
                )

    def _trusted(self, batch: Batch, due: int) -> Mask:
        """A server without `up` shows no gaps: then only empty steps just after an outage are doubted."""
        times = batch.start + self.kpi.step * np.arange(batch.values.shape[1])
        empty = np.count_nonzero(~np.isnan(batch.values), axis=0) == 0
        doubted = empty & (times <= self._doubt_until)
        gaps: list[Gap] = []
        if self._scrapes and batch.start == self._backfill_from and not self._first_backfill:
            gaps += self._scrapes.around(self.kpi, batch.start)
        if self._scrapes and times[-1] >= self._reader.due() - self._short:
            gaps += self._scrapes.recent(self.kpi, due, scored_before=not self._first_backfill)
        return ~(doubted | distorted(gaps, self.kpi.query, times, empty))

    def _show_progress(self, done: int, total: int) -> None:
        progress = min(1.0, max(0, done) / max(1, total + self.kpi.step))
        self.board.amend(reason="backfilling", detail="", progress=progress, **self._queries())
        self._shared.last_cycle = self._shared.clock()
        if time.monotonic() - self._logged_at >= _PROGRESS_EVERY:
            self._logged_at = time.monotonic()
            log.info("%s: %.0f%% of its history is read", self.kpi.name, 100 * progress)

    def _finish(self, scorer: Scorer, due: int, duration: float) -> None:
        coach = self._shared.coach
        with self._seated():
            if self._backfill_from is not None:
                scorer.save(only_if_due=True)  # before it is called ready, so that a restart is quick
            self.board.post(scorer, duration, progress=1.0, cycle_duration=duration, **self._queries())
            status = self.board.posting.status
            note_cycle(self._noted, status)
            self._noted = status
            self._done, self._backfill_from, self._first_backfill = due, None, False
            self._reader.failure = None
            coach.report(status, self.state)
            scorer.save(only_if_due=True)

    def _failed(self, error: SourceError) -> None:
        if not self._retired:
            self._reader.failed(error)
            self._done = None
            self.board.amend(
                reason=_FAILURES.get(error.reason, "query_failed"), detail=str(error), **self._queries()
            )

    def _broke(self, error: Exception) -> None:
        """The engine may be half advanced, so the next cycle builds it again from the history."""
        detail = printable(f"{type(error).__name__}: {error}", 400)
        if detail != self.board.posting.status.detail:
            log.exception("%s: the cycle failed, and will be tried again", self.kpi.name)
        with self._seat.lock:
            self._seat.scorer = None
        self._done, self._paused_until = None, time.monotonic() + _PAUSE
        self.board.amend(reason="internal_error", detail=detail)

    def _queries(self) -> dict[str, object]:
        succeeded_at = self._reader.succeeded_at or self.board.posting.status.last_query_success
        return {"last_query_success": succeeded_at, "query_errors": dict(self._seat.errors)}

    def _guide(self, keys: list[str]) -> ScoringInputs:
        return self._shared.coach.guide(self.kpi.name, self.state, keys)

    @contextmanager
    def _seated(self) -> Iterator[None]:
        with self._shared.computing.turn(), self._seat.lock:
            if self._retired:
                raise _Retired
            yield
