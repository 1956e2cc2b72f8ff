"""Replays a bounded choice of series, for the questions to ask and for what a budget would give."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from sidecar._config import Config, KpiConfig
from sidecar._learning.model import AlertRates
from sidecar._learning.suggest import Suggestion, ask
from sidecar._retraining.clusters import Classifiers, ClusterIndex
from sidecar._retraining.jobs import group_series
from sidecar._retraining.kpi_model import KpiModel
from sidecar._retraining.material import sample, stored_spans
from sidecar._settings import WEEK
from sidecar._starter import load_starter
from sidecar._state.folder import StateFolder
from sidecar._track import Track

_POINTS = 500_000  # replayed for one answer, over all its KPIs: a few seconds
_KEPT_SECONDS = 900
_QUESTIONS = 10  # for each KPI
_LOOKBACK = 3 * WEEK


@dataclass(frozen=True)
class _Advice:
    basis: object
    until: int
    suggestions: list[Suggestion]
    rates: AlertRates | None


class Adviser:
    def __init__(self, clusters: ClusterIndex, points: int = _POINTS, questions: int = _QUESTIONS) -> None:
        self._clusters, self._points, self._questions = clusters, points, questions
        self._lock = threading.Lock()
        self._kept: dict[str, _Advice] = {}

    def suggestions(
        self, kpis: Sequence[KpiModel], classifiers: Mapping[str, Classifiers]
    ) -> list[Suggestion]:
        advice = (self._advice(kpi, classifiers[kpi.config.name], len(kpis)) for kpi in kpis)
        return sorted((each for own in advice for each in own.suggestions), key=lambda each: -each.worth)

    def alert_rates(self, kpi: KpiModel, classifiers: Classifiers) -> AlertRates | None:
        return self._advice(kpi, classifiers, 1).rates

    def _advice(self, kpi: KpiModel, classifiers: Classifiers, among: int) -> _Advice:
        name, end = kpi.config.name, kpi.state.history.end or 0
        with self._lock:
            basis, kept = (kpi.inputs, classifiers), self._kept.get(name)
            if kept is None or kept.basis != basis or abs(end - kept.until) > _KEPT_SECONDS:
                tracks = list(self._tracks(kpi, self._points // among))
                found = ask(tracks, kpi.marks, kpi.subject.settings, kpi.starter, kpi.model, self._questions)
                suggestions = [
                    Suggestion(name, q.key, q.start, q.end, "judge", q.reason, q.worth) for q in found
                ]
                kept = self._kept[name] = _Advice(basis, end, suggestions, None)
            return kept

    def _tracks(self, kpi: KpiModel, points: int) -> Iterator[Track]:
        history = kpi.state.history
        series, end = history.series(), history.end or 0
        flagged = [alert.key for alert in kpi.state.alerts.between(end - WEEK, limit=200) if not alert.fleet]
        for key in dict.fromkeys([*flagged, *sample(series)]):
            if points > 0 and (track := history.track(key, end - _LOOKBACK)):
                points -= len(track.values)
                yield track


def stored_suggestions(config: Config, kpis: list[KpiConfig], limit: int, points: int) -> list[Suggestion]:
    """From the state folder alone, whether or not the service is running."""
    folder, starter = StateFolder.attach(config.state_dir), load_starter()
    models = {
        kpi.name: KpiModel(kpi, folder.kpi(kpi, config.prometheus), starter, repairs=False)
        for kpi in config.kpis
    }
    keys_of = {name: kpi.state.known_keys() for name, kpi in models.items()}
    for name, spans in stored_spans(config, keys_of).items():
        models[name].watch(spans)
    clusters = ClusterIndex(folder)
    now = max((kpi.state.history.end or 0 for kpi in models.values()), default=0)
    for _ in {kpi.step for kpi in config.kpis}:
        if job := clusters.due(models, now, config.training.interval):
            clusters.accept(job.step, group_series(job))
    chosen = [models[kpi.name] for kpi in kpis]
    return Adviser(clusters, points, limit).suggestions(chosen, clusters.refresh(models))[:limit]
