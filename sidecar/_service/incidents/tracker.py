"""All that the service sees of incidents."""

import time
from collections.abc import Sequence
from functools import cache

from sidecar._config import Config, KpiConfig
from sidecar._incidents.model import Incident
from sidecar._service.export.exposition import Samples
from sidecar._service.incidents.live import LiveGroups, Spans
from sidecar._service.incidents.log import IncidentLog
from sidecar._service.incidents.metrics import GroupRenderer, kpi_samples
from sidecar._service.incidents.past import PastDepartures
from sidecar._service.incidents.profiles import Values
from sidecar._service.sharding import Shard
from sidecar._service.status import KpiStatus, NotFound
from sidecar._state.folder import StateFolder
from sidecar._track import Span
from sidecar._verdicts import Verdicts

_STALLED_AFTER = 90  # seconds
_PAST_A_STEP = 0.2  # seconds of a step that may go to old incidents


class Incidents:
    """One thread calls `step`. The other methods are safe on any, and never wait."""

    def __init__(self, folder: StateFolder, shard: Shard, values: Values, spans: Spans) -> None:
        self._shard, self._values, self._spans = shard, values, spans
        self._log = IncidentLog(folder.path / "incidents" / f"{shard.index}.npz")
        self._past = PastDepartures(values)
        self._config: Config | None = None
        self._current: tuple[LiveGroups, GroupRenderer] | None = None
        self._usual: Samples = {}
        self._stalled: Samples = {}
        self._groups: Samples = {}
        self._stepped_at = time.monotonic()

    @property
    def write_error(self) -> str:
        return self._log.write_error

    def configure(self, config: Config) -> None:
        kpis = [kpi for kpi in config.kpis if self._shard.owns(kpi.name)]
        self._usual = kpi_samples(kpis, grouped=bool(config.incidents.group_by))
        self._stalled = kpi_samples(kpis, grouped=False)
        self._config, self._stepped_at = config, time.monotonic()

    def remember(self, kpi: KpiConfig, keys: Sequence[str], verdicts: Verdicts) -> None:
        """Take verdicts that were never live. Their incidents are listed, and page nobody."""
        if self._config and self._config.incidents.group_by:
            self._past.add(kpi, keys, verdicts)

    def step(self, statuses: Sequence[KpiStatus], now: float) -> None:
        if (config := self._config) is None:
            return
        if self._current is None or self._current[0].config is not config:
            live = LiveGroups(config, self._log, self._values, now)
            self._current = live, GroupRenderer(live, self._shard)
            self._groups = self._current[1].render()
        live, renderer = self._current
        if config.incidents.group_by:
            spans_of = cache(self._spans_of)
            if live.step(statuses, spans_of, now):
                self._groups = renderer.render()
            if all(each.reason != "backfilling" and not each.provisional for each in statuses):
                deadline = time.monotonic() + _PAST_A_STEP
                while self._past.is_waiting and time.monotonic() < deadline:
                    self._log.add_past(self._past.weigh_one_group(live, spans_of))
        self._log.save(now)
        self._stepped_at = time.monotonic()

    def samples(self) -> Samples:
        """If `step` hangs or keeps failing, the series page by themselves again."""
        if time.monotonic() - self._stepped_at > _STALLED_AFTER:
            return self._stalled
        return {**self._usual, **self._groups}

    def recent(self, since: float = 0, limit: int = 200) -> list[Incident]:
        """The newest first."""
        found = (each for each in self._log.all() if each.firing or each.end >= since)
        return sorted(found, key=lambda each: -each.start)[:limit]

    def get(self, name: str) -> Incident | None:
        return self._log.get(name)

    def _spans_of(self, kpi: str) -> Sequence[Span]:
        try:
            return self._spans(kpi)
        except NotFound:  # an old incident may name a KPI that is gone
            return ()
