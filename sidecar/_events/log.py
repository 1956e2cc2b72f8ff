"""The service's single entry point to events, whatever their source."""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Protocol

from sidecar._config import Config
from sidecar._domain.errors import SidecarError
from sidecar._domain.settings import HOUR
from sidecar._events.rollouts import find_rollouts
from sidecar._events.store import EventStore
from sidecar._labels.events import Event
from sidecar._sources.base import Source

log = logging.getLogger(__name__)

JUST_BEFORE = 30 * 60  # seconds before an incident in which a notification names an event
SHOWN_BEFORE = HOUR  # The review page and `investigate` list the events from this long before.

_FIRST_STEPS = 360  # searched for rollouts at the start: six hours at a step of one minute
_OVERLAP = 300  # seconds that are searched again, since samples may arrive late

LabelSets = Collection[Mapping[str, str]]


class Annotations(Protocol):
    def events(self, start: float, end: float) -> list[Event]:
        """Grafana's events, as of the last poll."""


def concerning(events: Iterable[Event], start: float, end: float, about: LabelSets | None) -> list[Event]:
    """Those that touch the span and concern one of the label sets, oldest first. None stands for any."""
    touching = (each for each in events if each.start <= end and each.end >= start)
    return sorted(each for each in touching if about is None or any(map(each.concerns, about)))


class EventLog:
    """`between` and `just_before` read memory only, and are safe on any thread."""

    def __init__(self, folder: Path, annotations: Annotations, clock: Callable[[], float]) -> None:
        self.store = EventStore(folder)
        self._annotations, self._clock = annotations, clock
        self._searched_until = self._tried_at = 0.0

    def between(self, start: float, end: float, about: LabelSets | None = None) -> list[Event]:
        return concerning([*self.store.events, *self._annotations.events(start, end)], start, end, about)

    def just_before(self, time: float, about: LabelSets) -> list[Event]:
        """The events to name with an incident that was raised at `time`, most relevant first.

        An event that names the service comes before a general one, and a posted or annotated event comes
        before one found in metrics. Otherwise the latest comes first.
        """
        found = self.between(time - JUST_BEFORE, time, about)
        return sorted(found, key=lambda each: (not each.match, each.source == "metrics", -each.start))

    def poll(self, source: Source | None, config: Config) -> None:
        """Read other shards' events, and look for rollouts when that is due. It may wait for I/O."""
        now, step = self._clock(), min(60, max(5, min((kpi.step for kpi in config.kpis), default=60)))
        try:
            self.store.refresh()
            if source and abs(now - self._tried_at) >= step:
                self._tried_at = now
                since = max(now - _FIRST_STEPS * step, min(now, self._searched_until) - _OVERLAP)
                if found := find_rollouts(source, since, now, step):
                    self.store.add(found)
                self._searched_until = now
        # The KPIs already report a server that is down, and the disk watch reports a full disk.
        except SidecarError as error:
            log.debug("events were not updated: %s", error)
