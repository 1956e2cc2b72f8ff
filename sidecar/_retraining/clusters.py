"""Keeps the clusters of similar series, and knows which series inherit another's classifier."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from sidecar._domain.settings import DAY
from sidecar._engine.model.classifier import Classifier
from sidecar._learning.inherit import InheritedClassifier, SeriesId, inherit, unlabelled_centroids
from sidecar._learning.model import Model
from sidecar._learning.papers.rocka import NO_CLUSTER, Clusters
from sidecar._retraining.jobs import ClusteringJob, Grouping
from sidecar._retraining.kpi_model import KpiModel
from sidecar._state.files import ArrayFile, Arrays, StateError, StateUnwritable, array_json, json_array
from sidecar._state.folder import CLUSTERS, StateFolder

_LEAST_SERIES = 5  # DBSCAN finds no cluster among fewer
_MOST_NEWCOMERS = 0.25  # as a share of the members; with more new series, all are clustered afresh


@dataclass(frozen=True)
class ClusterPlacement:
    cluster: int
    size: int
    donor: SeriesId | None  # the series whose labels this one inherits


@dataclass(frozen=True)
class Classifiers:
    """Gives each series of a KPI its classifier. Two of these are equal if they give the same classifiers."""

    model: Model
    inherited: Mapping[str, Classifier]
    starter: Classifier

    def __call__(self, key: str) -> Classifier:
        return self.inherited.get(key) or self.model.classifier_for(key, self.starter)


class ClusterIndex:
    """Its tables are replaced whole, so any thread may read them."""

    def __init__(self, folder: StateFolder) -> None:
        self._folder = folder
        self._groupings: dict[int, Grouping | None] = {}
        self._recipients: dict[SeriesId, InheritedClassifier] = {}
        self._memberships: dict[SeriesId, tuple[int, int]] = {}
        self.stands_for: dict[SeriesId, int] = {}  # the centroids of clusters that have no label

    def due(self, kpis: Mapping[str, KpiModel], now: float, interval: float) -> ClusteringJob | None:
        """A job for one step, if it has series that are in no grouping or the grouping is old."""
        for step in sorted({kpi.config.step for kpi in kpis.values()}):
            ready = [each for each in kpis.values() if each.config.step == step and each.inputs is not None]
            keys = {kpi.handle: _old_enough(kpi) for kpi in ready}
            if sum(map(len, keys.values())) < _LEAST_SERIES:
                continue
            earlier = self._grouping(step, kpis)
            if earlier is None or abs(now - earlier.made_at) >= max(interval, DAY):
                return ClusteringJob(step, keys, None, now)
            members = set(earlier.members)
            new = {
                each: [key for key in own if (each.name, key) not in members] for each, own in keys.items()
            }
            if count := sum(map(len, new.values())):
                afresh = count > _MOST_NEWCOMERS * len(members)
                return (
                    ClusteringJob(step, keys, None, now) if afresh else ClusteringJob(step, new, earlier, now)
                )
        return None

    def accept(self, step: int, grouping: Grouping) -> None:
        self._groupings[step] = grouping
        if self._folder.is_owner:
            outline = {name: getattr(grouping, name) for name in ("members", "identities", "made_at")}
            with suppress(StateUnwritable):  # it is only a cache
                self._file(step).save(grouping.clusters.to_arrays() | {"outline": json_array(outline)})

    def refresh(self, kpis: Mapping[str, KpiModel]) -> dict[str, Classifiers]:
        """Work out again which series inherit a classifier, and return each KPI's classifiers."""
        labelled = {(name, key) for name, kpi in kpis.items() for key in kpi.labelled()}
        models = {name: kpi.model for name, kpi in kpis.items()}
        methods = {name: kpi.config.method for name, kpi in kpis.items()}
        recipients: dict[SeriesId, InheritedClassifier] = {}
        memberships: dict[SeriesId, tuple[int, int]] = {}
        stands_for: dict[SeriesId, int] = {}
        for step in {kpi.config.step for kpi in kpis.values()}:
            if grouping := self._grouping(step, kpis):
                clusters, members, sizes = (
                    grouping.clusters,
                    grouping.members,
                    grouping.clusters.sizes.tolist(),
                )
                recipients |= inherit(clusters, members, labelled, models, methods)
                stands_for |= unlabelled_centroids(clusters, members, labelled)
                numbers = zip(members, clusters.labels.tolist(), strict=True)
                memberships |= {
                    member: (number, sizes[number]) for member, number in numbers if number != NO_CLUSTER
                }
        self._recipients, self._memberships, self.stands_for = recipients, memberships, stands_for
        inherited: dict[str, dict[str, Classifier]] = {name: {} for name in kpis}
        for (name, key), recipient in recipients.items():
            inherited[name][key] = recipient.classifier
        return {name: Classifiers(kpi.model, inherited[name], kpi.starter) for name, kpi in kpis.items()}

    def membership(self, member: SeriesId) -> ClusterPlacement | None:
        place, recipient = self._memberships.get(member), self._recipients.get(member)
        return None if place is None else ClusterPlacement(*place, recipient.donor if recipient else None)

    def _grouping(self, step: int, kpis: Mapping[str, KpiModel]) -> Grouping | None:
        """The step's clusters, or None if they include a KPI that has been removed or has a new query."""
        if step not in self._groupings:
            self._groupings[step] = None
            with suppress(StateError):  # it is only a cache, which the next clustering replaces
                self._groupings[step] = self._file(step).load(_parse)
        grouping = self._groupings[step]
        present = {(name, kpi.handle.identity) for name, kpi in kpis.items()}
        return grouping if grouping and present.issuperset(grouping.identities.items()) else None

    def _file(self, step: int) -> ArrayFile:
        return ArrayFile(
            self._folder.path / CLUSTERS / f"{self._folder.shard}-{step}.npz", self._folder.is_owner
        )


def _old_enough(kpi: KpiModel) -> list[str]:
    """The series that are old enough to have a shape."""
    return sorted(
        key for key, series in kpi.state.history.series().items() if series.last - series.first >= DAY
    )


def _parse(arrays: Arrays) -> Grouping:
    outline, clusters = array_json(arrays["outline"]), Clusters.from_arrays(arrays)
    members = [(name, key) for name, key in outline["members"]]
    return Grouping(clusters, members, outline["identities"], outline["made_at"])
