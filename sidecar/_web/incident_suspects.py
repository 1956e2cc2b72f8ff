"""Suspects as the review page shows them, for an incident or for any span of time."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import groupby

from sidecar._domain.errors import SidecarError
from sidecar._events.log import SHOWN_BEFORE
from sidecar._service.investigation import Investigation
from sidecar._service.service import Service
from sidecar._suspects.movement import Movement
from sidecar._suspects.ranking import Calls, Suspect
from sidecar._web.describe import Json, identity, numbers

MOST_EVENTS = 20
_MOST_SUSPECTS = 20
_CHARTED_SUSPECTS, _CHARTED_SERIES = 5, 3  # the leading suspects, and the strongest series of each
_MOST_NODES = 10
_ALERTS_READ = 10_000


def investigate_span(service: Service, start: float, end: float, zone: str) -> Json:
    investigation = service.investigation(start, end)
    suspects = investigation.suspects(service.calls(), zone)
    about = [investigation.labels(each.group) for each in suspects] or None
    events = service.events.between(start - SHOWN_BEFORE, end, about)
    nearest = sorted(events, key=lambda each: abs(each.start - start))[:MOST_EVENTS]
    return _ranking(service, investigation, suspects) | {
        "start": start,
        "end": end,
        "moved": lanes(service, _charted(suspects), end),
        "events": sorted(nearest),
    }


def suspects_around(
    service: Service, group: str, start: float, end: float, zone: str
) -> tuple[Json, list[Movement]]:
    """The ranking for an incident of `group`, and the series that are worth a chart.

    If the call graph has the group, only its callers and callees are ranked, however distant: a worse fault
    elsewhere at the same time is another incident. Otherwise the groups outside the graph are ranked.
    """
    try:
        investigation = service.investigation(start, end)
        calls = investigation.group_calls(service.calls())
        connected = {name for pair in calls for name in pair}
        if group in connected:
            related = _reachable(group, calls) | _reachable(group, [(b, a) for a, b in calls])
        else:
            related = investigation.groups - connected
        suspects = investigation.suspects(service.calls(), zone, related)
    except SidecarError:  # too many points to rank; the incident is still shown
        return {"suspects": [], "calls": [], "sharded": service.shard.count > 1}, []
    return _ranking(service, investigation, suspects, group), _charted(suspects)


def lanes(service: Service, moves: Sequence[Movement], end: float) -> list[Json]:
    """Series that moved, in the form of an incident's members, and in the order that they began to move."""
    found = []
    for name, part in groupby(sorted(moves, key=lambda each: each.metric), lambda each: each.metric):
        own, kpi, present = list(part), service.config.kpi(name), present_values(service, name)
        alerts = defaultdict(list)
        for alert in service.alerts(name, min(each.onset for each in own), _ALERTS_READ, until=end):
            alerts[alert.key].append(alert.end)
        for each in own:
            found.append(
                {
                    "kpi": name,
                    "series": identity(kpi, each.key),
                    "incident_group": each.group,
                    "start": each.onset,
                    "end": each.until,
                    "time": each.peak_time or each.onset,
                    "flagged": any(until >= each.onset for until in alerts[each.key]),
                    "expected": each.usual,
                    "peak": each.peak,
                    "peak_time": each.peak_time,
                    "present": present.get(each.key),
                }
            )
    return sorted(found, key=lambda lane: lane["start"])


def present_values(service: Service, name: str) -> dict[str, float | None]:
    """The newest value of each series of a KPI. It is empty if the KPI's scores are old."""
    with suppress(SidecarError):  # another shard scores the KPI
        if (status := service.kpi(name)).fresh:
            return dict(zip(status.series.keys, numbers(status.series.value), strict=True))
    return {}


def _ranking(service: Service, investigation: Investigation, suspects: list[Suspect], own: str = "") -> Json:
    listed = [
        each.json() | {"labels": investigation.labels(each.group)} for each in suspects[:_MOST_SUSPECTS]
    ]
    wanted = [own] * bool(own) + [each.group for each in suspects]
    return {
        "suspects": listed,
        "calls": _drawn_calls(investigation.group_calls(service.calls()), wanted),
        "sharded": service.shard.count > 1,
    }


def _charted(suspects: Sequence[Suspect]) -> list[Movement]:
    return [each for suspect in suspects[:_CHARTED_SUSPECTS] for each in suspect.series[:_CHARTED_SERIES]]


def _drawn_calls(calls: Calls, wanted: Sequence[str]) -> list[tuple[str, str]]:
    """The calls among the `wanted` groups and, while the picture stays small, their direct neighbours."""
    connected = {name for pair in calls for name in pair}
    main = [name for name in dict.fromkeys(wanted) if name in connected][:_MOST_NODES]
    links: dict[str, int] = defaultdict(int)
    for caller, callee in calls:
        if (caller in main) != (callee in main):
            links[callee if caller in main else caller] += 1
    neighbours = sorted(links, key=lambda name: (-links[name], name))
    nodes = {*[*main, *neighbours][:_MOST_NODES]}
    return sorted((caller, callee) for caller, callee in calls if caller in nodes and callee in nodes)


def _reachable(group: str, calls: Collection[tuple[str, str]]) -> set[str]:
    found = {group}
    while further := {callee for caller, callee in calls if caller in found} - found:
        found |= further
    return found
