"""Incidents as the page shows them, and the labels that a verdict on one makes."""

from collections import defaultdict
from collections.abc import Sequence

from sidecar._incidents.model import Incident, Member
from sidecar._labels.label import Label, new_label
from sidecar._service.service import Service
from sidecar._service.status import NotFound
from sidecar._settings import HOUR
from sidecar._sources.series import series_labels
from sidecar._text import printable
from sidecar._track import Kind, Span
from sidecar._web.describe import Json, identity
from sidecar._web.review_queue import fired_alerts
from sidecar._web.search import wanted_labels

_MOST_SEARCHED = 5000
_MOST_FIRING = 100
_MOST_COINCIDENT = 20
_NEAR = 15 * 60  # seconds from an incident's start, within which another move is "at that time"
_EVENTS_BEFORE = HOUR  # a deploy may take this long to do harm


def list_incidents(service: Service, pairs: Sequence[str], time: float | None, limit: int) -> Json:
    """The firing ones and then the newest first or, given a time, the nearest to it."""
    wanted = wanted_labels(pairs)
    found = service.incidents.recent(limit=_MOST_SEARCHED)
    known = wanted.keys() & set().union(*(each.labels for each in found))
    found = [each for each in found if all(each.labels.get(name, "") in wanted[name] for name in known)]
    found.sort(
        key=lambda each: not each.firing if time is None else max(_first_move(each) - time, time - each.end)
    )
    return {"total": len(found), "incidents": _summaries(service, found[:limit])}


def firing_incidents(service: Service) -> list[Json] | None:
    """None if the configuration groups nothing."""
    if not service.config.incidents.group_by:
        return None
    recent = service.incidents.recent(service.now(), _MOST_FIRING)
    return _summaries(service, [each for each in recent if each.firing])


def _summaries(service: Service, incidents: Sequence[Incident]) -> list[Json]:
    keys: dict[str, set[str]] = defaultdict(set)
    for incident in incidents:
        for member in incident.members:
            keys[member.kpi].add(member.key)
    spans = {name: service.labels.spans(name, each) for name, each in keys.items()}
    fields = ("id", "group", "labels", "end", "firing", "severity")
    return [
        {name: getattr(incident, name) for name in fields}
        | {
            "start": _first_move(incident),
            "kpis": list(dict.fromkeys(member.kpi for member in incident.members)),
            "series": len(incident.members),
            "verdicts": _verdicts(incident, spans),
        }
        for incident in incidents
    ]


def describe_incident(service: Service, name: str) -> Json:
    incident = _find(service, name)
    events = service.labels.events(_first_move(incident) - _EVENTS_BEFORE, incident.end)
    return _summaries(service, [incident])[0] | {
        "members": [_member(service, each) for each in _configured(service, incident)],
        "coincident": _coincident(service, incident),
        "events": events[:_MOST_COINCIDENT],
    }


def verdict_labels(service: Service, name: str, kind: Kind) -> list[Label]:
    """One for each series, over the time that it moved, or until now to call off a firing incident."""
    incident = _find(service, name)
    until = service.now() if incident.firing and kind != "anomaly" else 0
    text = f"Incident of {printable(incident.group)}"
    return [
        new_label([each.kpi], kind, each.start, max(each.end, until), series_labels(each.key), text)
        for each in _configured(service, incident)
    ]


def _find(service: Service, name: str) -> Incident:
    if incident := service.incidents.get(name):
        return incident
    raise NotFound(f"there is no incident {printable(name)}")


def _first_move(incident: Incident) -> int:
    """It is raised only once the evidence is enough."""
    return min([incident.start, *(member.start for member in incident.members)])


def _configured(service: Service, incident: Incident) -> list[Member]:
    """Its members, less those of a KPI that has since been removed."""
    names = {kpi.name for kpi in service.config.kpis}
    return [member for member in incident.members if member.kpi in names]


def _member(service: Service, member: Member) -> Json:
    return {
        "kpi": member.kpi,
        "series": identity(service.config.kpi(member.kpi), member.key),
        "start": member.start,
        "end": member.end,
        "time": member.peak_time,
        "flagged": member.flagged,
        "value": member.value,
        "expected": member.expected,
        "reason": member.reason,
    }


def _verdicts(incident: Incident, spans: dict[str, list[Span]]) -> list[str]:
    """The kinds of label that every one of its series has."""
    kinds = [
        {
            span.kind
            for span in spans[member.kpi]
            if span.covers(member.key) and span.start <= member.end and span.end >= member.start
        }
        for member in incident.members
    ]
    return sorted(set.intersection(*kinds)) if kinds else []


def _coincident(service: Service, incident: Incident) -> list[Json]:
    """The alerts and fleet events of any KPI that began near it or during it: the nearest, in their order."""
    own = {(member.kpi, member.key) for member in incident.members}
    start = _first_move(incident)
    since, until = start - _NEAR, max(incident.end, start + _NEAR)
    found = [
        item
        for status in service.kpis()
        for item in fired_alerts(service, status, since, until)
        if item["start"] >= since and (item["group"] or (item["kpi"], item["series"]["id"]) not in own)
    ]
    found.sort(key=lambda item: abs(item["start"] - start))
    return sorted(found[:_MOST_COINCIDENT], key=lambda item: item["start"])
