"""The alerts that the shipped rules would fire from replayed flags, and that the example route would send.

They are `KpiAnomaly` or `KpiIncident`, `KpiFleetAnomaly` and `KpiNoData`. This module does no I/O.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sidecar._backtest.evaluation.history import last_point
from sidecar._backtest.evaluation.paging import GROUP_INTERVAL, GROUP_WAIT, Alert
from sidecar._backtest.fetching import FleetEvent
from sidecar._backtest.incident_list import series_values
from sidecar._config import Config, KpiConfig
from sidecar._domain.runs import runs
from sidecar._domain.settings import DAY, HOUR
from sidecar._domain.track import Track
from sidecar._incidents.dependencies import Call, CallGraph, replay_pages
from sidecar._incidents.evidence import Departure, SeriesId
from sidecar._incidents.model import DEFAULT_SEVERITY, Incident, Member, severity_order
from sidecar._incidents.replay import replay_group
from sidecar._kernels.compiled import Mask
from sidecar._service.incidents.membership import GroupIndex

_TICKET = "info"  # the severity that the example route sends to no person
_FLEET_SHARE, _FLEET_LEAST = 0.05, 2  # a fleet's alert lasts while this many of the KPI's series are flagged
_NO_DATA_AFTER, _NO_DATA_MEMORY = 600, 300  # seconds, by the rule `KpiNoData`
_SHORT_GAP = 3  # steps


@dataclass(frozen=True, eq=False)
class KpiReplay:
    kpi: KpiConfig
    tracks: list[Track]
    departures: list[Departure]  # each series' own are in order of time
    fleet_events: list[FleetEvent]
    remark: str = ""  # how it was trained

    def alert(self, identity: str, start: int, end: int, keys: Sequence[str], group: str = "") -> Alert:
        """The times are those of points. The service reads each point `delay` later."""
        kpi, delay = self.kpi, round(self.kpi.delay)
        values = frozenset[str]().union(*(series_values(kpi, key) for key in keys))
        series = tuple((kpi.name, key) for key in keys)
        return Alert(group or f"KPI {kpi.name}", identity, start + delay, end + delay, values, series)

    @cached_property
    def series_alerts(self) -> list[Alert]:
        """One for each unbroken run of a series' flag."""
        flagged: dict[str, list[list[int]]] = defaultdict(list)
        for each in self.departures:
            if each.flagged:
                times, time = flagged[each.series[1]], each.point.time
                if not times or times[-1][1] < time:
                    times.append([time, time])
                times[-1][1] = time + self.kpi.step
        return [self.alert(key, start, end, [key]) for key, times in flagged.items() for start, end in times]

    @cached_property
    def fleet_alerts(self) -> list[Alert]:
        """The fleet's flag marks the onset. The alert lasts until most of the series have recovered."""
        found: list[Alert] = []
        for event in self.fleet_events:
            alert = self.alert(f"fleet {event.group}", event.start, event.end, event.drivers)
            alive = sum(track.start <= event.start <= track.end for track in self.tracks)
            end, least = alert.end, max(_FLEET_LEAST, int(np.ceil(_FLEET_SHARE * alive)))
            while (
                len(ends := sorted(each.end for each in self.series_alerts if each.start <= end < each.end))
                >= least
            ):
                end = ends[-least]
            covered = [
                each.values for each in self.series_alerts if each.start < end and each.end > alert.start
            ]
            found.append(replace(alert, end=end, values=alert.values.union(*covered)))
        return found


def alerts_of(config: Config, kpis: Sequence[KpiReplay], calls: Collection[Call], end: int) -> list[Alert]:
    """The alerts that reach a person. `end` is the end of the period."""
    paging = [each for each in kpis if _severity(each.kpi) != _TICKET]
    if config.incidents.group_by:
        found = _incident_alerts(config, {each.kpi.name: each for each in kpis}, CallGraph(calls))
    else:
        found = [
            rest
            for each in paging
            for alert in each.series_alerts
            if (rest := _after(alert, each.fleet_alerts))
        ]
    silences = [alert for each in paging for alert in _no_data_alerts(each, end)]
    if config.incidents.group_by:
        silences = [alert for alert in silences if not _is_in_incident(alert, found)]
    return found + [alert for each in paging for alert in each.fleet_alerts] + silences


def _severity(kpi: KpiConfig) -> str:
    return kpi.labels.get("severity", DEFAULT_SEVERITY)


def _after(alert: Alert, fleet_alerts: Iterable[Alert], wait: int = GROUP_WAIT) -> Alert | None:
    """What is left of an alert once the fleet alerts that hold it back have ended.

    A fleet alert holds it back if it begins within `wait` of it, or is already firing.
    """
    start = alert.start
    for fleet in sorted(fleet_alerts, key=lambda each: each.start):
        if fleet.start <= start + wait and start < fleet.end:
            start = fleet.end
    if start == alert.start:
        return alert
    return replace(alert, start=start) if alert.end > start + GROUP_INTERVAL else None


def _incident_alerts(config: Config, kpis: Mapping[str, KpiReplay], graph: CallGraph) -> list[Alert]:
    index, found = GroupIndex(config), []
    incidents = [replace(each, id=str(number)) for number, each in enumerate(_incidents(index, kpis))]
    names, steps = index.service_names(index.labels), [each.kpi.step for each in kpis.values()]
    for incident in _origins(incidents, graph, names, steps) if graph.calls else incidents:
        flagged = {member.kpi for member in incident.members if member.flagged}
        for alert in _by_severity(incident, kpis):
            # An incident is left to the fleet's alert only if each of its flagged KPIs has one.
            held = [_after(alert, kpis[name].fleet_alerts, 0) for name in flagged or {alert.series[0][0]}]
            if rests := [each for each in held if each]:
                found.append(min(rests, key=lambda each: each.start))
    return found


def _origins(
    incidents: Sequence[Incident], graph: CallGraph, names: Mapping[str, Collection[str]], steps: list[int]
) -> Iterator[Incident]:
    """The incidents that page, from when they do. Each takes in the series of its held-back callers."""
    paged_at = replay_pages(incidents, graph, names, steps)
    downstream = graph.downstream({each.group: names[each.group] for each in incidents})
    held = [each for each in incidents if each.id not in paged_at]
    for incident in incidents:
        if incident.id in paged_at:
            callers = tuple(
                member
                for each in held
                if each.start <= incident.end
                and incident.start <= each.end
                and incident.group in downstream[each.group]
                for member in each.members
            )
            yield replace(incident, start=paged_at[incident.id], members=incident.members + callers)


def _incidents(index: GroupIndex, kpis: Mapping[str, KpiReplay]) -> Iterator[Incident]:
    tracks: dict[SeriesId, Track] = {(name, track.key): track for name in kpis for track in kpis[name].tracks}
    group_of = {series: index.group_of(kpis[series[0]].kpi, series[1]) for series in tracks}
    members, departures = defaultdict(list), defaultdict(list)
    for series, group in group_of.items():
        members[group].append(tracks[series])
    for each in kpis.values():
        for departure in each.departures:
            departures[group_of[departure.series]].append(departure)
    for group, own in departures.items():
        for incident in replay_group(
            own, _usual_size(members[group]), lambda series: [tracks[series]]
        ).incidents:
            yield replace(incident, group=group)


def _usual_size(tracks: Sequence[Track]) -> int:
    """How many series a group has at a time. Pods that replace each other count once."""
    times = np.linspace(min(each.start for each in tracks), max(each.end for each in tracks), 101)
    alive = np.sum([(each.start <= times) & (times <= each.end) for each in tracks], axis=0)
    return int(np.median(alive[alive > 0]))


def _by_severity(incident: Incident, kpis: Mapping[str, KpiReplay]) -> Iterator[Alert]:
    """An incident has the highest severity of its flagged KPIs, and is a new alert each time that rises."""

    def severity(member: Member) -> str:
        return _severity(kpis[member.kpi].kpi)

    flagged = sorted((each for each in incident.members if each.flagged), key=lambda each: each.peak_time)
    at_first = [severity(each) for each in flagged if each.peak_time <= incident.start]
    weak = [severity(each) for each in incident.members if each.start <= incident.start]
    first = (
        max(at_first, key=severity_order)
        if at_first
        else min(weak, key=severity_order, default=DEFAULT_SEVERITY)
    )
    rises = {incident.start: first}
    for member in flagged:
        if severity_order(severity(member)) > max(map(severity_order, rises.values())):
            rises[member.peak_time] = severity(member)
    involved = [kpis[member.kpi].kpi for member in incident.members]
    delay, step = round(min(kpi.delay for kpi in involved)), min(kpi.step for kpi in involved)
    series = tuple(
        (each.kpi, each.key) for each in sorted(incident.members, key=lambda each: not each.flagged)
    )
    values = frozenset[str]().union(*(series_values(kpis[name].kpi, key) for name, key in series))
    for (start, name), end in zip(rises.items(), [*list(rises)[1:], incident.end + step], strict=True):
        if name != _TICKET:
            yield Alert(incident.group, name, start + delay, end + delay, values, series, incident.id)


def _no_data_alerts(replay: KpiReplay, end: int) -> Iterator[Alert]:
    """The whole KPI returned nothing for long enough, at a time of day at which it usually has points."""
    kpi, step = replay.kpi, replay.kpi.step
    if kpi.missing == "zero":
        return
    start = min(track.start for track in replay.tracks)
    reporting = np.zeros(max(0, end - start) // step + 1, bool)
    for track in replay.tracks:
        reporting[(track.start - start) // step :][: len(track.values)] |= ~np.isnan(track.values)
    for first, stop in np.column_stack(runs(~reporting)).tolist():
        silent, over = start + first * step, start + stop * step
        fires = silent + (_SHORT_GAP - 1) * step + _NO_DATA_AFTER
        if fires < over + _NO_DATA_MEMORY and not _is_usual_gap(reporting, first, step):
            keys = [each.key for each in replay.tracks if each.start < silent <= last_point(each) + HOUR]
            yield replay.alert(kpi.name, fires, over + _NO_DATA_MEMORY, keys, "KPIs with no data")


def _is_usual_gap(reporting: Mask, column: int, step: int) -> bool:
    """As in the service: the KPI was often empty around this time on two of the last seven days."""
    reach = max(1, HOUR // 2 // step)
    days = [at for back in range(1, 8) if (at := column - back * DAY // step) >= reach]
    return sum(reporting[at - reach : at + reach + 1].mean() <= 0.75 for at in days) >= 2


def _is_in_incident(silence: Alert, incidents: Iterable[Alert]) -> bool:
    """Whether an open incident has already paged for the silent KPI."""
    return any(
        each.start <= silence.start < each.end and any(kpi == silence.identity for kpi, _ in each.series)
        for each in incidents
    )
