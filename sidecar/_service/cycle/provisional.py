"""Scores from the newest hours, while a KPI's weeks of history are still being read or replayed."""

import math
import threading
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np

from sidecar._compiled import F32, Mask, interpret_while_compiling, is_compiling
from sidecar._config import KpiConfig
from sidecar._service.cycle.earlier_days import AROUND, EarlierDays
from sidecar._service.cycle.loop import KpiLoop, Shared, newest_hours
from sidecar._service.cycle.scorer import Scorer
from sidecar._sources.base import Batch, Source, SourceError
from sidecar._state.blocks import lay, rows_in
from sidecar._state.folder import KpiState
from sidecar._verdicts import Verdicts

_QUIET = 0.25  # of the threshold: the most that a point scores without their support
_FEW_POINTS = 2000  # that are quicker to score as Python than to compile for
_CARRIED = 1800  # seconds for which a flag from before a restart waits for the full engine


class ProvisionalLoop(KpiLoop):
    """Its engine is thrown away when the other has caught up, so it leaves no trace in that one's state.

    A few hours cannot tell an incident from a nightly job. So a point may raise a flag only if it is also
    unlike what its series did around this time on the last seven days.
    """

    def __init__(self, kpi: KpiConfig, state: KpiState, source: Source, shared: Shared) -> None:
        super().__init__(kpi, state, source, shared)
        self.answered = threading.Event()  # with its first scores, or a failure
        self._days: EarlierDays | None = None

    def cycle(self) -> None:
        """Without their kernels KPIs take turns, so that the first need not wait for the last."""
        with ExitStack() as turn:
            if is_compiling():
                turn.enter_context(self._shared.interpreting.turn())
            if not is_compiling():
                turn.close()
            super().cycle()
        self.answered.set()

    def _new_scorer(self, _earlier: Scorer | None) -> Scorer:
        self._reader.probe()
        scorer = Scorer(self.kpi, self.state, self._inputs, provisional=True)
        due, history = self._reader.due(), self.state.history
        scorer.next_time, self._reader.first = due - newest_hours(self.kpi.step), True
        if history.settled is not None and history.settled >= scorer.next_time:
            scorer.replay_until = min(history.settled, due)
            series = history.series()
            scorer.slots.carried = {
                alert.key: due + _CARRIED
                for alert in self.state.alerts.between(scorer.next_time, limit=self.kpi.max_series)
                if alert.key in series and alert.end >= min(series[alert.key].last, history.settled)
            }
        return scorer

    def _cut(self, scorer: Scorer, batch: Batch) -> Iterator[Batch]:
        """The first scores are shown before the newest step, which may have to read the earlier days."""
        earlier = (self._due - batch.start) // self.kpi.step
        if not self.answered.is_set() and 0 < earlier < batch.values.shape[1]:
            yield from super()._cut(scorer, replace(batch, values=batch.values[:, :earlier]))
            self.board.post(scorer)
            self.answered.set()
            batch = replace(batch, values=batch.values[:, earlier:], start=self._due)
        yield from super()._cut(scorer, batch)

    def _store(self, batch: Batch) -> None:
        self.state.history.stage(batch.start, batch.keys, batch.values, ahead=True)

    def _score(self, scorer: Scorer, batch: Batch) -> None:
        self._look_for_retired(scorer, batch)
        with interpret_while_compiling(
            len(scorer.slots.keys) * newest_hours(self.kpi.step) <= _FEW_POINTS * self.kpi.step
        ):
            verdicts = scorer.score(batch, scored := batch.start >= self._scored_from)
        if not scored:
            return
        time = batch.start + (batch.values.shape[1] - 1) * self.kpi.step
        supported = np.zeros(len(verdicts.flag), bool)
        if (
            time >= self._due
            and (verdicts.flag[:, -1] | (verdicts.score[:, -1] > _QUIET * verdicts.threshold)).any()
        ):
            supported = self._supported(scorer.slots.keys, verdicts, time)
        verdicts = _only_supported(verdicts, supported, scorer.slots.rows["flag"])
        scorer.accept(verdicts, self._due, math.inf, self._due)
        scorer.dismiss_overdue(batch)

    def _scored_seconds(self, scorer: Scorer, width: int) -> float:
        return self.kpi.min_duration + self._reader.short

    def _after_publishing(self, scorer: Scorer) -> None:
        self._shared.writer.submit(self._save)

    def _supported(self, keys: list[str], verdicts: Verdicts, time: int) -> Mask:
        """While the earlier days cannot be read, only the KPI's own rules raise a flag."""
        value, settings = verdicts.value[:, -1], self.kpi.settings()
        least = -np.inf if settings.lower_bound is None else settings.lower_bound
        most = np.inf if settings.upper_bound is None else settings.upper_bound
        forced = (value < least) | (value > most) | (np.isnan(value) & (self.kpi.missing == "alert"))
        if self._days is None or not self._days.covers(time):
            self._days = None
            with suppress(SourceError):
                self._days = EarlierDays(self.kpi, keys, time, self._read)
        if self._days is None:
            return forced
        today = self.state.history.read(keys, time - AROUND, time).values
        today[:, -1] = value
        reach = np.nan_to_num(verdicts.upper[:, -1] - verdicts.lower[:, -1]) / 2
        return forced | self._days.are_unlike(keys, today, reach)

    def _read(self, keys: list[str], start: int, end: int) -> F32:
        history, step = self.state.history, self.kpi.step
        if end <= (history.settled or 0):
            return history.read(keys, start, end).values
        values = np.full((len(keys), max(0, (end - start) // step + 1)), np.nan, np.float32)
        for batch in self._reader.again(start, end, len(keys)):
            lay(values, (batch.start - start) // step, rows_in(keys, batch.keys), batch.values)
        return values


def _only_supported(verdicts: Verdicts, supported: Mask, was_flagged: Mask) -> Verdicts:
    """A flag may rise only at the last step, in a `supported` series. Once it is up, it is the engine's."""
    flag = np.logical_and.accumulate(verdicts.flag & was_flagged[:, None], axis=1)
    flag[:, -1] |= verdicts.flag[:, -1] & supported
    doubted = ~flag
    doubted[:, -1] &= ~supported
    quiet = np.minimum(verdicts.score, verdicts.threshold[:, None] * np.float32(_QUIET))
    if fleet := verdicts.fleet:
        fleet_flag = np.zeros_like(fleet.flag)
        fleet_flag[:, -1] = fleet.flag[:, -1] & (
            np.bincount(fleet.group_of, supported, len(fleet.groups)) > 0
        )
        fleet = replace(fleet, flag=fleet_flag)
    return replace(
        verdicts,
        score=np.where(doubted, quiet, verdicts.score),
        flag=flag,
        reason=verdicts.reason * flag,
        muted=verdicts.muted | doubted,
        fleet=fleet,
    )
