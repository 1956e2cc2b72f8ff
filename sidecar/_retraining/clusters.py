"""Which series are alike, and which of them score by the labels of another."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from sidecar._engine.classifier import Classifier
from sidecar._learning.inherit import InheritedClassifier, Member, inherit, unlabelled_centroids
from sidecar._learning.papers.rocka import NO_CLUSTER, Clusters
from sidecar._retraining.jobs import ClusteringJob, Grouping
from sidecar._retraining.kpi_model import KpiModel
from sidecar._settings import DAY
from sidecar._starter import load_starter
from sidecar._state.files import ArrayFile, Arrays, StateUnwritable, array_json, json_array
from sidecar._state.folder import CLUSTERS, StateFolder

_LEAST_SERIES = 5  # DBSCAN finds no cluster among fewer
_MOST_NEWCOMERS = 0.25  # of the members: more may form clusters of their own


@dataclass(frozen=True)
class Membership:
    cluster: int
    size: int
    donor: Member | None  # the series whose labels this one inherits


class ClusterIndex:
    """Its tables are replaced whole, so any thread may read them."""

    def __init__(self, folder: StateFolder) -> None:
        self._folder = folder
        self._groupings: dict[int, Grouping | None] = {}
        self._heirs: dict[Member, InheritedClassifier] = {}
        self._memberships: dict[Member, tuple[int, int]] = {}
        self.stands_for: dict[Member, int] = {}  # the centroids of clusters that have no label

    def due(self, pupils: Mapping[str, KpiModel], now: float, interval: float) -> ClusteringJob | None:
        """A survey of one step, if it has series that are in no grouping or the grouping is old."""
        for step in sorted({pupil.config.step for pupil in pupils.values()}):
            ready = [
                each for each in pupils.values() if each.config.step == step and each.revision is not None
            ]
            keys = {pupil.subject: _grown(pupil) for pupil in ready}
            if sum(map(len, keys.values())) < _LEAST_SERIES:
                continue
            earlier = self._grouping(step, pupils)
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

    def refresh(self, pupils: Mapping[str, KpiModel]) -> set[str]:
        """Work out the heirs anew. Returns the KPIs for which that has changed a classifier."""
        labelled = {(name, key) for name, pupil in pupils.items() for key in pupil.labelled()}
        models = {name: pupil.model for name, pupil in pupils.items()}
        methods = {name: pupil.config.method for name, pupil in pupils.items()}
        heirs: dict[Member, InheritedClassifier] = {}
        memberships: dict[Member, tuple[int, int]] = {}
        stands_for: dict[Member, int] = {}
        for step in {pupil.config.step for pupil in pupils.values()}:
            if grouping := self._grouping(step, pupils):
                clusters, members, sizes = (
                    grouping.clusters,
                    grouping.members,
                    grouping.clusters.sizes.tolist(),
                )
                heirs |= inherit(clusters, members, labelled, models, methods)
                stands_for |= unlabelled_centroids(clusters, members, labelled)
                numbers = zip(members, clusters.labels.tolist(), strict=True)
                memberships |= {
                    member: (number, sizes[number]) for member, number in numbers if number != NO_CLUSTER
                }
        before, after = (
            {member: id(each.classifier) for member, each in table.items()} for table in (self._heirs, heirs)
        )
        self._heirs, self._memberships, self.stands_for = heirs, memberships, stands_for
        return {member[0] for member, _ in before.items() ^ after.items()} & pupils.keys()

    def classifier_of(self, pupil: KpiModel) -> Callable[[str], Classifier]:
        heirs, name, model, starter = self._heirs, pupil.config.name, pupil.model, load_starter()
        return lambda key: (
            heirs[name, key].classifier if (name, key) in heirs else model.classifier_for(key, starter)
        )

    def membership(self, member: Member) -> Membership | None:
        place, legacy = self._memberships.get(member), self._heirs.get(member)
        return None if place is None else Membership(*place, legacy.donor if legacy else None)

    def _grouping(self, step: int, pupils: Mapping[str, KpiModel]) -> Grouping | None:
        """None if it holds series of a KPI that has since been removed or given another query."""
        if step not in self._groupings:
            self._groupings[step] = self._file(step).load(_parse)
        grouping = self._groupings[step]
        present = {(name, pupil.subject.identity) for name, pupil in pupils.items()}
        return grouping if grouping and present.issuperset(grouping.identities.items()) else None

    def _file(self, step: int) -> ArrayFile:
        return ArrayFile(
            self._folder.path / CLUSTERS / f"{self._folder.shard}-{step}.npz", self._folder.is_owner
        )


def _grown(pupil: KpiModel) -> list[str]:
    """The series that are old enough to have a shape."""
    return sorted(
        key for key, series in pupil.state.history.series().items() if series.last - series.first >= DAY
    )


def _parse(arrays: Arrays) -> Grouping:
    outline, clusters = array_json(arrays["outline"]), Clusters.from_arrays(arrays)
    members = [(name, key) for name, key in outline["members"]]
    return Grouping(clusters, members, outline["identities"], outline["made_at"])
