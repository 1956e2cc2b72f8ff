"""One incident as the review page shows it: its series, where to look first, and what else happened."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby

import numpy as np

from sidecar._domain.errors import SidecarError
from sidecar._events.log import SHOWN_BEFORE
from sidecar._incidents.model import Incident, Member
from sidecar._service.service import Service
from sidecar._sources.series import series_labels
from sidecar._suspects.movement import Movement, movements
from sidecar._web.describe import Json, identity
from sidecar._web.incident_suspects import MOST_EVENTS, lanes, present_values, suspects_around
from sidecar._web.incidents import MOST_SEARCHED, first_move, summaries
from sidecar._web.review_queue import fired_alerts

_MOST_COINCIDENT = 20
_NEAR = 15 * 60  # seconds before an incident's start, within which another alert is "at that time"
_RANKED = 30 * 60  # seconds from its start; how a fault began says most about where it began
_MEASURED = 6 * 3600  # seconds from its start, in which its series' onsets are looked for


def analyse_incident(service: Service, incident: Incident, zone: str) -> Json:
    """The part of an incident's description that reads stored points, and is therefore worth caching."""
    moves = _movements(service, incident)
    members = sorted(_members(service, incident, moves), key=lambda each: (each["start"], each["time"]))
    chain = [incident, *_linked(service, incident)]
    start = min(map(first_move, chain))
    end = min(max(each.end for each in chain), first_move(incident) + _RANKED)
    ranking, elsewhere = suspects_around(service, incident.group, max(start, end - _MEASURED), end, zone)
    others = [*moves.values(), *(each for each in elsewhere if each.group != incident.group)]
    own = {(member.kpi, member.key) for member in incident.members}
    moved = lanes(service, [each for each in others if (each.metric, each.key) not in own], incident.end)
    return {"members": members, "moved": moved} | ranking


def describe_incident(service: Service, incident: Incident, analysis: Json) -> Json:
    own = [each for each in analysis["moved"] if each["incident_group"] == incident.group]
    shown = {(each["kpi"], each["series"]["id"]) for each in (*analysis["members"], *own)}
    coincident = _coincident(service, incident, shown)
    linked = _linked(service, incident)
    about = [each.labels for each in (incident, *linked)] + [
        each["labels"] for each in analysis["suspects"][:1]
    ]
    about += [series_labels(member.key) | {"kpi": member.kpi} for member in incident.members]
    events = service.events.between(first_move(incident) - SHOWN_BEFORE, incident.end, about)
    nearest = sorted(events, key=lambda each: abs(each.start - first_move(incident)))[:MOST_EVENTS]
    return (
        summaries(service, [incident])[0]
        | analysis
        | {
            "raised": incident.start,
            "linked": summaries(service, linked),
            "coincident": sorted(coincident[:_MOST_COINCIDENT], key=lambda item: item["start"]),
            "coincident_total": len(coincident),
            "events": sorted(nearest),
        }
    )


def _linked(service: Service, incident: Incident) -> list[Incident]:
    """The other incidents that share one page with this one: its origin, and all that the origin explains."""
    origin = incident.explained_by or incident.id
    near = service.incidents.recent(first_move(incident) - _MEASURED, MOST_SEARCHED)
    return [each for each in near if origin in (each.id, each.explained_by) and each.id != incident.id]


def _movements(service: Service, incident: Incident) -> dict[tuple[str, str], Movement]:
    """The series of the incident's group that moved, whether or not they took part in it."""
    start = first_move(incident)
    end = min(incident.end, start + _MEASURED)
    with suppress(SidecarError):  # a group with too many points is shown as it was recorded
        metrics = service.investigation(start, end, [incident.group]).metrics()
        return {(each.metric, each.key): each for metric in metrics for each in movements(metric, start, end)}
    return {}


def _members(service: Service, incident: Incident, moves: dict[tuple[str, str], Movement]) -> Iterator[Json]:
    """The incident's series, except those of KPIs that have since been removed."""
    configured = {kpi.name: kpi for kpi in service.config.kpis}
    for name, members in groupby(sorted(incident.members, key=lambda each: each.kpi), lambda each: each.kpi):
        if (kpi := configured.get(name)) is None:
            continue
        present = present_values(service, name)
        for member in members:
            # A flag may come long after its series began to move, so every onset is measured from the points.
            move = moves.get((name, member.key))
            onset = min(member.start, int(move.onset)) if move else member.start
            peak, peak_time = _peak(service, member, kpi.step)
            yield {
                "kpi": name,
                "series": identity(kpi, member.key),
                "start": onset,
                "end": member.end,
                "time": member.peak_time,
                "flagged": member.flagged,
                "value": member.value,
                "expected": member.expected,
                "reason": member.reason,
                "peak": peak,
                "peak_time": peak_time,
                "present": present.get(member.key),
            }


def _peak(service: Service, member: Member, step: int) -> tuple[float | None, int]:
    """The farthest point on the side to which the series departed, or the recorded one if points are gone."""
    start = member.start // step * step
    if member.value is not None:
        with suppress(SidecarError):  # another shard scores the KPI now
            values = service.values(member.kpi, [member.key], start, member.end)[0]
            if (present := np.isfinite(values)).any():
                usual = values[present][0] if member.expected is None else member.expected
                side = np.sign(member.value - usual)
                far = np.where(present, side * (values - usual) if side else np.abs(values - usual), -np.inf)
                return float(values[far.argmax()]), start + step * int(far.argmax())
    return member.value, member.peak_time


def _coincident(service: Service, incident: Incident, shown: set[tuple[str, str]]) -> list[Json]:
    """Other alerts and fleet anomalies that fired during the incident or near its start, nearest first."""
    start = first_move(incident)
    found = [
        item
        for status in service.kpis()
        for item in fired_alerts(service, status, start - _NEAR, max(incident.end, start + _NEAR))
        if item["group"] or (item["kpi"], item["series"]["id"]) not in shown
    ]
    return sorted(found, key=lambda item: abs(item["start"] - start))
