"""Follows the groups as their KPIs are scored, each at its own pace."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sidecar._config import Config, KpiConfig
from sidecar._incidents.evidence import Departure, Point, weights
from sidecar._incidents.group import Group
from sidecar._incidents.level import learn_level
from sidecar._incidents.model import DEFAULT_SEVERITY, Incident, Member, severity_order
from sidecar._service.incidents.findings import raised_by
from sidecar._service.incidents.log import GRACE, IncidentLog
from sidecar._service.incidents.membership import GroupIndex
from sidecar._service.incidents.profiles import ProfileCache, Values
from sidecar._service.status import KpiStatus, Reason, SeriesTable
from sidecar._track import Span

Spans = Callable[[str], Sequence[Span]]


class _Seen(NamedTuple):
    table: SeriesTable
    time: int  # of its points
    provisional: bool


class LiveGroups:
    """For one configuration. It takes over the incidents that `log` has as firing, unless they are stale."""

    def __init__(self, config: Config, log: IncidentLog, values: Values, now: float) -> None:
        self.config, self.index = config, GroupIndex(config)
        self.kpis = {kpi.name: kpi for kpi in config.kpis}
        self.groups: dict[str, Group] = {}  # only those that have some evidence
        self._awaited: Mapping[str, Reason | None] | None = None  # KPIs that have not been heard yet
        self._log, self._profiles, self._began = log, ProfileCache(values, self.kpis), now
        self._seen: dict[str, _Seen] = {}
        self._fresh_at: dict[str, float] = {}
        for incident in log.all():
            if incident.firing and config.incidents.group_by and abs(now - log.saved_at) <= GRACE:
                self.groups[incident.group] = Group(incident)
                self.index.labels[incident.group] = incident.labels
            elif incident.firing:
                log.put(replace(incident, firing=False))

    @property
    def is_starting(self) -> bool:
        """Whether a KPI that is about to be scored may know of an incident."""
        return self._awaited is None or "backfilling" in self._awaited.values()

    def step(self, statuses: Sequence[KpiStatus], spans_of: Spans, now: float) -> bool:
        """Whether anything changed."""
        changed = [status.name for status in statuses if self._follow(status, now)]
        patient = abs(now - self._began) < GRACE
        awaited = {each.name: each.reason for each in statuses if patient and each.name not in self._seen}
        if not changed and awaited == self._awaited:
            return False
        self._awaited = awaited
        for name in changed if self.groups else ():
            verdicts = [span for span in spans_of(name) if span.kind in ("normal", "maintenance")]
            for group in self.groups.values():
                group.dismiss(name, verdicts)
        self._profiles.begin_round()
        time = max((each.time for each in self._seen.values()), default=0)
        for name, group in self.groups.items():
            if not (group.incident and any(member.kpi in awaited for member in group.incident.members)):
                self._weigh(name, group, time, spans_of)
        self.groups = {name: group for name, group in self.groups.items() if not group.is_quiet}
        self.index.prune(list(self.groups))
        return True

    def level(self, group: str, spans_of: Spans) -> float:
        return learn_level((each for each in self._log.all() if each.group == group), spans_of)

    def named(self, group: str, incident: Incident) -> Incident:
        """With its group and its severity, which never falls."""
        severity = self.severity(incident.members)
        if incident.id:
            severity = max(severity, incident.severity, key=severity_order)
        return replace(incident, group=group, labels=self.index.labels[group], severity=severity)

    def severity(self, members: Sequence[Member]) -> str:
        """The highest among the flagged KPIs. With none, the lowest: a flag may yet raise it."""
        flagged = [each for each in members if each.flagged]
        kpis = filter(None, (self.kpis.get(each.kpi) for each in flagged or members))
        pick = max if flagged else min
        return pick(map(severity_of, kpis), key=severity_order, default=DEFAULT_SEVERITY)

    def _weigh(self, name: str, group: Group, time: int, spans_of: Spans) -> None:
        size, level = self.index.sizes[name], partial(self.level, name, spans_of)
        if group.incident:
            group.incident = self._log.get(group.incident.id)  # the history may have told more of it
        if incident := group.weigh(time, size, self._profiles, level, lambda kpi: self._seen[kpi].time):
            stored = self._log.put(self.named(name, incident))
            group.incident = stored if stored.firing else None

    def _follow(self, status: KpiStatus, now: float) -> bool:
        """Take the KPI's newest verdicts, if they are new."""
        kpi, table, seen = status.config, status.series, self._seen.get(status.name)
        if not status.fresh or kpi.name not in self.kpis:
            is_lost = seen is not None and abs(now - self._fresh_at[kpi.name]) > GRACE
            if is_lost:
                self._forget(kpi.name)
                self.index.withdraw(kpi.name)
                del self._seen[kpi.name]
            return is_lost
        self._fresh_at[kpi.name] = now
        if seen and seen.table is table:
            return False
        due = int(now - kpi.delay) // kpi.step * kpi.step
        time = due if status.reason else status.last_scored or due
        if seen and time <= seen.time:
            self._forget(kpi.name)
        if seen and seen.provisional and not status.provisional:
            self._profiles.clear()
        self._seen[kpi.name] = _Seen(table, time, status.provisional)
        self.index.update(kpi, table)
        for departure in _departures(kpi, table, time):
            self.groups.setdefault(self.index.group_of(kpi, departure.series[1]), Group()).note(departure)
        return True

    def _forget(self, kpi: str) -> None:
        for group in self.groups.values():
            group.forget(kpi)


def severity_of(kpi: KpiConfig) -> str:
    return kpi.labels.get("severity", DEFAULT_SEVERITY)


def _departures(kpi: KpiConfig, table: SeriesTable, time: int) -> Iterator[Departure]:
    weight = weights(table, table.threshold)
    for row in np.flatnonzero((table.flag | (weight > 0)) & table.exported).tolist():
        point = Point(time, *(array[row].item() for array in (table.value, table.expected, table.reason)))
        first = raised_by(table, row) if table.flag[row] else None
        yield Departure((kpi.name, table.keys[row]), kpi, point, float(weight[row]), bool(first), first)
