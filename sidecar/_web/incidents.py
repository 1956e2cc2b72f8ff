"""The list of incidents: its search, its paging, and the summary of each incident."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from sidecar._domain.track import Span
from sidecar._incidents.model import Incident
from sidecar._labels.periods import Timeline
from sidecar._service.service import Service
from sidecar._sources.series import series_labels
from sidecar._web.describe import Json
from sidecar._web.search import wanted_labels

MOST_SEARCHED = 100_000
_MOST_FIRING = 100
_SUMMARISED = ("id", "group", "labels", "end", "firing", "severity", "shadow", "paged", "explained_by")


@dataclass(frozen=True)
class IncidentFilter:
    """Every part that is given must fit."""

    match: Sequence[str] = ()  # LABEL=VALUE pairs from an alert, or a group's name
    search: str = ""  # words of the group's name, of a KPI or of a series' labels
    kpi: str | None = None
    start: float | None = None
    end: float | None = None

    def accepts(self, incident: Incident) -> bool:
        """Tests every filter except `match`, which depends on the other incidents."""
        if self.start is not None and incident.end < self.start and not incident.firing:
            return False
        if self.end is not None and first_move(incident) > self.end:
            return False
        if self.kpi and all(member.kpi != self.kpi for member in incident.members):
            return False
        words = self.search.lower().replace('"', "").replace(",", " ").split()
        if missing := [word for word in words if word not in incident.group.lower().replace('"', "")]:
            text = " ".join(
                f"{member.kpi} {' '.join(map('='.join, series_labels(member.key).items()))}"
                for member in incident.members
            ).lower()
            return all(word in text for word in missing)
        return True


def list_incidents(
    service: Service, wanted: IncidentFilter, time: float | None, limit: int, offset: int
) -> Json:
    """Lists the firing incidents and then the newest or, given a time, the nearest to it."""
    found = _matching(service, service.incidents.recent(limit=MOST_SEARCHED), wanted.match)
    found = list(filter(wanted.accepts, found))
    found.sort(
        key=lambda each: not each.firing if time is None else max(first_move(each) - time, time - each.end)
    )
    return {"total": len(found), "incidents": summaries(service, found[offset : offset + limit])}


def firing_incidents(service: Service) -> list[Json] | None:
    """The firing incidents, or None if incidents are not configured."""
    if not service.config.incidents.group_by:
        return None
    recent = service.incidents.recent(service.now(), _MOST_FIRING)
    return summaries(service, [each for each in recent if each.firing])


def summaries(service: Service, incidents: Sequence[Incident]) -> list[Json]:
    keys: dict[str, set[str]] = defaultdict(set)
    for incident in incidents:
        for member in incident.members:
            keys[member.kpi].add(member.key)
    spans = {name: Timeline(service.labels.spans(name, each)) for name, each in keys.items()}
    return [
        {name: getattr(incident, name) for name in _SUMMARISED}
        | {
            "start": first_move(incident),
            "kpis": list(dict.fromkeys(member.kpi for member in incident.members)),
            "series": len(incident.members),
            "verdicts": _verdicts(incident, spans),
        }
        for incident in incidents
    ]


def first_move(incident: Incident) -> int:
    """When the first series moved. `incident.start` is later, because it waits for enough evidence."""
    return min([incident.start, *(member.start for member in incident.members)])


def _matching(service: Service, incidents: list[Incident], pairs: Sequence[str]) -> list[Incident]:
    """An alert carries labels that Prometheus added, so a label that no incident can have is ignored.

    If that leaves no label at all, nothing matches: a link must never open some other incident.
    """
    if not pairs:
        return incidents
    groups = {each.group for each in incidents}
    wanted = wanted_labels([f"incident_group={pair}" if pair in groups else pair for pair in pairs])
    # A group's name has `instance`, where its alert has `exported_instance`.
    labels = [
        {name.removeprefix("exported_"): text for name, text in each.labels.items()} | each.labels
        for each in incidents
    ]
    if "incident_group" in wanted:  # then `instance` and `job` are those of the sidecar itself
        known = {"incident_group"}
    else:
        known = wanted.keys() & set().union(*labels, *service.config.incidents.group_by)
        known -= {name for name in known if f"exported_{name}" in wanted}
    return [
        incident
        for incident, own in zip(incidents, labels, strict=True)
        if known and all(own.get(name, "") in wanted[name] for name in known)
    ]


def _verdicts(incident: Incident, spans: dict[str, Timeline[Span]]) -> list[str]:
    """The kinds of label that every one of the incident's series has."""
    kinds = [
        {span.kind for span in spans[each.kpi].overlapping(each.start, each.end) if span.covers(each.key)}
        for each in incident.members
    ]
    return sorted(set.intersection(*kinds)) if kinds else []
