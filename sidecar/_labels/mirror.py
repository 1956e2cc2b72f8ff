"""Synchronises the label store with Grafana's annotations, in both directions."""

import logging
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

from sidecar._config import GrafanaConfig
from sidecar._formatting.text import printable
from sidecar._labels.alerts import AlertWriter
from sidecar._labels.events import Event, read_events
from sidecar._labels.grafana import GrafanaClient, GrafanaError
from sidecar._labels.label import Label, LabelError, Origin, Problem, Remote
from sidecar._labels.reconcile import reconciled
from sidecar._labels.retries import Retries
from sidecar._labels.store import LabelStore
from sidecar._labels.tags import Annotation, fit_in_grafana, label_tags, read_annotation

log = logging.getLogger(__name__)

_ATTEMPTS = 3


@dataclass(frozen=True)
class GrafanaStatus:
    up: bool | None = None  # None before the first poll
    last_sync: float | None = None
    lost: int = 0
    error: str = ""  # Grafana can be up and still refuse writes


def read_annotations(annotations: Iterable[Annotation], now: float = 0) -> tuple[list[Label], list[Problem]]:
    read = [read_annotation(annotation, now) for annotation in sorted(annotations, key=lambda each: each.id)]
    labels = [each for each in read if isinstance(each, Label)]
    return labels, [each for each in read if isinstance(each, Problem)]


class Mirror:
    def __init__(self, store: LabelStore, clock: Callable[[], float]) -> None:
        self.status = GrafanaStatus()
        self.unreadable: list[Problem] = []
        self.events: list[Event] = []
        self.alerts = AlertWriter()
        self._store = store
        self._clock = clock
        self._syncing = threading.Lock()
        self._sending, self._withdrawing = Retries[Label](), Retries[Label]()

    def sync(self, config: GrafanaConfig, kpis: Iterable[str]) -> None:
        with self._syncing:
            status = replace(self.status, up=False)
            try:
                with GrafanaClient(config) as grafana:
                    self._follow(grafana, f"{config.shown_url} {config.org_id or ''}", list(kpis))
                    status = GrafanaStatus(up=True, last_sync=self._clock())
                    self._exchange(grafana, config)
            except LabelError as error:
                status = replace(status, error=str(error))
            if status.error != self.status.error:
                log.log(
                    logging.WARNING if status.error else logging.INFO, status.error or "Grafana works again"
                )
            self.status = status

    def add(self, config: GrafanaConfig, label: Label) -> Label:
        """Adds a label. If Grafana refuses the write, the label is still used, and `sync` retries."""
        try:
            with GrafanaClient(config) as grafana:
                sent = self._send(grafana, label)
        except GrafanaError as error:
            self._store.update([label])
            log.warning("label %s is in use, and will be written to Grafana later: %s", label.id, error)
            return label
        if sent.origin == "local":
            self._store.update([sent])
        else:
            self._store.follow([sent], self._copies(sent))
        return sent

    def remove(self, config: GrafanaConfig, label: Label) -> None:
        with GrafanaClient(config) as grafana:
            self._delete(grafana, label)

    def _follow(self, grafana: GrafanaClient, address: str, kpis: list[str]) -> None:
        """Reads the annotations.

        If a label is added meanwhile it would look deleted, so they are read again.
        """
        for _ in range(_ATTEMPTS):
            revision, before = self._store.revision(), self._store.kept()
            annotations, now = grafana.meant_as_labels(kpis), self._clock()
            found, self.unreadable = read_annotations(annotations, now)
            moved = self._store.grafana() not in ("", address)
            present = {each.key for each in annotations}
            after = reconciled(before.values(), found, present, now, moved, grafana.has_new_store)
            changed = [label for label in after.values() if before.get(label.id) != label]
            if self._store.follow(changed, before.keys() - after.keys(), address, unless_past=revision):
                _log_losses(changed)
                return

    def _exchange(self, grafana: GrafanaClient, config: GrafanaConfig) -> None:
        """Sends the waiting writes and reads the events. A step that fails does not stop the others."""

        def waiting(origin: Origin) -> list[Label]:
            return [label for label in self._store.kept().values() if label.origin == origin]

        def take_events() -> None:
            self.events = read_events(grafana, config.event_tags, self._clock())

        errors = []
        for step in (
            lambda: self._sending.write(waiting("pending"), partial(self._deliver, grafana)),
            lambda: self._withdrawing.write(waiting("withdrawn"), partial(self._delete, grafana)),
            lambda: self.alerts.flush(grafana) if config.write_alerts else None,
            take_events,
        ):
            try:
                step()
            except GrafanaError as error:
                errors.append(error)
        if errors:
            raise errors[0]

    def _deliver(self, grafana: GrafanaClient, label: Label) -> None:
        """Sends a pending label. Another thread or process may remove the label during the request."""
        if self._store.all().get(label.id) != label:
            return
        sent = self._send(grafana, label)
        while True:
            revision = self._store.revision()
            outcome = sent if label.id in self._store.all() else replace(sent, origin="withdrawn")
            if self._store.follow([outcome], self._copies(sent), unless_past=revision):
                return

    def _send(self, grafana: GrafanaClient, label: Label) -> Label:
        """Creates the label's annotation. A label that Grafana cannot store is returned as a local one."""
        start, end, tags = label.start * 1000, label.end * 1000, label_tags(label)
        if not fit_in_grafana(tags):
            return replace(label, origin="local")
        try:
            ours = grafana.create(tags, start, end, label.text or label.kind)
        except GrafanaError as error:
            if error.status != 400:
                raise
            log.warning("label %s is kept only in the local store: %s", label.id, error)
            return replace(label, origin="local")
        # A replica or a shard may have sent the same label. The first annotation is kept.
        found, _ = read_annotations(grafana.find([label.kind], start, end), self._clock())
        duplicates = (each.remote for each in found if each.meaning == label.meaning and each.remote)
        remote = next(duplicates, Remote(ours, 0, int(self._clock())))
        if remote.id < ours:
            grafana.delete(ours)
        return replace(label, origin="grafana", remote=remote)

    def _copies(self, sent: Label) -> list[str]:
        """The ids under which a concurrent poll has already stored the same annotation."""
        key = sent.remote and sent.remote.key
        others = (each for each in self._store.kept().values() if each.id != sent.id)
        return [each.id for each in others if each.remote and each.remote.key == key]

    def _delete(self, grafana: GrafanaClient, label: Label) -> None:
        """Checks the annotation first, because an emptied Grafana may have given its id to another one."""
        if label.remote is None:  # withdrawn just now: the next poll looks for its annotation
            return
        tags = [label.kind, label.kind.title(), label.kind.upper()]
        if label.remote.key in {each.key for each in grafana.find(tags)}:
            grafana.delete(label.remote.id)
        self._store.follow(delete=[label.id])


def _log_losses(changed: list[Label]) -> None:
    for label in changed:
        if label.origin == "deleted":
            log.warning(
                "no longer a label in Grafana: %s, from %d to %d; "
                "if nobody deleted it, `kpi-sidecar labels add --lost` brings it back",
                printable(" ".join(label_tags(label)), 1000),
                label.start,
                label.end,
            )
    if lost := sum(label.origin == "lost" for label in changed):
        log.warning(
            "%d annotations vanished from Grafana and stay in use; write them back with "
            "`kpi-sidecar labels add --lost`, or drop them with `labels remove --lost`",
            lost,
        )
