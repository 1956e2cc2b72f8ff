"""Scores from the newest hours, while a KPI's weeks of history are still being read or replayed."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sidecar._compiled import F32, Mask, impatience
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
        self._days: EarlierDays | None = None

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

    def _store(self, batch: Batch) -> None:
        self.state.history.stage(batch.start, batch.keys, batch.values, ahead=True)

    def _score(self, scorer: Scorer, batch: Batch) -> None:
        with impatience(len(scorer.slots.keys) * newest_hours(self.kpi.step) <= _FEW_POINTS * self.kpi.step):
            verdicts = scorer.score(batch, scored := batch.start >= self._scored_from)
        if not scored:
            return
        time = batch.start + (batch.values.shape[1] - 1) * self.kpi.step
        doubted = np.ones(verdicts.flag.shape, bool)
        quiet = verdicts.threshold[:, None] * np.float32(_QUIET)
        if time >= self._due and (verdicts.flag[:, -1] | (verdicts.score[:, -1] > quiet[:, 0])).any():
            doubted[:, -1] = ~self._supported(scorer.slots.keys, verdicts, time)
        verdicts = replace(
            verdicts, score=np.where(doubted, np.minimum(verdicts.score, quiet), verdicts.score)
        )
        if fleet := verdicts.fleet:
            backed = np.bincount(fleet.group_of, ~doubted[:, -1], len(fleet.groups)) > 0
            flag = fleet.flag & backed[:, None]
            flag[:, :-1] = False
            verdicts = replace(verdicts, fleet=replace(fleet, flag=flag))
        scorer.accept(verdicts, doubted | self._retiring(scorer, verdicts), self._due, self._due)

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
