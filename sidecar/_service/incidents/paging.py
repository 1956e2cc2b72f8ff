"""Decides which firing incidents page, and under which labels."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

from sidecar._config import KpiConfig
from sidecar._incidents.dependencies import assign_pages, scrape_waits
from sidecar._incidents.model import Incident
from sidecar._service.incidents.calls import CallWatch
from sidecar._service.incidents.live import LiveGroups
from sidecar._service.incidents.log import IncidentLog
from sidecar._service.incidents.membership import routing_labels
from sidecar._service.status import KpiStatus
from sidecar._sources.series import series_labels

_TEAM = "team"
_QUERY_WAIT = 20.0  # seconds for which a caller waits for queries that are under way and may show its origin


class Pager:
    def __init__(self, live: LiveGroups, log: IncidentLog, sharded: bool) -> None:
        self._live, self._log, self._sharded = live, log, sharded
        self._waiting_since: dict[str, float] = {}  # by incident, on the monotonic clock

    def step(self, statuses: Sequence[KpiStatus], calls: CallWatch, now: float) -> bool:
        """Whether an incident changed."""
        live = self._live
        firing = {group.incident.id: group.incident for group in live.groups.values() if group.incident}
        self._waiting_since = {name: at for name, at in self._waiting_since.items() if name in firing}
        if not firing:
            return False
        names = live.index.service_names(
            name for name, group in live.groups.items() if group.incident or group.is_moving
        )
        waits = {}
        if calls.graph.calls and not all(each.paged for each in firing.values()):
            steps = (kpi.step for kpi in live.kpis.values())
            waits = scrape_waits(calls.graph, live.index.service_names(live.index.labels), steps)
        # Waits are measured in the KPIs' step times, or by the clock while no KPI is scored.
        lag = max((kpi.delay + kpi.step for kpi in live.kpis.values()), default=0)
        decided = assign_pages(
            list(firing.values()), calls.graph, names, waits, self._log.get, max(live.time, int(now - lag))
        )
        under_way = any(_is_being_read(status, now) for status in statuses)
        changed = False
        for incident in decided:
            before = firing[incident.id]
            may_have_origin = calls.is_pending or (under_way and calls.graph.callees(names[incident.group]))
            if incident.paged and not before.paged and may_have_origin and self._may_wait(incident.id):
                continue
            if incident.paged:
                incident = replace(incident, routes=_routes(incident, live.kpis, self._sharded))
            if incident != before:
                live.groups[incident.group].incident, changed = self._log.put(incident), True
        return changed

    def _may_wait(self, name: str) -> bool:
        return time.monotonic() - self._waiting_since.setdefault(name, time.monotonic()) < _QUERY_WAIT


def _is_being_read(status: KpiStatus, now: float) -> bool:
    kpi = status.config
    return status.reason is None and now - kpi.delay - (status.newest or now) >= kpi.step


def _routes(incident: Incident, kpis: Mapping[str, KpiConfig], sharded: bool) -> tuple[dict[str, str], ...]:
    """For each of an incident's alerts, the labels that it has besides those of its group.

    There is an alert for each team that owns a flagged series, or a single alert if no team does. An alert
    keeps the labels that its KPIs shared when it was first raised, because changing them would page again.
    """
    members = [each for each in incident.members if each.kpi in kpis]
    flagged = [each for each in members if each.flagged]
    by_team: dict[str, dict[str, str]] = {}
    for member in flagged or (() if incident.routes else members):
        labels = routing_labels(kpis[member.kpi])
        team = labels.get(_TEAM) or series_labels(member.key).get(_TEAM, "")
        # Shards see different KPIs, and must give one incident the same labels.
        labels = ({} if sharded else labels) | {_TEAM: team}
        own = {name: text for name, text in labels.items() if text and name not in incident.labels}
        team = own.get(_TEAM, "")
        by_team[team] = dict(own.items() & by_team.get(team, own).items())
    told = {route.get(_TEAM, "") for route in incident.routes}
    routes = (*incident.routes, *(by_team[team] for team in sorted(by_team) if team and team not in told))
    return routes or (by_team.get("", {}),)
