"""Replays one configuration: trains each KPI on the time before the period, and scores the period."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from sidecar._backtest.evaluation.alerting import KpiReplay, alerts_of
from sidecar._backtest.evaluation.comparison import Replay
from sidecar._backtest.evaluation.history import History
from sidecar._backtest.fetching import with_fleets
from sidecar._backtest.incident_list import series_values
from sidecar._backtest.run import marks_by_key
from sidecar._backtest.scoring import ReplayJob, find_departures
from sidecar._config import Config, KpiConfig
from sidecar._domain.errors import SidecarError
from sidecar._domain.parallel import Run
from sidecar._domain.settings import DAY, Period
from sidecar._domain.track import Span, Track
from sidecar._formatting.text import counted, listed
from sidecar._incidents.evidence import Departure
from sidecar._labels.label import Label
from sidecar._labels.resolve import LabelIndex
from sidecar._learning.model import Outcome
from sidecar._learning.train import train
from sidecar._starter import load_starter

_BUDGET_HISTORY = 5 * DAY  # a budget is set from this much history at least
_LEAD_IN = DAY  # scored before a stage, so that an alert that was already firing is not taken for a new one


@dataclass(frozen=True)
class _Stage:
    """A part of the period that is scored by one model, which has seen nothing of it."""

    start: int
    end: int
    outcome: Outcome


class Replayer:
    """Remembers each KPI's replay, so that one that two configurations share is scored once."""

    def __init__(self, history: History, labels: Sequence[Label], period: Period, run: Run) -> None:
        self._history, self._period, self._run = history, period, run
        # Nothing that was said about the period may reach a model.
        self._labels = [label for label in labels if period[0] > label.end]
        self._starter = load_starter()
        self._done: list[KpiReplay] = []

    def replay(self, config: Config, on_share: Callable[[float], object]) -> Replay:
        replay, tracks = Replay(), {}
        kpis = [kpi.model_copy(update={"shadow": False}) for kpi in config.kpis]
        for kpi in kpis:
            try:
                tracks[kpi.name] = self._history.tracks(kpi, self._period[1])
            except SidecarError as error:
                replay.failures.append(f"KPI {kpi.name} is left out: {_without_name(error, kpi)}")
        total, done = sum(len(track.values) for own in tracks.values() for track in own), 0

        def advance(points: int) -> None:
            nonlocal done
            done += points
            on_share(min(1, done / total))

        replayed = [self._kpi(kpi, tracks[kpi.name], advance) for kpi in kpis if tracks.get(kpi.name)]
        calls = self._history.calls(config, replay.notes)
        paging = config.model_copy(update={"kpis": tuple(kpis)})
        replay.alerts = alerts_of(paging, replayed, calls, self._period[1])
        replay.series = {
            (each.kpi.name, track.key): (each.kpi, track) for each in replayed for track in each.tracks
        }
        replay.values = frozenset().union(
            *(series_values(kpi, track.key) for kpi, track in replay.series.values())
        )
        if shadow := [kpi.name for kpi in config.kpis if kpi.shadow]:
            replay.notes.append(f"KPIs in shadow mode are evaluated as if they paged: {listed(shadow)}.")
        if empty := [name for name, own in tracks.items() if not own]:
            replay.notes.append(f"These KPIs have no points in the period: {listed(empty)}.")
        replay.notes += [f"KPI {each.kpi.name}: {each.remark}." for each in replayed if each.remark]
        return replay

    def _kpi(self, kpi: KpiConfig, tracks: list[Track], advance: Callable[[int], None]) -> KpiReplay:
        if known := next((each for each in self._done if each.kpi == kpi), None):
            advance(sum(len(track.values) for track in tracks))
            return known
        tracks, events = with_fleets(kpi, tracks)
        first = min(track.start for track in tracks)
        labels = LabelIndex([kpi], (label for label in self._labels if label.end >= first))
        spans = labels.spans(kpi.name, [track.key for track in tracks])
        stages = self._stages(kpi, tracks, spans, first)
        departures: list[Departure] = []
        for stage in stages:
            jobs = list(self._jobs(kpi, tracks, spans, stage))
            for job, found in zip(jobs, self._run(find_departures, jobs), strict=True):
                departures += [each for each in found if stage is stages[0] or each.point.time >= stage.start]
                advance(len(job.tracks[0].values) * (stage is stages[-1]))
        self._done.append(KpiReplay(kpi, tracks, departures, events, self._remark(kpi, spans, stages)))
        return self._done[-1]

    def _stages(self, kpi: KpiConfig, tracks: list[Track], spans: list[Span], first: int) -> list[_Stage]:
        """A KPI with a budget and too little history is trained again once it has enough history."""
        start, end = self._period
        stage = _Stage(start, end, self._train(kpi, tracks, spans, start))
        later = first + _BUDGET_HISTORY
        if not kpi.accuracy.alerts_per_week or stage.outcome.model.rates or not start < later < end:
            return [stage]
        return [replace(stage, end=later - 1), _Stage(later, end, self._train(kpi, tracks, spans, later))]

    def _train(self, kpi: KpiConfig, tracks: list[Track], spans: list[Span], time: int) -> Outcome:
        past = [track.between(track.start, time - 1) for track in tracks if track.start < time]
        return train(past, spans, kpi.settings(), self._starter, None, self._run)

    def _jobs(
        self, kpi: KpiConfig, tracks: list[Track], spans: list[Span], stage: _Stage
    ) -> Iterator[ReplayJob]:
        settings, marks = kpi.settings(), marks_by_key(spans, stage.outcome)
        for track in tracks:
            if track.start <= stage.end and track.end >= stage.start - _LEAD_IN:
                classifier = stage.outcome.model.classifier_for(track.key, self._starter)
                part = track.between(track.start, stage.end)
                yield ReplayJob(
                    [part],
                    settings,
                    classifier,
                    marks[None] + marks[track.key],
                    kpi.name,
                    stage.start - _LEAD_IN,
                )

    def _remark(self, kpi: KpiConfig, spans: list[Span], stages: list[_Stage]) -> str:
        if not spans and not kpi.accuracy.alerts_per_week:
            return ""
        basis = f"trained on {counted(len(spans), 'label')} from before the period"
        late = f", from day {(stages[-1].start - self._period[0]) // DAY + 1} of the period on"
        return f"{basis}{late * (len(stages) > 1)}; {stages[-1].outcome.reason}"


def _without_name(error: SidecarError, kpi: KpiConfig) -> str:
    return str(error).removeprefix(f"KPI {kpi.name}: ")
