"""Keeps the label store and Grafana in step."""

import logging
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from sidecar._config import GrafanaConfig
from sidecar._labels.alerts import AlertWriter
from sidecar._labels.grafana import GrafanaClient, GrafanaError
from sidecar._labels.label import Label, LabelError, Problem, Remote
from sidecar._labels.reconcile import reconciled
from sidecar._labels.store import LabelStore
from sidecar._labels.tags import Annotation, label_tags, read_annotation
from sidecar._text import printable

log = logging.getLogger(__name__)

_ATTEMPTS = 3


@dataclass(frozen=True)
class GrafanaStatus:
    up: bool | None = None  # None until it has been tried
    last_sync: float | None = None
    lost: int = 0
    error: str = ""  # it can be up and still refuse writes


def read_annotations(annotations: Iterable[Annotation], now: float = 0) -> tuple[list[Label], list[Problem]]:
    read = [read_annotation(annotation, now) for annotation in sorted(annotations, key=lambda each: each.id)]
    labels = [each for each in read if isinstance(each, Label)]
    return labels, [each for each in read if isinstance(each, Problem)]


class Mirror:
    def __init__(self, store: LabelStore, clock: Callable[[], float]) -> None:
        self.status = GrafanaStatus()
        self.unreadable: list[Problem] = []
        self.alerts = AlertWriter()
        self._store = store
        self._clock = clock
        self._syncing = threading.Lock()

    def sync(self, config: GrafanaConfig) -> None:
        with self._syncing:
            status = replace(self.status, up=False)
            try:
                with GrafanaClient(config) as grafana:
                    self._follow(grafana, f"{config.shown_url} {config.org_id or ''}")
                    status = GrafanaStatus(up=True, last_sync=self._clock())
                    for label in self._store.all().values():
                        if label.origin == "pending" and self._store.all().get(label.id) == label:
                            self._send(grafana, label)
                    if config.write_alerts:
                        self.alerts.flush(grafana)
            except LabelError as error:
                status = replace(status, error=str(error))
            if status.error != self.status.error:
                log.log(
                    logging.WARNING if status.error else logging.INFO, status.error or "Grafana works again"
                )
            self.status = status

    def add(self, config: GrafanaConfig, label: Label) -> Label:
        """If Grafana does not take it, the label is used all the same and `sync` tries again."""
        try:
            with GrafanaClient(config) as grafana:
                return self._send(grafana, label)
        except GrafanaError as error:
            self._store.update([label])
            log.warning("label %s is in use, and will be written to Grafana later: %s", label.id, error)
            return label

    def remove(self, config: GrafanaConfig, label: Label) -> None:
        """It looks first, because after a loss the same id may be somebody else's annotation."""
        with GrafanaClient(config) as grafana:
            tags = [label.kind, label.kind.title(), label.kind.upper()]
            if label.remote and label.remote.key in {each.key for each in grafana.find(tags)}:
                grafana.delete(label.remote.id)
        self._store.follow(delete=[label.id])

    def _follow(self, grafana: GrafanaClient, address: str) -> None:
        """A label that is written while the annotations are read would look deleted, so it starts again."""
        for _ in range(_ATTEMPTS):
            revision, before = self._store.revision(), self._store.all()
            annotations, now = grafana.meant_as_labels(), self._clock()
            found, self.unreadable = read_annotations(annotations, now)
            moved = self._store.grafana() not in ("", address)
            after = reconciled(before.values(), found, {each.key for each in annotations}, now, moved)
            changed = [label for label in after.values() if before.get(label.id) != label]
            gone = before.keys() - after.keys()
            if self._store.follow(changed, gone, grafana=address, unless_past=revision):
                _log_losses([before[each] for each in gone], sum(each.origin == "lost" for each in changed))
                return

    def _send(self, grafana: GrafanaClient, label: Label) -> Label:
        start, end = label.start * 1000, label.end * 1000
        try:
            ours = grafana.create(label_tags(label), start, end, label.text or label.kind)
        except GrafanaError as error:
            if error.status != 400:
                raise
            log.warning("label %s is kept only in the local store: %s", label.id, error)
            self._store.update([local := replace(label, origin="local")])
            return local
        # A replica or a shard may have sent the same label. The first annotation stands.
        found, _ = read_annotations(grafana.find([label.kind], start, end), self._clock())
        twins = (each.remote for each in found if each.meaning == label.meaning and each.remote)
        remote = next(twins, Remote(ours, 0, int(self._clock())))
        if remote.id < ours:
            grafana.delete(ours)
        sent = replace(label, origin="grafana", remote=remote)
        copies = [
            each.id for each in self._store.all().values() if each.remote and each.remote.key == remote.key
        ]
        self._store.follow([sent], set(copies) - {sent.id})
        return sent


def _log_losses(deleted: list[Label], lost: int) -> None:
    """A Grafana that loses its only few annotations looks like a person deleting them, so each is logged."""
    for label in deleted:
        tags = printable(" ".join(label_tags(label)), 1000)
        log.info("no longer a label in Grafana: %s, from %d to %d", tags, label.start, label.end)
    if lost:
        log.warning(
            "%d annotations vanished from Grafana and stay in use; write them back with "
            "`kpi-sidecar labels add --lost`, or drop them with `labels remove --lost`",
            lost,
        )
