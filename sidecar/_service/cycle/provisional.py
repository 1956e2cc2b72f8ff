"""Scores from the newest hours, while a KPI's weeks of history are still being read or replayed."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np

from sidecar._config import KpiConfig
from sidecar._domain.detections import Detections
from sidecar._domain.settings import HOUR
from sidecar._kernels.compiled import F32, Mask, interpret_while_compiling, is_compiling
from sidecar._runtime.threads import run_in_background
from sidecar._service.cycle.earlier_days import AROUND, EarlierDays
from sidecar._service.cycle.pacing import PAUSE, Pacer, Retired
from sidecar._service.cycle.publisher import Publisher
from sidecar._service.cycle.reader import stored_batches
from sidecar._service.cycle.scorer import Scorer
from sidecar._service.cycle.shared import Shared
from sidecar._service.flags.observation import Observation
from sidecar._sources.base import Batch, Source, SourceError
from sidecar._sources.series import series_key
from sidecar._state.blocks import lay, rows_in
from sidecar._state.folder import KpiState

log = logging.getLogger(__name__)

_QUIET = 0.25  # Unless the earlier days support a point, its score is capped at this share of the threshold.
_FEW_POINTS = 2000  # Up to this many points, scoring in plain Python is quicker than waiting for the compiler
_DAYS_WAIT = 3.0  # seconds for which a cycle waits for the earlier days, before it goes on without them


def newest_hours(step: int) -> int:
    """How many seconds of history to score from: quick to read, but enough for a score."""
    return min(max(2 * HOUR // step, 90), 180) * step


class ProvisionalLoop:
    """Scores with a temporary engine, which is discarded once the full engine has caught up.

    A few hours of history cannot tell an incident from a nightly job, or a long outage from the usual level.
    So each point is also compared with the same time on the last seven days. The point may raise a flag only
    if it is unlike all of them, and counts as normal only if it is like most. Otherwise its flag is unknown.
    """

    def __init__(
        self,
        kpi: KpiConfig,
        state: KpiState,
        source: Source,
        shared: Shared,
        publisher: Publisher,
        save: Callable[[], None],
    ) -> None:
        self.answered = threading.Event()  # set after the first scores, or after a failure
        self.pacer = Pacer(kpi, lambda: run_in_background(self.cycle))
        self._kpi, self._state, self._shared, self._publisher, self._save = (
            kpi,
            state,
            shared,
            publisher,
            save,
        )
        self._reader = shared.reader(kpi, source, Counter())
        self._scorer: Scorer | None = None
        self._days: EarlierDays | None = None
        self._reading_days: threading.Thread | None = None

    def cycle(self) -> None:
        """Run one cycle. This never raises: after a failure, the cycle is tried again later."""
        try:
            with ExitStack() as turn:
                # While the kernels compile, KPIs take turns, so that the first KPI is not slowed down by the
                # others.
                if is_compiling():
                    turn.enter_context(self._shared.interpreting.turn())
                if not is_compiling():
                    turn.close()
                self._cycle()
        except Retired:
            pass
        except SourceError as error:
            self._reader.failed(error)
            self._publisher.provisional_failure = str(error)
            self.pacer.retry_at(self._reader.retry_at)
        except Exception:
            log.exception("%s: scoring from the newest hours failed, and will be tried again", self._kpi.name)
            self._scorer = None
            self.pacer.retry_at(time.monotonic() + PAUSE)
        finally:
            self._shared.note_progress()
            self.answered.set()
            self.pacer.note_end()

    def retire(self) -> None:
        self.pacer.retired, self._scorer = True, None

    def _cycle(self) -> None:
        kpi, reader, began = self._kpi, self._reader, time.monotonic()
        scorer = self._scorer
        if scorer is None or reader.failure:
            reader.probe()
        due, hours = reader.due(), newest_hours(kpi.step)
        if scorer is None or not due - hours <= (scorer.next_time or 0) <= due + kpi.step:
            scorer = self._scorer = Scorer(kpi, self._state, self._shared.feed, provisional=True)
            scorer.next_time, reader.first = due - hours, True
        scored_from, newest = due - kpi.min_duration - reader.short, None
        for fetched in self._batches(scorer, due):
            for batch in scorer.cut(fetched, scored_from, due):
                newest = self._score(scorer, batch, batch.start >= scored_from, due) or newest
        reader.caught_up()
        if (seen := scorer.observation(frozenset())) and newest:
            if not self.answered.is_set():  # the first scores do not wait for the earlier days
                self._post(scorer, self._checked(seen), began)
                self.answered.set()
            self._read_days_if_due(seen.series.keys, seen.time)
            self._post(scorer, seen := self._checked(seen), began)
            self._record_alerts(seen, newest)
        self.pacer.done = due
        self._shared.writer.submit(self._save)

    def _batches(self, scorer: Scorer, due: int) -> Iterator[Batch]:
        """Yield the steps up to `due`, from the stored history where it has them and otherwise by query."""
        history, start = self._state.history, scorer.next_time or due
        if scorer.newest is None and (stored := min(history.settled or 0, due)) >= start:
            scorer.replay_until = stored
            yield from stored_batches(history, start, stored)
            scorer.next_time, scorer.replay_until = stored + self._kpi.step, None
        yield from self._reader.batches(scorer.next_time or due, due, len(scorer.slots.keys))

    def _score(self, scorer: Scorer, batch: Batch, scored: bool, due: int) -> Detections | None:
        scorer.look_for_retired(batch, due, self._reader.still_scraped)
        with self._shared.computing.turn():
            self.pacer.stop_if_retired()
            batch = scorer.admit(batch)
            if scorer.replay_until is None:
                self._state.history.stage(batch.start, batch.keys, batch.values, ahead=True)
            points = len(scorer.slots.keys) * newest_hours(self._kpi.step) // self._kpi.step
            with interpret_while_compiling(points <= _FEW_POINTS):
                detections = scorer.score(batch, scored)
            if scored:
                scorer.accept(detections)
        return detections if scored else None

    def _post(self, scorer: Scorer, seen: Observation, began: float) -> None:
        self.pacer.stop_if_retired()
        self._publisher.post(scorer, seen, time.monotonic() - began)
        self._shared.on_published()

    def _checked(self, seen: Observation) -> Observation:
        """The observation, trusting only what the earlier days, `bounds` or `missing` support."""
        table, settings = seen.series, self._kpi.settings()
        least = -np.inf if settings.lower_bound is None else settings.lower_bound
        most = np.inf if settings.upper_bound is None else settings.upper_bound
        forced = (table.value < least) | (table.value > most)
        forced |= np.isnan(table.value) & (self._kpi.missing == "alert")
        unlike, usual = self._compared(seen)
        supported = forced | unlike
        raised = table.flag & (supported | self._is_open(table.keys))
        normal = usual & ~raised & np.isfinite(table.score)
        quiet = np.minimum(table.score, table.threshold * np.float32(_QUIET))
        doubted = ~(supported | raised)
        groups = {
            series_key(fleet.labels)
            for fleet in seen.fleets
            if any(supported[table.row(key)] for key, _ in fleet.drivers)
        }
        return replace(
            seen,
            series=replace(
                table,
                flag=raised,
                known=normal,
                score=np.where(doubted, quiet, table.score),
                muted=table.muted | doubted,
            ),
            fleets=[
                replace(each, flag=series_key(each.labels) in groups, known=False) for each in seen.fleets
            ],
            cleared_at=np.where(normal, seen.time, 0),
            supported=supported,
        )

    def _is_open(self, keys: list[str]) -> Mask:
        open_keys = self._publisher.open_keys
        return np.fromiter((key in open_keys for key in keys), bool, len(keys))

    def _compared(self, seen: Observation) -> tuple[Mask, Mask]:
        table, days = seen.series, self._days
        if days is None or not days.covers(seen.time):
            return np.zeros(len(table), bool), np.zeros(len(table), bool)
        today = self._state.history.read(table.keys, seen.time - AROUND, seen.time).values
        today[:, -1] = table.value
        return days.compare(table.keys, today, np.nan_to_num(table.upper - table.lower) / 2)

    def _record_alerts(self, seen: Observation, detections: Detections) -> None:
        """Record this engine's alerts for the review page. The full engine later records each whole run."""
        flag = np.zeros_like(detections.flag)
        flag[:, -1] = seen.series.flag
        self._state.alerts.record(seen.series.keys, replace(detections, flag=flag, fleet=None))

    def _read_days_if_due(self, keys: list[str], time: int) -> None:
        """Read the earlier days on another thread, because Prometheus may be slow to serve old data."""

        def read() -> None:
            with suppress(SourceError):
                self._days = EarlierDays(self._kpi, keys, time, self._read)

        busy = self._reading_days and self._reading_days.is_alive()
        if not busy and (self._days is None or not self._days.covers(time)):
            self._reading_days = threading.Thread(target=read, name="earlier days", daemon=True)
            self._reading_days.start()
            self._reading_days.join(_DAYS_WAIT)

    def _read(self, keys: list[str], start: int, end: int) -> F32:
        history, step = self._state.history, self._kpi.step
        if end <= (history.settled or 0):
            return history.read(keys, start, end).values
        values = np.full((len(keys), max(0, (end - start) // step + 1)), np.nan, np.float32)
        for batch in self._reader.again(start, end, len(keys)):
            lay(values, (batch.start - start) // step, rows_in(keys, batch.keys), batch.values)
        return values
