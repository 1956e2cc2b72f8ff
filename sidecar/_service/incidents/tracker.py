"""The service's single entry point to incidents."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

from sidecar._config import Config, KpiConfig
from sidecar._domain.detections import Detections
from sidecar._domain.track import Span
from sidecar._incidents.model import Incident
from sidecar._service.export.exposition import Samples
from sidecar._service.incidents.calls import CallWatch
from sidecar._service.incidents.live import LiveGroups, Spans
from sidecar._service.incidents.log import IncidentLog
from sidecar._service.incidents.metrics import GroupRenderer, kpi_samples
from sidecar._service.incidents.notes import Notes
from sidecar._service.incidents.paging import Pager
from sidecar._service.incidents.past import PastDepartures
from sidecar._service.incidents.profiles import Values
from sidecar._service.investigation import zone_of
from sidecar._service.sharding import Shard
from sidecar._service.status import KpiStatus, NotFound
from sidecar._state.folder import INCIDENTS, StateFolder

_STALLED_AFTER = 90  # seconds
_PAST_A_STEP = 0.2  # each step may spend this many seconds on past incidents


@dataclass(frozen=True)
class _Tracking:
    """The tracking for one configuration. KPIs in shadow have their own groups, which hold back no page."""

    config: Config
    paging: LiveGroups
    shadow: LiveGroups
    pagers: tuple[Pager, ...]


class Incidents:
    """Tracks incidents. One thread calls `step`. The other methods are thread-safe, and never block."""

    def __init__(
        self, folder: StateFolder, shard: Shard, values: Values, spans: Spans, notes: Notes, now: float
    ) -> None:
        self._shard, self._values, self._spans, self._notes = shard, values, spans, notes
        self._log = IncidentLog(folder.path / INCIDENTS / f"{shard.index}.npz", now)
        self._past = PastDepartures(values)
        self._renderer = GroupRenderer(shard)
        self._config: Config | None = None
        self._calls: CallWatch | None = None
        self._tracking: _Tracking | None = None
        self._written: dict[str, dict[str, str]] = {}
        self._usual: Samples = {}
        self._stalled: Samples = {}
        self._groups: Samples = {}
        self._stepped_at = time.monotonic()

    @property
    def write_error(self) -> str:
        return self._log.write_error

    @property
    def calls(self) -> CallWatch:
        assert self._calls, "configure comes first"
        return self._calls

    def configure(self, config: Config) -> None:
        kpis = [kpi for kpi in config.kpis if self._shard.owns(kpi.name)]
        self._usual = kpi_samples(kpis, grouped=bool(config.incidents.group_by))
        self._stalled = kpi_samples(kpis, grouped=False)
        if self._calls is None or self._calls.dependencies != config.incidents.dependencies:
            self._calls = CallWatch(config)
        self._config, self._stepped_at = config, time.monotonic()

    def remember(self, kpi: KpiConfig, keys: Sequence[str], detections: Detections) -> None:
        """Take scores from a backfill or a replay. Their incidents are listed, but page nobody."""
        if self._config and self._config.incidents.group_by:
            self._past.add(kpi, keys, detections)

    def step(self, config: Config, statuses: Sequence[KpiStatus], now: float) -> None:
        """Update the incidents. `statuses` has every KPI that this shard runs under `config`."""
        tracking = self._tracking
        if tracking is None or tracking.config is not config:
            both = [LiveGroups(config, shadow, self._log, self._values) for shadow in (False, True)]
            pagers = tuple(Pager(live, self._log, self._shard.count > 1) for live in both)
            tracking = self._tracking = _Tracking(config, both[0], both[1], pagers)
        if config.incidents.group_by:
            self._advance(tracking, statuses, now)
        else:
            self._groups = {}
        self._log.save(now)
        self._stepped_at = time.monotonic()

    def save(self, now: float) -> None:
        """Save the incident log. Call this at shutdown, once no step is running."""
        self._log.save(now, at_once=True)

    def samples(self) -> Samples:
        """The incident metrics.

        If `step` hangs or keeps failing, they let each series page by itself again.
        """
        if time.monotonic() - self._stepped_at > _STALLED_AFTER:
            return self._stalled
        return {**self._usual, **self._groups}

    def recent(self, since: float = 0, limit: int = 200) -> list[Incident]:
        """The recent incidents, newest first."""
        found = (each for each in self._log.all() if each.firing or each.end >= since)
        return sorted(found, key=lambda each: -each.start)[:limit]

    def is_pending(self, kpi: str, time: int) -> bool:
        """Whether the incidents of this part of a KPI's history are still to be worked out."""
        return self._past.is_waiting_at(kpi, time)

    def get(self, name: str) -> Incident | None:
        return self._log.get(name)

    def _advance(self, tracking: _Tracking, statuses: Sequence[KpiStatus], now: float) -> None:
        spans_of, live = cache(self._spans_of), tracking.paging
        changed = live.step(statuses, spans_of, now)
        tracking.shadow.step(statuses, spans_of, now)
        changed |= any([pager.step(statuses, self.calls, now) for pager in tracking.pagers])  # noqa: C419
        firing = [group.incident for group in live.groups.values() if group.incident]
        written = self._notes.write(firing, zone_of(tracking.config))
        if changed or written != self._written or self._renderer.has_ended_incidents:
            self._groups, self._written = self._renderer.render(live, written, now), written
        if all(each.reason != "backfilling" and not each.provisional for each in statuses):
            deadline = time.monotonic() + _PAST_A_STEP
            while self._past.is_waiting and time.monotonic() < deadline:
                self._log.add_past(self._past.weigh_one_group((live, tracking.shadow), spans_of))

    def _spans_of(self, kpi: str) -> Sequence[Span]:
        try:
            return self._spans(kpi)
        except NotFound:  # an old incident may name a KPI that is gone
            return ()
