"""The cycle of one KPI: fetch, store, score, publish."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from typing import Any

from sidecar._config import KpiConfig
from sidecar._domain.settings import DAY, HISTORY, HOUR, WEEK
from sidecar._formatting.text import printable
from sidecar._formatting.units import format_duration
from sidecar._service.cycle.background import read_ahead, release_memory
from sidecar._service.cycle.checkpoints import Checkpointer
from sidecar._service.cycle.gate import Gate
from sidecar._service.cycle.late import LateSamples
from sidecar._service.cycle.log_changes import note_cycle
from sidecar._service.cycle.pacing import PAUSE, Pacer, Retired
from sidecar._service.cycle.provisional import newest_hours
from sidecar._service.cycle.publisher import Publisher
from sidecar._service.cycle.reader import stored_batches
from sidecar._service.cycle.rotation import Stages
from sidecar._service.cycle.scorer import Scorer
from sidecar._service.cycle.shared import Shared
from sidecar._service.status import KpiStatus, Reason
from sidecar._sources.base import Batch, Source, SourceError

log = logging.getLogger(__name__)

_LONG_OUTAGE = 120  # seconds without an answer after which Prometheus may have missed scrapes too
_WORTH_WAITING = 600  # If the clock goes back by more than this many seconds, the history is rewound to match
_FLAGS_SAVED_EVERY = 30  # seconds; this applies while no cycle is saving the flags
_PROGRESS_EVERY = 10.0
_NEARLY_DONE = 0.999  # the rules take a progress of 1 to mean that the flags are known
_AHEAD = 6  # pieces of a backfill that may wait to be scored
# A backfill scores about this many of its newest points. Older points only update the baselines.
_SCORED_POINTS = 3_000_000
_FAILURES: dict[str, Reason] = {"native_histograms": "native_histograms", "too_large": "too_many_series"}


class KpiLoop:
    """Runs one KPI's cycles, one at a time. Other threads write to the disk."""

    def __init__(
        self,
        kpi: KpiConfig,
        source: Source,
        shared: Shared,
        publisher: Publisher,
        checkpoints: Checkpointer,
        earlier: "KpiLoop | None" = None,
    ) -> None:
        self.kpi, self.state, self._shared = kpi, checkpoints.state, shared
        self._publisher, self._checkpoints = publisher, checkpoints
        self.pacer = Pacer(kpi, lambda: shared.cycles.submit(self._stages()))
        self.far_behind = False
        self.on_far_behind: Callable[[], None] = lambda: None
        self.fault = ""  # the last internal error, until a cycle succeeds
        # Whether the KPI has caught up, or has had its query refused.
        self.started: bool = bool(earlier and earlier.started)
        self.failing_since: float | None = None  # by the monotonic clock
        errors = Counter(earlier._publisher.status.query_errors if earlier else ())
        self._reader = shared.reader(kpi, source, errors)
        self._late = LateSamples(kpi, self.state.history)
        # The status that was last logged.
        self._noted: KpiStatus = earlier._noted if earlier else KpiStatus(kpi)
        self._due = 0  # the last step that this cycle will score
        self._behind_from: int | None = None  # where a replay or a backfill began
        self._logged_at = self._began = self._scored_from = self._flags_saved_at = 0.0

    def cycle(self) -> None:
        """Run one whole cycle on this thread."""
        for _ in self._stages():
            pass

    def save(self) -> None:
        """Save the flags and points. This blocks on the disk."""
        self.save_flags()
        self._late.mend()
        self._checkpoints.save()
        self._shared.on_saved(self._publisher.shown(self._shared.clock())[0], self.state)

    def save_flags(self) -> None:
        self._flags_saved_at = self._shared.clock()
        if (arrays := self._publisher.flags_to_save()) and not self._checkpoints.save_flags(arrays):
            self._publisher.saving_failed()

    def save_flags_if_due(self) -> None:
        if (
            self._publisher.open_keys
            and abs(self._shared.clock() - self._flags_saved_at) >= _FLAGS_SAVED_EVERY
        ):
            self._shared.writer.submit(self.save_flags)

    def _stages(self) -> Stages:
        """One cycle. This never raises: an error becomes the reason in the KPI's status."""
        try:
            if scorer := self._in_step_with_clock(self._restored()):
                yield from self._cycle(scorer)
        except Retired:
            pass
        except SourceError as error:
            self._failed(error)
        except Exception as error:
            self._broke(error)
        finally:
            self._shared.note_progress()
            self.pacer.note_end()

    def _cycle(self, scorer: Scorer) -> Stages:
        with closing(self._fetch(scorer)) as batches:
            for fetched in batches:
                scorer.look_for_retired(fetched, self._due, self._reader.still_scraped)
                yield
                with self._advancing():
                    batch = scorer.admit(fetched, self._publisher.open_keys)
                    self._store(batch)
                    self._score(scorer, batch)
        yield
        self._publish(scorer)
        yield
        self._after_publishing(scorer)

    def _fetch(self, scorer: Scorer) -> Generator[Batch, None, None]:
        reader = self._reader
        while self._backlog(scorer) > reader.short:
            with self._catching_up(self._backlog(scorer)) as note_progress:
                pieces = reader.batches(self._start_backfill(scorer), self._due, len(scorer.slots.keys))
                with closing(read_ahead(pieces, _AHEAD)) as batches:
                    for batch in batches:
                        yield from self._cut(scorer, batch)
                        note_progress(scorer)
        self._due, self._began = reader.due(), time.monotonic()
        for batch in reader.batches(scorer.next_time or self._due, self._due, len(scorer.slots.keys)):
            yield from self._cut(scorer, batch)

    def _store(self, batch: Batch) -> None:
        self.state.history.stage(batch.start, batch.keys, batch.values)
        self._late.remember(batch)

    def _score(self, scorer: Scorer, batch: Batch) -> None:
        scored = batch.start >= self._scored_from
        detections = scorer.score(batch, scored)
        self.state.history.stage_fleet(batch.start, scorer.slots.keys, detections.fleet)
        if scored:
            self.state.alerts.record(scorer.slots.keys, detections, scorer.newest)
            replaying = scorer.replay_until is not None
            scorer.accept(detections, math.inf if replaying else self._publisher.flags.watched_until)
            if self._behind_from is not None:
                self._shared.on_replayed(self.kpi, scorer.slots.keys, detections)
        scorer.dismiss_overdue(batch, self._publisher.open_keys)

    def _publish(self, scorer: Scorer) -> None:
        duration = time.monotonic() - self._began
        self._post(scorer, duration, progress=1.0, cycle_duration=duration, **self._counts())
        if self._behind_from is not None:
            self._shared.chores.submit(release_memory)
        self.pacer.done, self._behind_from, self.failing_since, self.fault = self._due, None, None, ""
        self.started, self.far_behind = True, False
        self._reader.caught_up()
        note_cycle(self._noted, status := self._publisher.shown(self._shared.clock())[0])
        self._noted = status
        self._shared.on_published()

    def _post(self, scorer: Scorer, duration: float = 0.0, **changes: Any) -> None:
        with self._advancing():
            seen = scorer.observation(self._publisher.open_keys)
        self._publisher.post(scorer, seen, duration, **changes)

    def _after_publishing(self, scorer: Scorer) -> None:
        shared = self._shared
        shared.feed.caught_up(self.kpi.name, self.state)
        if scorer.newest is not None:
            self._late.look_back(self._reader, self._due, scorer.slots.row_of)
        shared.writer.submit(self.save)
        if scorer.snapshot_is_due():
            shared.chores.submit(self._checkpoints.save_snapshot)
        if scorer.relabelled():
            shared.chores.submit(self._checkpoints.replay_relabelled)

    def _restored(self) -> Scorer:
        """The KPI's scorer, after replaying any stored points that it has not seen."""
        scorer = self._checkpoints.scorer
        if scorer is None or scorer.kpi != self.kpi:
            self._publisher.amend(reason="backfilling", detail="Replaying its stored history.")
            self._reader.restarted = scorer is None  # Prometheus may have restarted too.
            with self._advancing():
                self._checkpoints.scorer = None
                scorer = self._checkpoints.scorer = self._new_scorer(scorer)
        if scorer.replay_until is not None:
            self._replay(scorer, scorer.replay_until)
        return scorer

    def _new_scorer(self, earlier: Scorer | None) -> Scorer:
        if earlier:
            return earlier.successor(self.kpi)
        scorer = Scorer(self.kpi, self.state, self._shared.feed)
        scorer.resume(self.state.load_snapshot() or {}, self.state.history.settled)
        return scorer

    def _replay(self, scorer: Scorer, end: int) -> None:
        history, self._due = self.state.history, max(end, self._reader.due())
        start = scorer.next_time or max(history.start or end, end - HISTORY)
        self._behind_from = self._behind_from or start
        with self._catching_up(end - start) as note_progress:
            for stored in stored_batches(history, start, end):
                for batch in self._cut(scorer, stored):
                    scorer.look_for_retired(batch, self._due, self._reader.still_scraped)
                    with self._advancing():
                        self._score(scorer, scorer.admit(batch, self._publisher.open_keys))
                note_progress(scorer)
        scorer.next_time, scorer.replay_until = end + self.kpi.step, None
        self._behind_from = self._behind_from if self.far_behind else None
        if scorer.newest is not None:
            self._post(scorer, reason="backfilling", detail="Catching up.")

    def _in_step_with_clock(self, scorer: Scorer) -> Scorer | None:
        """Handle a clock that went back. Returns the scorer to use, or None while waiting for the clock.

        After a small jump the loop waits. Waiting out a large jump would stall the KPI, so the history is
        rewound.
        """
        reader, step = self._reader, self.kpi.step
        if reader.failure or not 0 <= self._backlog(scorer) <= reader.short:
            reader.probe()
        if (behind := -self._backlog(scorer)) > max(_WORTH_WAITING, step):
            name, how_far = self.kpi.name, format_duration(behind)
            log.warning("%s: the clock went back by %s; scoring goes on from there", name, how_far)
            self._publisher.amend(reason="clock_behind", detail="The clock went back: replaying the history.")
            until = reader.due() - step
            self._checkpoints.rewind(until)
            with self._advancing():
                scorer = self._checkpoints.scorer = Scorer(self.kpi, self.state, self._shared.feed)
                scorer.resume({}, until)
            self._replay(scorer, until)
        if self._backlog(scorer) < 0:
            self.pacer.retry_at(time.monotonic() + min(step, PAUSE))
            self._publisher.amend(
                reason="clock_behind", detail="Waiting: the clock went back, or `delay` was raised."
            )
            self.started, self.far_behind = True, False
            return None
        if _LONG_OUTAGE + step < self._backlog(scorer) < math.inf:
            reader.doubt_after_outage()
        return scorer

    def _start_backfill(self, scorer: Scorer) -> int:
        reader, step = self._reader, self.kpi.step
        self._due = due = reader.due()
        if reader.failure is None:
            self._publisher.amend(reason="backfilling", detail="")
        if scorer.next_time is None or (self._backlog(scorer) > DAY and reader.resumed_at is None):
            reader.first = reader.first or scorer.next_time is None
            scorer.next_time = reader.oldest(max(scorer.next_time or 0, due - HISTORY // step * step), due)
        if reader.resumed_at is None:
            reader.resumed_at, self._behind_from = scorer.next_time, self._behind_from or scorer.next_time
            if (backlog := self._backlog(scorer)) > reader.short:
                log.info("%s: reading %s of history", self.kpi.name, format_duration(backlog))
        return scorer.next_time

    @contextmanager
    def _catching_up(self, seconds: float) -> Iterator[Callable[[Scorer], None]]:
        """Wrap a backfill or a replay, and yield a function that reports its progress.

        Only a few KPIs do a long one at a time, which limits the load and the number of KPIs with two
        engines.
        """
        if seconds > 3 * newest_hours(self.kpi.step) and not self.far_behind:
            self.far_behind = True
            self.on_far_behind()
        self._logged_at = time.monotonic()
        with (self._shared.backfills if self.far_behind else Gate(1, 0)).turn() as renew:

            def note_progress(scorer: Scorer) -> None:
                self._show_progress(scorer)
                self._checkpoints.save_if_much_waits()
                renew()

            yield note_progress

    def _show_progress(self, scorer: Scorer) -> None:
        start = self._behind_from or 0
        progress = min(
            _NEARLY_DONE, max(0, (scorer.next_time or 0) - start) / max(1, self._due + self.kpi.step - start)
        )
        self._publisher.amend(reason="backfilling", detail="", progress=progress, **self._counts())
        self._shared.note_progress()
        self._shared.writer.submit(self._checkpoints.save)
        self.failing_since = None
        if time.monotonic() - self._logged_at >= _PROGRESS_EVERY:
            self._logged_at = time.monotonic()
            log.info("%s: %.0f%% of its history is read", self.kpi.name, 100 * progress)

    def _backlog(self, scorer: Scorer) -> float:
        """Seconds of points that are due. Negative if the clock has gone back."""
        return math.inf if scorer.next_time is None else self._reader.due() + self.kpi.step - scorer.next_time

    def _cut(self, scorer: Scorer, batch: Batch) -> Iterator[Batch]:
        end, scorer.dismissals = scorer.replay_until or self._due, self._publisher.dismissals
        self._scored_from = end - self._scored_seconds(scorer, len(batch.keys))
        return scorer.cut(batch, self._scored_from, end)

    def _scored_seconds(self, scorer: Scorer, width: int) -> float:
        """How many of the newest seconds must be scored, and not only used for the baselines.

        A flag depends on how long its anomaly has lasted, and on any earlier anomaly that became the new
        normal.
        """
        least = self.kpi.adapt_after + self.kpi.min_duration + HOUR
        affordable = min(2 * WEEK, max(2 * DAY, _SCORED_POINTS * self.kpi.step / max(1, width)))
        return 2 * least if scorer.replay_until else max(least, affordable)

    def _failed(self, error: SourceError) -> None:
        if not self.pacer.retired:
            self.started |= not error.retryable and error is self._reader.probe_failure
            self._reader.failed(error)
            self.pacer.retry_at(self._reader.retry_at)
            self.failing_since = self.failing_since or time.monotonic()
            self._publisher.amend(
                reason=_FAILURES.get(error.reason, "query_failed"), detail=str(error), **self._counts()
            )

    def _broke(self, error: Exception) -> None:
        """Handle an internal error. The engine may be half updated, so the next cycle rebuilds it."""
        if self.pacer.retired:
            return
        detail = printable(f"{type(error).__name__}: {error}", 400)
        if detail != self.fault:
            log.exception("%s: the cycle failed, and will be tried again", self.kpi.name)
        with self._checkpoints.lock:
            self._checkpoints.scorer = None
        self.pacer.retry_at(time.monotonic() + PAUSE)
        self.failing_since, self.fault = self.failing_since or time.monotonic(), detail
        self._publisher.amend(reason="internal_error", detail=detail)

    def _counts(self) -> dict[str, Any]:
        succeeded_at = self._reader.succeeded_at or self._publisher.status.last_query_success
        return {
            "last_query_success": succeeded_at,
            "query_errors": dict(self._reader.errors),
            "late_points": self._late.mended,
        }

    @contextmanager
    def _advancing(self) -> Iterator[None]:
        with self._shared.computing.turn(), self._checkpoints.changing():
            self.pacer.stop_if_retired()
            yield
