"""Works out the review queue's questions and the budget table, by replaying a bounded sample of series."""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from sidecar._config import Config, KpiConfig
from sidecar._domain.settings import WEEK
from sidecar._domain.track import Track
from sidecar._engine.replay import replay
from sidecar._learning.auto.budget import alert_rates
from sidecar._learning.model import AlertRates
from sidecar._learning.suggest import Suggestion, ask, eventful_day
from sidecar._retraining.clusters import ClusterIndex
from sidecar._retraining.jobs import group_series
from sidecar._retraining.kpi_model import KpiModel
from sidecar._retraining.material import recent_sample, sample, stored_spans
from sidecar._starter import load_starter
from sidecar._state.folder import StateFolder

_POINTS = 90_000  # replayed for one answer, over all its KPIs: about half a second of CPU
_POINTS_A_KPI = 15_000
_QUESTION_HISTORY = 3 * WEEK  # of each series
_LABELS_READ = 400  # with `_POINTS` points; a label counts once for each series that it covers
_KEPT_SECONDS = 900  # an answer is worked out again once the history has advanced this far
_QUESTIONS = 10  # for each KPI
_BEFORE_REVIEWS = 3  # this many questions come first, because each takes a key press and a review minutes

_Answer = TypeVar("_Answer")


class Adviser:
    """Works in the caller's thread, and keeps each answer until the KPI's labels or model change."""

    def __init__(self, clusters: ClusterIndex, points: int = _POINTS, questions: int = _QUESTIONS) -> None:
        self._clusters, self._points, self._questions = clusters, points, questions
        self._lock = threading.Lock()
        self._kept: dict[tuple[object, ...], tuple[object, int, Any]] = {}

    def suggestions(self, kpis: Sequence[KpiModel]) -> list[Suggestion]:
        """The KPIs take turns. If there are too many to replay, those with the most alerts are chosen."""
        most = self._points // _POINTS_A_KPI
        if len(kpis) > most:
            kpis = sorted(kpis, key=lambda kpi: -len(_flagged(kpi)))[:most]
        ranked: list[tuple[int, Suggestion]] = []
        for kpi in kpis:
            points = self._points // len(kpis)
            own = self._cached(self._questions_of, kpi, points)
            reviews = self._cached(self._reviews, kpi, self._centroids(kpi))
            ranked += enumerate(own[:_BEFORE_REVIEWS] + reviews + own[_BEFORE_REVIEWS:])
        return [each for _, each in sorted(ranked, key=lambda pair: (pair[0], -pair[1].worth))]

    def alert_rates(self, kpi: KpiModel) -> AlertRates | None:
        return self._cached(self._rates, kpi, self._points)

    def _cached(self, work: Callable[[KpiModel, Any], _Answer], kpi: KpiModel, argument: object) -> _Answer:
        name, basis, end = (
            (work, kpi.config.name),
            (kpi.inputs, kpi.model, argument),
            kpi.state.history.end or 0,
        )
        with self._lock:
            made_from, made_at, answer = self._kept.get(name, (None, 0, None))
            if made_from != basis or abs(end - made_at) > _KEPT_SECONDS:
                answer = work(kpi, argument)
                self._kept[name] = basis, end, answer
        return answer

    def _questions_of(self, kpi: KpiModel, points: int) -> list[Suggestion]:
        tracks = list(_tracks(kpi, points))
        settings, labels = kpi.handle.settings, _LABELS_READ * points // _POINTS
        found = ask(tracks, kpi.marks, settings, kpi.starter, kpi.model, self._questions, most_labels=labels)
        return [Suggestion(kpi.config.name, q.key, q.start, q.end, "judge", q.reason, q.worth) for q in found]

    def _centroids(self, kpi: KpiModel) -> list[tuple[int, str]]:
        """The size and the most typical series of each of the largest clusters that have no label."""
        found = [
            (size, key) for (name, key), size in self._clusters.stands_for.items() if name == kpi.config.name
        ]
        return sorted(found, reverse=True)[:_BEFORE_REVIEWS]

    def _reviews(self, kpi: KpiModel, centroids: list[tuple[int, str]]) -> list[Suggestion]:
        history, found = kpi.state.history, []
        for size, key in centroids:
            if track := history.track(key, (history.end or 0) - 2 * WEEK):
                classifier = kpi.model.classifier_for(key, kpi.starter)
                scores = replace(
                    track, values=replay(track, kpi.handle.settings, classifier, kpi.marks).score[0]
                )
                if day := eventful_day(scores.between(track.end - WEEK, track.end), kpi.spans):
                    reason = f"The most typical of {size} series of one shape, none of which has a label."
                    found.append(Suggestion(kpi.config.name, key, *day, "review", reason, size))
        return found

    def _rates(self, kpi: KpiModel, points: int) -> AlertRates | None:
        if kpi.config.method != "auto":
            return None
        return alert_rates(
            recent_sample(kpi.state, points), kpi.marks, kpi.handle.settings, kpi.model, kpi.starter
        )


def _flagged(kpi: KpiModel) -> list[str]:
    alerts = kpi.state.alerts.between((kpi.state.history.end or 0) - WEEK, limit=200)
    return [alert.key for alert in alerts if not alert.fleet]


def _tracks(kpi: KpiModel, points: int) -> Iterator[Track]:
    """First the series that flagged lately, then a sample of the rest."""
    history, chosen = kpi.state.history, []
    series, end = history.series(), history.end or 0
    since = max(history.start or 0, end - _QUESTION_HISTORY)
    for key in filter(series.__contains__, dict.fromkeys([*_flagged(kpi), *sample(series)])):
        chosen.append(key)
        points -= (length := (end - max(since, series[key].first)) // history.step + 1)
        if points < length:
            break
    return history.tracks(chosen, since)  # one read, because each read opens every block of the span


def stored_suggestions(config: Config, kpis: list[KpiConfig], limit: int, points: int) -> list[Suggestion]:
    """The suggestions, from the state folder alone. The service need not be running."""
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
    clusters.refresh(models)
    chosen = [models[kpi.name] for kpi in kpis]
    return Adviser(clusters, points, limit).suggestions(chosen)[:limit]
