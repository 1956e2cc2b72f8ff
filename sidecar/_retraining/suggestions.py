"""Scores the last week of a bounded choice of series, to find the labels that would help most."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import zip_longest

from sidecar._config import Config, KpiConfig
from sidecar._engine.decision import barred
from sidecar._engine.replay import replay
from sidecar._learning.suggest import Scored, Suggestion, suggest
from sidecar._retraining.clusters import ClusterIndex
from sidecar._retraining.jobs import survey
from sidecar._retraining.kpi_model import KpiModel
from sidecar._retraining.material import sample, stored_spans
from sidecar._settings import WEEK
from sidecar._state.folder import StateFolder

_WARM_UP = WEEK + WEEK // 7  # so that the first scored day has its last week


def suggestions(
    pupils: Mapping[str, KpiModel], kinship: ClusterIndex, limit: int, points: int
) -> list[Suggestion]:
    """The KPIs take turns, until about `points` have been scored."""
    return suggest(_scored(pupils, kinship, points), limit)


def stored_suggestions(config: Config, kpis: list[KpiConfig], limit: int, points: int) -> list[Suggestion]:
    """From the state folder alone, whether or not the service is running."""
    folder = StateFolder.attach(config.state_dir)
    pupils = {kpi.name: KpiModel(kpi, folder.kpi(kpi, config.prometheus)) for kpi in config.kpis}
    keys_of = {name: pupil.state.known_keys() for name, pupil in pupils.items()}
    for name, spans in stored_spans(config, keys_of).items():
        pupils[name].watch(spans, "")
    kinship = ClusterIndex(folder)
    now = max((pupil.state.history.end or 0 for pupil in pupils.values()), default=0)
    for _ in {kpi.step for kpi in config.kpis}:
        if job := kinship.due(pupils, now, config.training.interval):
            kinship.accept(job.step, survey(job))
    kinship.refresh(pupils)
    return suggestions({kpi.name: pupils[kpi.name] for kpi in kpis}, kinship, limit, points)


def _scored(pupils: Mapping[str, KpiModel], kinship: ClusterIndex, points: int) -> Iterator[Scored]:
    for turn in zip_longest(*(_series(pupil, kinship) for pupil in pupils.values())):
        for pupil, key in zip(pupils.values(), turn, strict=True):
            history = pupil.state.history
            end = history.end
            track = history.track(key, end - WEEK - _WARM_UP) if key is not None and end else None
            if track is None:
                continue
            settings = pupil.subject.settings
            verdicts = replay(track, settings, kinship.classifier_of(pupil)(key), pupil.marks())
            harmless = barred(verdicts.value - verdicts.expected, verdicts.expected, settings)
            verdicts.score[harmless] = 0  # no label could make these flag
            scores = replace(track, values=verdicts.score[0], fleet=None).between(track.end - WEEK, track.end)
            stands_for = kinship.stands_for.get((pupil.config.name, key), 1)
            yield Scored(pupil.config.name, scores, float(verdicts.threshold[0]), pupil.spans, stands_for)
            points -= len(track.values)
            if points <= 0:
                return


def _series(pupil: KpiModel, kinship: ClusterIndex) -> Iterator[str]:
    """First the centroids of unlabelled clusters, then the series that flagged lately, then the rest."""
    name, series, end = pupil.config.name, pupil.state.history.series(), pupil.state.history.end or 0
    largest = sorted(kinship.stands_for.items(), key=lambda item: -item[1])
    centroids = [key for (kpi, key), _ in largest if kpi == name]
    flagged = [alert.key for alert in pupil.state.alerts.between(end - WEEK, limit=200) if not alert.fleet]
    return (key for key in dict.fromkeys([*centroids, *flagged, *sample(series)]) if key in series)
