"""Reads and changes labels. All other code goes through this class, wherever a label was made."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

from sidecar._config import Config, KpiConfig
from sidecar._domain.track import Span
from sidecar._formatting.text import quoted
from sidecar._labels.events import Event
from sidecar._labels.grafana import GrafanaError
from sidecar._labels.label import (
    KINDS,
    Label,
    LabelError,
    Pairs,
    Problem,
    UnknownLabel,
    canonical_match,
    new_id,
    new_label,
)
from sidecar._labels.mirror import GrafanaStatus, Mirror
from sidecar._labels.periods import Timed, on_grid, overlap, without
from sidecar._labels.resolve import LabelIndex, SeriesIndex
from sidecar._labels.store import LabelStore
from sidecar._labels.tags import fit_in_grafana, label_tags
from sidecar._labels.verdicts import Effect, Observer, StoredVerdicts, observed_in
from sidecar._sources.series import series_key, series_labels

__all__ = ["Change", "GrafanaStatus", "LabelBook"]

log = logging.getLogger(__name__)

_MOST_LOGGED = 20

_Cuts = dict[str, list[Timed]]  # the spans to cut out of one label, by KPI


@dataclass(frozen=True)
class Change:
    removed: list[Label]
    added: list[Label]
    # Stored labels that already say what a new label says.
    repeated: list[Label] = field(default_factory=list)


class LabelBook:
    """Any thread may call it. Reads use the local store and never wait for Grafana."""

    def __init__(self, store: LabelStore, config: Config, clock: Callable[[], float] = time.time) -> None:
        self._store = store
        self.config = config
        self._mirror = Mirror(store, clock)
        self._editing = threading.RLock()
        self._reconfigured = 0
        self._cached: tuple[int, LabelIndex] | None = None
        self._logged: set[str] = set()

    def reconfigure(self, config: Config) -> None:
        self.config = config
        self._reconfigured += 1

    def close(self) -> None:
        self._store.close()

    def sync(self) -> None:
        """Reads Grafana's annotations, then writes what is waiting. A fault goes to `status` and the log."""
        self._store.revision()  # this loads what other processes have written
        if grafana := self.config.grafana:
            self._mirror.sync(grafana, (kpi.name for kpi in self.config.kpis))
            self.problems()

    @property
    def status(self) -> GrafanaStatus:
        """Grafana's status. It comes from memory, so that a disk that hangs cannot delay /metrics."""
        lost = sum(label.origin == "lost" for label in self._store.last_read()[1].values())
        return replace(self._mirror.status if self.config.grafana else GrafanaStatus(), lost=lost)

    def events(self, start: float, end: float) -> list[Event]:
        """The annotations with one of `grafana.event_tags` that touch a span, as of the last poll."""
        known = self._mirror.events if self.config.grafana else []
        return [event for event in known if event.start <= end and event.end >= start]

    def revision(self) -> int:
        """A number that differs after any change, also a change by another process."""
        return self._store.revision() + self._reconfigured

    def labels(self, kpi: str | None = None) -> list[Label]:
        return self._index().of(kpi)

    def spans(self, kpi: str, keys: Iterable[str]) -> list[Span]:
        """The KPI's labels as spans. A label that covers none of `keys` is left out."""
        return self._index().spans(kpi, keys)

    def last_read(self) -> LabelIndex:
        """The labels as this process last read or wrote them, for callers that must not wait for the disk.

        The result is the same object until the labels or the configuration change.
        """
        stored, labels = self._store.last_read()
        revision, cached = stored + self._reconfigured, self._cached
        if cached is None or cached[0] != revision:
            cached = self._cached = revision, LabelIndex(self.config.kpis, labels.values())
        return cached[1]

    def problems(self, keys_of: Mapping[str, Iterable[str]] | None = None) -> list[Problem]:
        """Lists the unusable labels, and logs new ones. `keys_of` has the series to check `match` against."""
        unreadable = self._mirror.unreadable if self.config.grafana else []
        found = self._index().problems(unreadable, keys_of or {})
        new = [problem.message for problem in found if problem.message not in self._logged]
        self._logged.update(new)
        for message in new[:_MOST_LOGGED]:
            log.warning("not used: %s", message)
        if len(new) > _MOST_LOGGED:
            log.warning(
                "%d more labels are not used; `kpi-sidecar check` lists them", len(new) - _MOST_LOGGED
            )
        return found

    def kpi(self, name: str) -> KpiConfig:
        """A KPI by its present or a previous name."""
        index = self._index()
        if kpi := index.kpi(name):
            return kpi
        raise LabelError(index.unknown(name))

    def timezone(self, name: str) -> str:
        """The KPI's time zone, or UTC if the KPI is not configured."""
        kpi = self._index().kpi(name)
        return kpi.timezone if kpi else "UTC"

    def add(
        self,
        kpi: str,
        kind: str,
        start: float,
        end: float,
        match: Pairs = (),
        text: str = "",
        author: str = "",
    ) -> Label:
        """Stores a label as `judge` does. Returns it, or the stored label that says the same already."""
        change = self.judge([new_label([self.kpi(kpi).name], kind, start, end, match, text, author)])
        return (change.repeated or change.added)[0]

    def add_all(self, labels: Iterable[Label]) -> list[Label]:
        """Stores the labels as `judge` does, and returns those that were new."""
        given = list(labels)
        meanings = {label.meaning for label in given}
        return [label for label in self.judge(given).added if label.meaning in meanings]

    def judge(
        self, labels: Sequence[Label], observe: Observer | None = None, event: Timed | None = None
    ) -> Change:
        """Stores new labels, all or none, in place of the earlier verdicts on the same events.

        `observe` tells of a KPI's series and alerts; by default they are read from the state folder. `event`
        is the span of the incident that the labels judge. One label goes to Grafana at once, and several go
        with the next `sync`.
        """
        with self._editing:
            by_meaning = {label.meaning: label for label in self._store.all().values()}
            repeated = {
                label.id: by_meaning[label.meaning] for label in labels if label.meaning in by_meaning
            }
            restated = {label.id for label in repeated.values()}
            cuts: dict[Label, _Cuts] = defaultdict(lambda: defaultdict(list))
            notes = {}
            for kpi, new, old, effect in self._affected(labels, observe, event):
                if effect == "repeats" and len(new.kpis) == 1:
                    repeated[new.id] = old
                elif old.id not in restated:
                    cuts[old][kpi.name].append(new if effect == "cuts" else old)
                    if old.kind == new.kind:
                        notes[new.id] = old.text
            added = [
                replace(label, text=label.text or notes.get(label.id, ""))
                for label in labels
                if label.id not in repeated
            ]
            added += [part for old, spans in cuts.items() for part in self._remainder(old, spans)]
            if len(labels) == len(added) == 1 and not cuts:
                return Change([], [self.restore(added[0])])
            change = self._commit(list(cuts), added)
            if len(labels) == 1:
                change = self._send_now(change)
            return replace(change, repeated=list(repeated.values()))

    def retract(self, labels: Sequence[Label], observe: Observer, event: Timed) -> Change:
        """Removes the verdicts on an incident: the stored labels that `labels` would repeat or replace."""
        with self._editing:
            cuts: dict[Label, _Cuts] = defaultdict(dict)
            for kpi, _, old, effect in self._affected(labels, observe, event):
                if effect != "cuts":
                    cuts[old][kpi.name] = [old]
            rest = [part for old, spans in cuts.items() for part in self._remainder(old, spans)]
            return self._commit(list(cuts), rest)

    def restore(self, label: Label) -> Label:
        """Brings back a removed label, under the same id."""
        with self._editing:
            stored = self._store.all()
            if twin := next((each for each in stored.values() if each.meaning == label.meaning), None):
                return twin
            label = self._unsent(replace(label, id=new_id()) if label.id in stored else label)
            if label.origin == "pending" and self.config.grafana:
                return self._mirror.add(self.config.grafana, label)
            self._store.update([label])
            return label

    def get(self, label_id: str) -> Label:
        if label := self._store.all().get(label_id):
            return label
        raise UnknownLabel(f"there is no label {quoted(label_id)}; `kpi-sidecar labels list` shows the ids")

    def remove(self, label_id: str) -> Label:
        """Fails if the label is in Grafana and Grafana is down, since the next poll would bring it back."""
        with self._editing:
            label = self.get(label_id)
            if label.origin == "grafana" and self.config.grafana:
                self._mirror.remove(self.config.grafana, label)
            elif label.origin == "pending":  # a write may be in progress, or its reply may have been lost
                self._store.update([replace(label, origin="withdrawn")])
            else:
                self._store.update(delete=[label.id])
            return label

    def unmark(
        self, kpi: str, start: int, end: int, match: Pairs | None = None, kinds: Collection[str] = KINDS
    ) -> Change:
        """Cuts a span out of the KPI's labels, or of those that cover the series whose labels are `match`."""
        config, series = self.kpi(kpi), canonical_match(match or ())
        new_label([kpi], "normal", start, end, series)  # the same checks as for a new label
        span, one = (
            on_grid(int(start), int(end), config.step),
            SeriesIndex(config, [series_key(dict(series))]),
        )
        with self._editing:
            cut = [
                label
                for label in self.labels(config.name)
                if label.kind in kinds
                and overlap(span, on_grid(label.start, label.end, config.step))
                and (match is None or one.select(label.match, label.exact))
            ]
            rest = [part for label in cut for part in self._remainder(label, {config.name: [span]})]
            return self._exchange(cut, rest)

    def undo(self, change: Change) -> Change:
        """Reverts a change, unless all its labels have since been removed or replaced."""
        with self._editing:
            stored = self._store.all()
            standing = [label for label in change.added if label.id in stored]
            return self._exchange(standing, change.removed if standing or not change.added else [])

    def vanished(self, kpi: str | None = None) -> list[Label]:
        """The labels that Grafana no longer has, whether or not they are in use."""
        found = (label for label in self._store.kept().values() if label.origin in ("lost", "deleted"))
        return LabelIndex(self.config.kpis, found).of(kpi)

    def forget_lost(self) -> int:
        """Accepts that the annotations that vanished were deleted on purpose."""
        vanished = self.vanished()
        self._store.update(delete=[label.id for label in vanished])
        return len(vanished)

    def resend_lost(self) -> list[Label]:
        """Writes vanished labels to Grafana again, or makes them local if no Grafana is configured.

        If any labels are `lost`, only those are written, and not the ones that people deleted.
        """
        with self._editing:
            vanished = self.vanished()
            chosen = [label for label in vanished if label.in_use] or vanished
            said = {label.meaning for label in self._store.all().values() if label.origin != "lost"}
            new = list({label.meaning: label for label in chosen if label.meaning not in said}.values())
            self._store.update(map(self._unsent, new), delete=[label.id for label in chosen])
        self.sync()
        return new

    def note_alert(self, kpi: str, key: str | None, start: int, end: int, text: str = "") -> None:
        """Queues an alert for `sync` to write. Call it again as the alert goes on. A fleet's has no `key`."""
        if self.config.grafana and self.config.grafana.write_alerts:
            self._mirror.alerts.note(
                kpi, canonical_match(series_labels(key) if key else ()), start, end, text
            )

    def _index(self) -> LabelIndex:
        self._store.revision()  # this loads what other processes have written
        return self.last_read()

    def _unsent(self, label: Label) -> Label:
        for_grafana = self.config.grafana and fit_in_grafana(label_tags(label))
        return replace(label, origin="pending" if for_grafana else "local", remote=None)

    def _affected(
        self, labels: Iterable[Label], observe: Observer | None, event: Timed | None
    ) -> Iterator[tuple[KpiConfig, Label, Label, Effect]]:
        """Each new label, with each stored label that it affects and the KPI in which the two meet."""
        index, stored = self._index(), dict[str, StoredVerdicts]()
        observe = observe or partial(observed_in, self._store.path.parent, self.config)
        for new in labels:
            for kpi in filter(None, map(index.kpi, new.kpis)):
                if kpi.name not in stored:
                    stored[kpi.name] = StoredVerdicts(kpi, index.of(kpi.name), observe)
                for old, effect in stored[kpi.name].affected_by(new, event):
                    yield kpi, new, old, effect

    def _remainder(self, label: Label, cuts: _Cuts) -> list[Label]:
        """What is left of a label after the cuts. It stays whole for any other KPIs that it names."""
        rest, index = [], self.last_read()
        for name, spans in cuts.items():
            step = self.kpi(name).step
            parts = without(label, [on_grid(span.start, span.end, step) for span in spans], step)
            rest += [replace(label, id=new_id(), kpis=(name,), start=a, end=b) for a, b in parts]
        if others := tuple(
            name for name in label.kpis if not ((kpi := index.kpi(name)) and kpi.name in cuts)
        ):
            rest.append(replace(label, id=new_id(), kpis=others))
        return rest

    def _commit(self, old: list[Label], new: list[Label]) -> Change:
        """Exchanges labels in one transaction, without asking Grafana. `sync` then brings Grafana in line."""
        stored, added = self._store.all(), dict[str, Label]()
        old = [stored[label.id] for label in old if label.id in stored]
        known = {label.meaning for label in stored.values()} - {label.meaning for label in old}
        for label in new:
            if label.meaning not in known:
                known.add(label.meaning)
                free_id = new_id() if label.id in stored or label.id in added else label.id
                added[free_id] = self._unsent(replace(label, id=free_id))
        shared = ("pending", "grafana") if self.config.grafana else ("pending",)
        withdrawn = [replace(label, origin="withdrawn") for label in old if label.origin in shared]
        self._store.update([*added.values(), *withdrawn], delete=[label.id for label in old])
        return Change(old, list(added.values()))

    def _send_now(self, change: Change) -> Change:
        """Sends a committed change to Grafana. Anything that Grafana refuses waits for `sync`."""
        if not (grafana := self.config.grafana):
            return change
        added = [
            self._mirror.add(grafana, each) if each.origin == "pending" else each for each in change.added
        ]
        with suppress(GrafanaError):
            for label in change.removed:
                if label.origin == "grafana":
                    self._mirror.remove(grafana, label)
        return Change(change.removed, added)

    def _exchange(self, old: list[Label], new: list[Label]) -> Change:
        """Exchanges labels, or fails whole if Grafana is down.

        New labels go first, so a crash loses nothing.
        """
        if not self.config.grafana:
            return self._commit(old, new)
        existing, done = set(self._store.all()), Change([], [])
        try:
            for label in new:
                if (made := self.restore(label)).id not in existing:
                    existing.add(made.id)
                    done.added.append(made)
            for label in old:
                done.removed.append(self.remove(label.id))
        except LabelError:
            for label in done.removed:
                self.restore(label)
            for label in done.added:
                self.remove(label.id)
            raise
        return done
