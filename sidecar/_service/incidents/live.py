"""Follows the groups as their KPIs are scored, and says when incidents begin and end."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import NamedTuple

import numpy as np

from sidecar._config import Config, KpiConfig
from sidecar._domain.track import Span
from sidecar._incidents.evidence import Departure, Point, weights
from sidecar._incidents.group import TOGETHER, Group, joined
from sidecar._incidents.level import learn_level
from sidecar._incidents.model import DEFAULT_SEVERITY, Incident, Member, severity_order
from sidecar._service.flags.storage import BRIDGED
from sidecar._service.incidents.findings import raised_by
from sidecar._service.incidents.log import IncidentLog
from sidecar._service.incidents.membership import GroupIndex
from sidecar._service.incidents.profiles import ProfileCache, Values
from sidecar._service.status import KpiStatus, SeriesTable

Spans = Callable[[str], Sequence[Span]]

UNKNOWN_TIMEOUT = 1800  # An incident without a flag ends this many seconds after its KPIs stop being scored.
_START_WAIT = 30.0  # seconds for which a new incident waits for the first scores of the other KPIs


class _Seen(NamedTuple):
    status: KpiStatus
    time: int  # the step of the status' points
    scored_until: int  # the last step that its full engine reported while that step was the present


class LiveGroups:
    """The incident groups of one configuration: either of its paging KPIs, or of those in `shadow`.

    It continues the incidents that `log` lists as firing, so they survive a reload and a restart.
    """

    def __init__(self, config: Config, shadow: bool, log: IncidentLog, values: Values) -> None:
        self.config, self.shadow, self.index = config, shadow, GroupIndex(config)
        self.kpis = {kpi.name: kpi for kpi in config.kpis if kpi.shadow == shadow}
        self.groups: dict[str, Group] = {}  # only those that have some evidence
        self.time = 0  # the newest step of any KPI
        self._log, self._profiles, self._began = log, ProfileCache(values, self.kpis), monotonic()
        self._seen: dict[str, _Seen] = {}
        self._starting: list[KpiStatus] | None = None
        # For each group whose incident was resumed, that incident's `end` at the time.
        self._resumed: dict[str, int] = {}
        self._doubted_since: dict[str, float] = {}  # by group
        for incident in log.firing(shadow):
            if config.incidents.group_by:
                self.groups[incident.group], self._resumed[incident.group] = Group(incident), incident.end
                self.index.labels[incident.group] = incident.labels
            else:
                log.put(replace(incident, firing=False))

    def step(self, statuses: Sequence[KpiStatus], spans_of: Spans, now: float) -> bool:
        """Weigh the groups with the KPIs' newest scores. Returns whether anything may have changed."""
        statuses = [status for status in statuses if self.kpis.get(status.name) == status.config]
        changed = [status.name for status in statuses if self._follow(status, now)]
        starting = [each for each in statuses if each.provisional or each.reason == "backfilling"]
        if not (changed or starting or self._doubted_since or self._starting != []):
            return False
        self._starting = starting
        for name in changed if self.groups else ():
            verdicts = [span for span in spans_of(name) if span.dismisses]
            for group in self.groups.values():
                group.dismiss(name, verdicts)
        self._profiles.begin_round()
        self.time = max((each.time for each in self._seen.values()), default=0)
        # A group seems smaller than it is until all its KPIs have reported, and would page too readily.
        patient = monotonic() - self._began < _START_WAIT
        waiting = patient and any(each.newest is None for each in starting)
        for name, group in self.groups.items():
            if group.incident or not waiting:
                self._weigh(name, group, spans_of, now)
        self.groups = {name: group for name, group in self.groups.items() if not group.is_quiet}
        self.index.prune(list(self.groups))
        return True

    def healthy_groups(self) -> set[str]:
        """The groups whose series are known well enough to say that there is no incident."""
        if self._starting is None or any(each.newest is None for each in self._starting):
            return set()
        unsure = {
            self.index.group_of(status.config, status.series.keys[row])
            for status in self._starting
            for row in np.flatnonzero(status.series.exported & ~status.series.known).tolist()
        }
        return set(self.index.known) - unsure

    def is_unconfirmed(self, incident: Incident) -> bool:
        """Whether the incident was resumed after a long stop and has no new evidence yet.

        Its alert may have resolved meanwhile, so it is not exported.
        """
        resumed_at = self._resumed.get(incident.group)
        lag = max((kpi.delay + kpi.step for kpi in self.kpis.values()), default=0)
        is_stale = resumed_at is not None and self._log.opened_at - resumed_at > BRIDGED + lag
        return is_stale and incident.group in self._doubted_since

    def level(self, group: str, spans_of: Spans) -> float:
        return learn_level((each for each in self._log.all() if each.group == group), spans_of)

    def named(self, group: str, incident: Incident) -> Incident:
        """The incident with its group and severity set.

        A known one keeps its labels, and never gets milder.
        """
        severity = self.severity(incident.members)
        if incident.id:
            return replace(incident, severity=max(severity, incident.severity, key=severity_order))
        labels = self.index.labels[group]
        return replace(incident, group=group, labels=labels, severity=severity, shadow=self.shadow)

    def severity(self, members: Sequence[Member]) -> str:
        """The highest severity among the flagged KPIs.

        With no flag it is the lowest, so a flag can raise it.
        """
        flagged = [each for each in members if each.flagged]
        kpis = filter(None, (self.kpis.get(each.kpi) for each in flagged or members))
        pick = max if flagged else min
        return pick(map(severity_of, kpis), key=severity_order, default=DEFAULT_SEVERITY)

    def _weigh(self, name: str, group: Group, spans_of: Spans, now: float) -> None:
        # The log's copy may be newer, because paging and replays update it.
        before = group.incident = group.incident and (self._log.get(group.incident.id) or group.incident)
        if before and _is_another_fault(before, group):
            self._log.put(replace(before, firing=False))
            before = group.incident = None
        size, level = self.index.sizes[name], partial(self.level, name, spans_of)
        incident = group.weigh(self.time, size, self._profiles, level, lambda kpi: self._seen[kpi].time)
        in_doubt = before and not group.incident and self._is_in_doubt(before, spans_of)
        if in_doubt and abs(now - self._doubted_since.setdefault(name, now)) <= UNKNOWN_TIMEOUT:
            group.incident, group.evidence = before, 1.0
            return
        self._doubted_since.pop(name, None)
        if incident:
            incident = incident if before else self._opened(name, incident, group)
            stored = self._log.put(self.named(name, incident))
            group.incident = stored if stored.firing else None
        if not group.incident or self.time > self._resumed.get(name, 0) + TOGETHER:
            self._resumed.pop(name, None)

    def _opened(self, name: str, incident: Incident, group: Group) -> Incident:
        """A new incident with its true start, or the group's last incident if this is the same fault.

        It is the same fault if a flag that is up now was already up then, as happens when a verdict is
        undone.
        """
        starts = group.flag_starts()
        last = self._log.latest(name, self.shadow)
        onset = min(starts.values() or (each.start for each in incident.members), default=incident.start)
        if last and onset <= last.end and (starts or not any(each.flagged for each in last.members)):
            members, evidence = joined(last.members, incident.members), max(last.evidence, incident.evidence)
            # An incident that was found in the history has not paged.
            paged = last.paged and bool(last.routes)
            return replace(
                last, end=incident.end, firing=True, evidence=evidence, members=members, paged=paged
            )
        # A flag that rose before the group first saw it would have started the incident at that time.
        start = min([incident.start, *group.unseen_flag_starts()])
        return replace(incident, start=start, paged=False)

    def _is_in_doubt(self, incident: Incident, spans_of: Spans) -> bool:
        """Whether a series of the incident may still be anomalous, as no recent score says otherwise."""
        resumed_at = self._resumed.get(incident.group)
        # A restart or a reload erases the group's evidence from the last few minutes.
        forgetful = resumed_at is not None and self.index.sizes[incident.group] > 1
        for member in incident.members:
            if not (seen := self._seen.get(member.kpi)) or member.end + TOGETHER <= seen.scored_until:
                continue
            status = seen.status
            is_scored = status.fresh and not status.provisional
            if is_scored and not (forgetful and member.end <= (resumed_at or 0)):
                continue
            if not is_scored and member.flagged and _is_known(status.series, member.key):
                continue
            if not any(_dismisses(span, member) for span in spans_of(member.kpi)):
                return True
        return False

    def _follow(self, status: KpiStatus, now: float) -> bool:
        """Pass the KPI's newest scores and flags to its groups. Returns False if they are not new."""
        kpi, table, seen = status.config, status.series, self._seen.get(status.name)
        if seen and seen.status.series is table:
            return False
        time = status.newest or int(now - kpi.delay) // kpi.step * kpi.step
        if seen and time <= seen.time:
            for group in self.groups.values():
                group.forget(kpi.name)
        if seen and seen.status.provisional and not status.provisional:
            self._profiles.clear()
        is_scored = status.fresh and not status.provisional
        self._seen[kpi.name] = _Seen(status, time, time if is_scored else seen.scored_until if seen else 0)
        self.index.update(kpi, table)
        for departure in _departures(status, time):
            name = self.index.group_of(kpi, departure.series[1])
            # A flag from before a restart can keep an incident open, but only fresh scores can start one.
            if status.fresh or name in self.groups:
                self.groups.setdefault(name, Group()).note(departure)
        return True


def severity_of(kpi: KpiConfig) -> str:
    return kpi.labels.get("severity", DEFAULT_SEVERITY)


def _is_another_fault(incident: Incident, group: Group) -> bool:
    """Whether the incident ended, and another began, while nothing was scored."""
    starts = group.flag_starts()
    if not starts or min(starts.values()) <= incident.end + TOGETHER:
        return False
    rose_again = any(each.flagged and (each.kpi, each.key) in starts for each in incident.members)
    return rose_again or min(starts.values()) > incident.end + UNKNOWN_TIMEOUT


def _is_known(table: SeriesTable, key: str) -> bool:
    return key in table and bool(table.known[table.row(key)])


def _dismisses(span: Span, member: Member) -> bool:
    overlaps = span.start <= member.end and member.start <= span.end
    return span.dismisses and overlaps and span.covers(member.key)


def _departures(status: KpiStatus, time: int) -> Iterator[Departure]:
    kpi, table = status.config, status.series
    weight = weights(table, table.threshold) * status.fresh
    for row in np.flatnonzero((table.flag | (weight > 0)) & table.exported).tolist():
        point = Point(time, *(array[row].item() for array in (table.value, table.expected, table.reason)))
        first = raised_by(table, row) if table.flag[row] else None
        yield Departure((kpi.name, table.keys[row]), kpi, point, float(weight[row]), bool(first), first)
