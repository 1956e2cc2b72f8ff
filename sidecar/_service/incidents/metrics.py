"""The metrics from which the shipped rules make `KpiIncident`, and fill in every notification."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache

from sidecar._config import KpiConfig
from sidecar._incidents.group import NOTABLE
from sidecar._incidents.model import DEFAULT_SEVERITY, Incident, Member, score_of, severity_order
from sidecar._service.export.exposition import Piece, Samples, heading
from sidecar._service.flags.state import ENDED_EXPORTED_FOR
from sidecar._service.incidents.findings import finding
from sidecar._service.incidents.live import LiveGroups, severity_of
from sidecar._service.sharding import Shard
from sidecar._sources.naming import written
from sidecar._sources.series import rank

HELP = {
    "kpi_incident_flag": "1 while the group has an incident.",
    "kpi_incident_score": "The weight of the group's evidence, from 0 to 1. An incident begins at 0.5.",
    "kpi_incident_severity": "The rank of the incident's severity, which is a label.",
    "kpi_incident_member_info": "When a series of the incident first moved, with what it did as a label.",
    "kpi_incident_start_timestamp_seconds": "When the group's incident began. It tells one from the next.",
    "kpi_incident_note_info": "A sentence that leads the incident's notification, as a label, and its place.",
    "kpi_grouped": "1 while the KPI's series page as incidents, and not one by one.",
    "kpi_annotation_info": "One of the KPI's annotations, as labels.",
}
_MOST_LISTED = 10

_Line = tuple[str, bytes, float]  # a metric's name, its labels as written, and its value


def kpi_samples(kpis: Sequence[KpiConfig], grouped: bool) -> Samples:
    lines: list[_Line] = []
    for kpi in kpis:
        lines.append(("kpi_grouped", written({"kpi": kpi.name}), grouped))
        for name, text in kpi.annotations.items():
            lines.append(("kpi_annotation_info", written({"kpi": kpi.name, "name": name, "text": text}), 1))
    return _samples(lines)


class GroupRenderer:
    """Renders the groups' metrics.

    A group has no flag if its health is unknown or its incident is held back.
    """

    def __init__(self, shard: Shard) -> None:
        self._shard = {"kpi_shard": str(shard.index)} if shard.count > 1 else {}
        self._firing: dict[bytes, str] = {}  # the labels of each flag that is 1, with its group
        # The same for flags that recently fell to 0, with the time at which they fell.
        self._ended: dict[bytes, tuple[str, float]] = {}

    @property
    def has_ended_incidents(self) -> bool:
        return bool(self._ended)

    def render(self, live: LiveGroups, notes: Mapping[str, Mapping[str, str]], now: float) -> Samples:
        incidents = {name: group.incident for name, group in live.groups.items() if group.incident}
        alerts = {
            self._written(incident.labels | route): (incident, route)
            for incident in incidents.values()
            for route in (incident.routes if incident.paged else ())
        }
        fallen = {text: (name, now) for text, name in self._firing.items()}
        self._ended = {
            text: (name, at)
            for text, (name, at) in (self._ended | fallen).items()
            if text not in alerts and abs(now - at) <= ENDED_EXPORTED_FOR
        }
        self._firing = {text: incident.group for text, (incident, _) in alerts.items()}
        lines: list[_Line] = []
        for text, (incident, route) in alerts.items():
            if not live.is_unconfirmed(incident):
                lines += self._alert(live, text, incident, route)
        for incident in incidents.values():
            if incident.paged and not live.is_unconfirmed(incident):
                lines += _members(live, incident.group, incident.members)
                lines += _notes(incident.group, notes.get(incident.id, {}))
        quiet = {text: name for text, (name, _) in self._ended.items()}
        for name in sorted(live.healthy_groups() - incidents.keys() - set(quiet.values())):
            quiet[self._written(live.index.labels[name])] = name
        for text, name in quiet.items():
            lines += self._quiet(live, text, name, alone=name not in incidents)
        return _samples(dict.fromkeys(lines))

    def _alert(
        self, live: LiveGroups, text: bytes, incident: Incident, route: Mapping[str, str]
    ) -> Iterator[_Line]:
        yield "kpi_incident_flag", text, 1
        yield "kpi_incident_score", text, score_of(max(1.0, live.groups[incident.group].evidence))
        yield "kpi_incident_start_timestamp_seconds", text, incident.start
        labels = self._written({**incident.labels, **route, "severity": incident.severity})
        yield "kpi_incident_severity", labels, _rank(live, incident.severity)

    def _quiet(self, live: LiveGroups, text: bytes, name: str, alone: bool) -> Iterator[_Line]:
        group = live.groups.get(name) if alone else None
        yield "kpi_incident_flag", text, 0
        yield "kpi_incident_score", text, score_of(group.evidence) if group else 0
        # The rules may add this evidence to another shard's.
        if group and self._shard and group.evidence >= NOTABLE:
            members = group.members()
            severity = live.severity(members)
            # The rules take the highest rank. Evidence without a flag gets a negative rank, so that any flag
            # wins.
            sign = 1 if any(each.flagged for each in members) else -1
            labels = self._written(live.index.labels[name] | {"severity": severity})
            yield "kpi_incident_severity", labels, sign * _rank(live, severity)
            yield from _members(live, name, members)

    def _written(self, labels: Mapping[str, str]) -> bytes:
        return _written(*labels.items(), *self._shard.items())


@lru_cache(maxsize=2**16)
def _written(*labels: tuple[str, str]) -> bytes:
    return written(dict(labels))


def _rank(live: LiveGroups, severity: str) -> int:
    known = {DEFAULT_SEVERITY, *map(severity_of, live.config.kpis)}
    return 1 + sum(severity_order(each) < severity_order(severity) for each in known)


def _members(live: LiveGroups, group: str, members: Sequence[Member]) -> Iterator[_Line]:
    for member in sorted(members, key=lambda each: not each.flagged)[:_MOST_LISTED]:
        if kpi := live.kpis.get(member.kpi):
            labels = {
                "incident_group": group,
                "kpi": kpi.name,
                "series_id": rank(member.key).hex(),
                "flagged": str(member.flagged).lower(),
                "kpi_finding": finding(kpi, member),
            }
            yield "kpi_incident_member_info", written(labels), member.start


def _notes(group: str, notes: Mapping[str, str]) -> Iterator[_Line]:
    for place, (part, text) in enumerate(notes.items(), 1):
        yield (
            "kpi_incident_note_info",
            written({"incident_group": group, "part": part, "kpi_note": text}),
            place,
        )


def _samples(lines: Iterable[_Line]) -> Samples:
    families: Mapping[str, list[bytes]] = {name: [] for name in HELP}
    for name, labels, value in lines:
        families[name].append(b"%b%b%.10g\n" % (name.encode(), labels, value))
    return {
        name: Piece.of(heading(name, HELP[name]) + b"".join(own)) for name, own in families.items() if own
    }
