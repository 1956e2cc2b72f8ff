"""Finds the incidents in a history that was read or replayed, so that the review page has them too."""

import threading
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import replace

from sidecar._config import KpiConfig
from sidecar._domain.detections import Detections
from sidecar._domain.track import Track
from sidecar._incidents.evidence import Departure, SeriesId, departures
from sidecar._incidents.model import Incident
from sidecar._incidents.profile import week_before
from sidecar._incidents.replay import replay_group
from sidecar._service.incidents.live import LiveGroups, Spans
from sidecar._service.incidents.profiles import Values, read_tracks

_MOST_REMEMBERED = 100_000  # departures, about 30 MB until they are weighed


class PastDepartures:
    def __init__(self, values: Values) -> None:
        self._values = values
        self._lock = threading.Lock()
        self._arrived: deque[Departure] = deque(maxlen=_MOST_REMEMBERED)
        self._by_group: defaultdict[tuple[bool, str], list[Departure]] = defaultdict(list)
        self._queued_until: dict[str, int] = {}  # the newest departure that each KPI has queued

    @property
    def is_waiting(self) -> bool:
        return bool(self._arrived or self._by_group)

    def is_waiting_at(self, kpi: str, time: int) -> bool:
        """Whether an incident of this KPI at this time may still be found."""
        return self.is_waiting and time <= self._queued_until.get(kpi, -1)

    def add(self, kpi: KpiConfig, keys: Sequence[str], detections: Detections) -> None:
        """Queue the departures in these scores. This is safe on any thread."""
        found = departures(kpi.name, keys, kpi, detections)
        with self._lock:
            self._arrived += found
            times = [each.point.time for each in found]
            self._queued_until[kpi.name] = max([self._queued_until.get(kpi.name, -1), *times])

    def weigh_one_group(self, both: tuple[LiveGroups, LiveGroups], spans_of: Spans) -> list[Incident]:
        """Find one group's past incidents.

        `both` has the groups of the paging KPIs, and of those in shadow.
        """
        with self._lock:
            arrived = list(self._arrived)
            self._arrived.clear()
        for each in arrived:
            for live in both:
                if kpi := live.kpis.get(each.series[0]):
                    self._by_group[live.shadow, live.index.group_of(kpi, each.series[1])].append(each)
        if not self._by_group:
            return []
        (shadow, name), found = self._by_group.popitem()
        live = both[shadow]
        if name not in live.index.labels:
            return []
        times = [each.point.time for each in found]

        def tracks_of(series: SeriesId) -> list[Track]:
            kpi, start = live.kpis.get(series[0]), week_before(min(times))[0]
            return read_tracks(self._values, kpi, [series[1]], start, max(times)) if kpi else []

        replayed = replay_group(found, live.index.sizes[name], tracks_of, live.level(name, spans_of))
        # The replay extends the last incident beyond the newest point, so cut it off there.
        newest = max(live.time, *times)
        return [live.named(name, replace(each, end=min(each.end, newest))) for each in replayed.incidents]
