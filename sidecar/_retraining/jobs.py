"""The jobs of the training process. Each reads its points from the disk and returns its result."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sidecar._domain.settings import Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.model.classifier import Classifier
from sidecar._learning.inherit import SeriesId
from sidecar._learning.model import Model, Outcome
from sidecar._learning.papers.rocka import LOOKBACK, Clusters, cluster
from sidecar._learning.train import train
from sidecar._retraining.archiving import archive_labels, prune_archive
from sidecar._retraining.material import gather, recent_sample
from sidecar._runtime.executor import executor
from sidecar._state.folder import KpiState

_BUDGET_POINTS = 10_000_000  # about a minute's work
_DEFER_BUDGET_ABOVE = 5


@dataclass(frozen=True)
class KpiHandle:
    """Enough to find one history of a KPI from another process."""

    name: str
    path: Path
    identity: str
    settings: Settings

    def open(self) -> KpiState:
        return KpiState(self.path, self.identity, self.settings.step, self.settings.missing, owner=False)


@dataclass(frozen=True)
class TrainingJob:
    handle: KpiHandle
    spans: tuple[Span, ...]
    starter: Classifier
    incumbent: Model | None
    # Labels that may come back into use, whose points are kept too. With None, nothing is pruned.
    dormant: tuple[Span, ...] | None = None
    archive_only: bool = False
    defer_budget: bool = False  # a wide KPI then keeps its budget's threshold, and a second job sets it
    workers: int = 1
    dask_scheduler: str | None = None


@dataclass(frozen=True)
class TrainingResult:
    outcome: Outcome | None
    again_at: int | None


def learn(job: TrainingJob) -> TrainingResult:
    state, settings = job.handle.open(), job.handle.settings
    archived = archive_labels(state, job.spans)
    prune_at = None if job.dormant is None else prune_archive(state, job.spans + job.dormant)
    again_at = min((time for time in (archived.again_at, prune_at) if time is not None), default=None)
    if job.archive_only:
        return TrainingResult(None, again_at)
    material = gather(state, archived.excerpts, job.spans, settings)
    recent = recent_sample(state, _BUDGET_POINTS)
    if job.defer_budget and recent.series > _DEFER_BUDGET_ABOVE:
        recent, again_at = replace(recent, tracks=()), 0
    with executor(job.workers, job.dask_scheduler) as run:
        outcome = train(material.tracks, job.spans, settings, job.starter, job.incumbent, run, recent)
    return TrainingResult(replace(outcome, unused={**outcome.unused, **material.left_out}), again_at)


@dataclass(frozen=True, eq=False)
class Grouping:
    """The clusters of one step. `members` are in the order of their arrays."""

    clusters: Clusters
    members: list[SeriesId]
    identities: dict[str, str]  # of the members' KPIs
    made_at: float


@dataclass(frozen=True)
class ClusteringJob:
    """Cluster these series, or add them to the `earlier` grouping if there is one."""

    step: int
    keys: Mapping[KpiHandle, Sequence[str]]
    earlier: Grouping | None
    now: float


def group_series(job: ClusteringJob) -> Grouping:
    members = [(handle.name, key) for handle, keys in job.keys.items() for key in keys]
    identities = {handle.name: handle.identity for handle in job.keys}
    tracks = (track for handle, keys in job.keys.items() for track in _last_weeks(handle, keys))
    if job.earlier is None:
        return Grouping(cluster(tracks), members, identities, job.now)
    earlier = job.earlier
    return Grouping(
        earlier.clusters.joined(tracks),
        earlier.members + members,
        earlier.identities | identities,
        earlier.made_at,
    )


def _last_weeks(handle: KpiHandle, keys: Sequence[str]) -> Iterator[Track]:
    """A track for every key. It is empty if the series has been forgotten since the job was made."""
    history = handle.open().history
    end = history.end or 0
    found = history.tracks(keys, end - LOOKBACK, end)
    track = next(found, None)
    for key in keys:
        if track is not None and track.key == key:
            yield track
            track = next(found, None)
        else:
            yield Track(key, end, history.step, np.full(1, np.nan, np.float32))
