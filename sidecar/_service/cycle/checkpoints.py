"""Saves a KPI's points and engine, and replays relabelled series, on threads that no cycle waits for."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from sidecar._domain.settings import HOUR
from sidecar._service.cycle.pacing import Retired
from sidecar._service.cycle.scorer import Scorer
from sidecar._service.cycle.snapshot import Overtaken
from sidecar._state.files import Arrays, StateUnwritable
from sidecar._state.folder import KpiState

log = logging.getLogger(__name__)

_MOST_WAITING = 24 << 20  # A backfill waits for the disk once this many bytes are unsaved.
_REPLAYED_AT_ONCE = 64  # series


class Checkpointer:
    """Holds the scorer, even across a reload that keeps the history. Use its engine only under `lock`."""

    def __init__(self, state: KpiState) -> None:
        self.state = state
        self.lock = threading.Lock()
        self.scorer: Scorer | None = None
        self.write_error = ""  # the error of the last save, or of a later snapshot
        self._pruned_at = 0

    def save(self) -> None:
        with self._writing():
            self.state.flush()
            self.write_error = ""
            if (scorer := self.scorer) and scorer.replay_until is None:
                self._prune(scorer)

    def save_flags(self, arrays: Arrays) -> bool:
        with self._writing():
            self.state.save_flags(arrays)
            return True
        return False

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Hold the lock while the engine changes.

        An error drops the engine, so a half-updated one is never saved.
        """
        with self.lock:
            try:
                yield
            except Retired:
                raise
            except BaseException:
                self.scorer = None
                raise

    def save_if_much_waits(self) -> None:
        if self.state.history.unsaved_bytes > _MOST_WAITING:
            self.save()

    def save_snapshot(self, timeout: float = -1) -> None:
        """Save the engine's state. A snapshot only speeds up a restart, so skipping one loses nothing."""
        if not self.lock.acquire(timeout=timeout):
            return
        try:
            snapshot = self.scorer.snapshot() if self.scorer else None
        finally:
            self.lock.release()
        if snapshot:
            try:
                with self._writing():
                    self.state.save_snapshot(snapshot)
            except Overtaken:
                log.warning("%s: the disk is too slow for a snapshot between two steps", self.state.path)

    def rewind(self, time: int) -> None:
        with self._writing():
            self.state.rewind(time)

    def replay_relabelled(self) -> None:
        """Replay the series whose `anomaly` labels have changed.

        The engine leaves labelled anomalies out of its baselines, so those baselines must be rebuilt.
        """
        with self.lock:
            if (scorer := self.scorer) is None or not (keys := scorer.relabelled()[:_REPLAYED_AT_ONCE]):
                return
            past, marks = scorer.alone(keys), scorer.marks
        while scorer is self.scorer:
            end = scorer.replay_alone(past)
            with self.changing():
                if scorer is not self.scorer or scorer.swap_in(past, end, marks):
                    return

    def _prune(self, scorer: Scorer) -> None:
        """Delete expired data. Age is measured from the newest point, so a wrong clock deletes nothing."""
        time, patience, history = scorer.reported_at, scorer.kpi.forget_after, self.state.history
        if time is not None and abs(time - self._pruned_at) >= min(HOUR, patience):
            self._pruned_at = time
            silent = [key for key, each in history.series().items() if time - each.last > patience]
            history.forget([key for key in silent if key not in scorer.slots.row_of])
            history.prune(time)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Record a write error instead of raising it.

        The stores keep what they can in memory, and try again.
        """
        try:
            yield
        except StateUnwritable as error:
            self.write_error = str(error)
