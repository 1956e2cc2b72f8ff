"""What became of a KPI's flags: why one did not page, and what a KPI in shadow mode would have paged."""

from sidecar._domain.settings import WEEK
from sidecar._incidents.model import Incident
from sidecar._service.incidents.membership import GroupIndex
from sidecar._service.service import Service
from sidecar._sources.series import series_labels
from sidecar._web.describe import Json, group_key
from sidecar._web.review_queue import fired_alerts

_INCIDENTS_READ = 10_000


def why_not_paged(service: Service, name: str, key: str, time: int) -> Json | None:
    """For a point that the model in use flags: `{cause, text}`, or None if Prometheus was told to page."""
    status = service.kpi(name)
    causes = [found] if (found := _held_back(service, name, key, time)) else []
    if status.config.shadow:
        outcome = "" if causes else " Otherwise this would have paged."
        text = f"The KPI has `shadow: true`, so it pages nobody.{outcome} Remove that key to let it page."
        causes.insert(0, ("shadow", text))
    return {"cause": causes[0][0], "text": " Also: ".join(text for _, text in causes)} if causes else None


def _held_back(service: Service, name: str, key: str, time: int) -> tuple[str, str] | None:
    config, kpi = service.config, service.kpi(name).config
    alerts = [each for each in service.alerts(name, time, key=key, until=time) if not each.fleet]
    if not alerts:
        return "replay", (
            "Today's model, settings and labels flag this point, but it was not flagged at the time. "
            "The same departure would be flagged now."
        )
    start, end = alerts[0].start, alerts[0].end
    fleet = service.alerts(name, start, key=group_key(kpi, series_labels(key)), until=end)
    if not config.incidents.group_by or any(each.fleet for each in fleet):
        return None
    group = GroupIndex(config).group_of(kpi, key)
    incidents = [
        each
        for each in service.incidents.recent(start, _INCIDENTS_READ)
        if each.start <= end and (_has(each, name, key) or (each.group, each.shadow) == (group, kpi.shadow))
    ]
    if not incidents and service.incidents.is_pending(name, start):
        return "history", (
            "Only incidents page, and none is on record for this time. The sidecar is still working out the "
            "incidents in this KPI's history, which it does once every KPI's history has been read."
        )
    if not incidents:
        return "evidence", (
            f"Only incidents page, and the group {group} had too little evidence for one. "
            "An incident is raised when more series of the group depart together, when one departs further "
            "or for longer, or when one breaks its `bounds`. Set `bounds` to page at a fixed level, or make "
            "the groups of `incidents.group_by` smaller, since a small group needs less evidence."
        )
    if any(each.paged for each in incidents):
        return None
    origin = service.incidents.get(incidents[0].explained_by)
    return "dependencies", (
        f"Its incident was held back, because {origin.group if origin else 'another service'} had one at the "
        f"same time, and {group} calls it, directly or through other services. To be paged for both, remove "
        "the calls between them from `incidents.dependencies`."
    )


def pages_of(service: Service, name: str, limit: int) -> Json:
    """The pages of the last week, newest first, whether they were sent or the KPI is in shadow mode."""
    status, now = service.kpi(name), int(service.now())
    since = now - int(min(WEEK, status.history_seconds or WEEK))
    pages: list[Json] = [
        {field: item[field] for field in ("series", "group", "start", "end", "time")} | {"incident": None}
        for item in fired_alerts(service, status, since)
        if item["type"] == "fleet" or not service.config.incidents.group_by
    ]
    # The shipped rules leave an incident that begins during a fleet anomaly to that anomaly's alert.
    events = [page for page in pages if page["group"]]
    for each in service.incidents.recent(since, _INCIDENTS_READ) if service.config.incidents.group_by else ():
        in_event = any(event["start"] <= each.start <= event["end"] for event in events)
        if each.paged and _has(each, name) and not in_event:
            incident = {field: getattr(each, field) for field in ("id", "group", "labels", "start")}
            span = {"start": each.start, "end": each.end, "time": each.start}
            pages.append({"series": None, "group": None, "incident": incident} | span)
    pages.sort(key=lambda page: -page["start"])
    return {"start": since, "end": now, "total": len(pages), "pages": pages[:limit]}


def _has(incident: Incident, name: str, key: str | None = None) -> bool:
    return any(member.kpi == name and key in (None, member.key) for member in incident.members)
