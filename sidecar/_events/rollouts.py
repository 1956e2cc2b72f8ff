"""Finds rollouts in metrics that most sites already have. A site that lacks a metric finds nothing in it."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sidecar._config import KpiConfig
from sidecar._events.store import with_id
from sidecar._formatting.text import printable
from sidecar._labels.events import Event
from sidecar._sources.base import Batch, Source, SourceError
from sidecar._sources.series import series_labels

log = logging.getLogger(__name__)

LOOKBACK = 15 * 60  # seconds for which a service may be down between its old version and its new one
_RESTARTS_NAMED = 3  # more restarts of one job at one time become one event

_PLACE = ("cluster", "namespace")
_BUILD = ("version", "revision", "commit", "git_commit", "git_sha", "sha", "git_version", "build", "tag")
_RANDOM = "[bcdfghjklmnpqrstvwxz2456789]"  # the characters from which Kubernetes makes its suffixes
_WORKLOAD_OF_POD = (
    f"(.+?)(-{_RANDOM}{{6,10}}-{_RANDOM}{{5}}|-[0-9]{{8}}-{_RANDOM}{{5}}|-[a-z0-9]{{5}}|-[0-9]+)?"
)
# A rollback scales an old ReplicaSet up again. Without the count of replicas, only new ones can be seen.
_REPLICA_SETS = (
    'kube_replicaset_spec_replicas > 0 or (count by (cluster, namespace, replicaset) ({__name__=~"'
    'kube_replicaset_(created|owner)"}) unless on (namespace) kube_replicaset_spec_replicas)'
)
_RESTART_AGES = "(time() - process_start_time_seconds < 300) and changes(process_start_time_seconds[10m]) > 0"


@dataclass(frozen=True)
class _Versions:
    """Series whose labels say which version of something runs. A rollout is a version that joins others."""

    series: str
    subject: tuple[str, ...]  # the labels that say what runs; they become the event's `match`
    part: tuple[str, ...]  # the labels that tell apart parts of the subject, each with its own version
    version: tuple[str, ...]
    text: Callable[[dict[str, str], str], str]  # from the labels and the version

    @property
    def query(self) -> str:
        return f"count by ({', '.join((*self.subject, *self.part, *self.version))}) ({self.series})"


def _service(labels: dict[str, str]) -> str:
    return labels.get("service") or labels.get("app") or labels.get("job") or "A service"


_VERSIONED = (
    _Versions(
        f'label_replace({_REPLICA_SETS}, "deployment", "$1", "replicaset", "(.+)-[^-]+")',
        (*_PLACE, "deployment"),
        (),
        ("replicaset",),
        lambda labels, version: f"{labels.get('deployment', 'A workload')} rolled out ReplicaSet {version}",
    ),
    _Versions(
        f'label_replace(kube_pod_container_info, "workload", "$1", "pod", "{_WORKLOAD_OF_POD}")',
        (*_PLACE, "workload"),
        ("container",),
        ("image",),
        lambda labels, version: f"{labels.get('workload', 'A workload')} began to run the image {version}",
    ),
    _Versions(
        '{__name__=~"(.+_)?build_info"}',
        (*_PLACE, "job", "service", "app"),
        ("__name__",),
        _BUILD,
        lambda labels, version: f"{_service(labels)} began to run version {version}",
    ),
)


def find_rollouts(source: Source, start: float, end: float, step: int) -> list[Event]:
    """The rollouts between `start` and `end`, oldest first. A query that fails does not stop the others."""
    first, last = int(start - LOOKBACK) // step * step, int(end) // step * step

    def fetch(query: str) -> Batch:
        kpi = KpiConfig(name="rollouts", query=query).model_copy(update={"step": step})
        try:
            return source.fetch(kpi, first, last)
        except SourceError as error:
            if error.reason in ("unreachable", "timeout", "rate_limited"):
                raise  # the other queries would only add to the server's trouble
            log.debug("a query for rollouts failed: %s", error)
            return Batch([], np.zeros((0, 0), np.float32))

    found = [event for kind in _VERSIONED for event in _new_versions(kind, fetch(kind.query), first, step)]
    found += _restarts(fetch(_RESTART_AGES), first, step)
    return sorted(each for each in found if each.start >= start)


def _new_versions(kind: _Versions, batch: Batch, first: int, step: int) -> Iterator[Event]:
    labels, present = [series_labels(key) for key in batch.keys], np.isfinite(batch.values)
    rows_of = defaultdict(list)
    for row, each in enumerate(labels):
        rows_of[tuple(each.get(name) for name in (*kind.subject, *kind.part))].append(row)
    for rows in (rows for rows in rows_of.values() if len(rows) > 1):
        reported = np.flatnonzero(present[rows].any(axis=0))  # a failed scrape hides all versions alike
        for row in rows:
            running = present[row, reported]
            version = " ".join(labels[row][name] for name in kind.version if name in labels[row])
            for index in np.flatnonzero(running[1:] & ~running[:-1]).tolist():
                # An old version that returns beside the one that ran last, as a flapping canary does, is no
                # rollout. A rollback is, because the other version then leaves.
                if not running[: index + 1].any() or present[rows, reported[-1]].sum() == running[-1] == 1:
                    time = first + step * int(reported[index + 1])
                    yield _event(time, kind.text(labels[row], version), labels[row], kind.subject)


def _restarts(ages: Batch, first: int, step: int) -> Iterator[Event]:
    """Each point is the age in seconds of a process that has just restarted."""
    by_job: dict[tuple[object, ...], list[tuple[int, dict[str, str]]]] = defaultdict(list)
    subject = (*_PLACE, "job", "service", "app")
    for key, row in zip(ages.keys, ages.values.astype(np.float64), strict=True):
        labels, seen = series_labels(key), np.flatnonzero(np.isfinite(row))
        starts = np.round(first + step * seen - row[seen]).astype(np.int64)
        for start in starts[
            np.diff(starts, prepend=0) > 2
        ].tolist():  # a process's start time jitters a little
            by_job[*(labels.get(name) for name in subject), start // 300].append((start, labels))
    for restarts in by_job.values():
        if len(restarts) > _RESTARTS_NAMED:
            start, labels = min(restarts, key=lambda each: each[0])
            yield _event(start, f"Several processes of {_service(labels)} restarted", labels, subject)
            continue
        for start, labels in restarts:
            where = labels.get("pod") or labels.get("instance")
            text = f"{_service(labels)} restarted" + (f" on {where}" if where else "")
            yield _event(start, text, labels, (*subject, "instance"))


def _event(time: int, text: str, labels: dict[str, str], subject: tuple[str, ...]) -> Event:
    match = {name: labels[name] for name in subject if name in labels}
    return with_id(Event(time, time, printable(text, 300), match=match, source="metrics"))
