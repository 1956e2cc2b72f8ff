"""The metrics from which the shipped rules make `KpiIncident`, and fill in every notification."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from sidecar._config import KpiConfig
from sidecar._incidents.group import NOTABLE
from sidecar._incidents.model import DEFAULT_SEVERITY, Member, score_of, severity_order
from sidecar._service.export.exposition import Piece, Samples, heading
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
    def __init__(self, live: LiveGroups, shard: Shard) -> None:
        self._live = live
        self._shard = {"kpi_shard": str(shard.index)} if shard.count > 1 else {}
        self._severities = sorted({DEFAULT_SEVERITY, *map(severity_of, live.config.kpis)}, key=severity_order)
        self._texts: dict[str, bytes] = {}

    def render(self) -> Samples:
        live = self._live
        firing = [name for name, group in live.groups.items() if group.incident]
        self._texts = {
            name: self._texts.get(name) or written(live.index.labels[name] | self._shard)
            for name in (firing if live.is_starting else [*live.index.sizes, *firing])
        }
        return _samples(self._lines())

    def _lines(self) -> Iterator[_Line]:
        for name, text in self._texts.items():
            group = self._live.groups.get(name)
            yield "kpi_incident_flag", text, bool(group and group.incident)
            yield "kpi_incident_score", text, score_of(group.evidence) if group else 0
            if group and group.incident:
                yield from self._details(name, group.incident.members, group.incident.severity, decided=True)
            elif group and self._shard and group.evidence >= NOTABLE:  # it may add to another shard's
                members = group.members()
                decided = any(each.flagged for each in members)
                yield from self._details(name, members, self._live.severity(members), decided)

    def _details(self, name: str, members: Sequence[Member], severity: str, decided: bool) -> Iterator[_Line]:
        """The rules take the highest rank, so that of weak evidence is negative."""
        labels = self._live.index.labels[name] | self._shard | {"severity": severity}
        place = 1 + sum(severity_order(each) < severity_order(severity) for each in self._severities)
        yield "kpi_incident_severity", written(labels), place if decided else -place
        for member in sorted(members, key=lambda each: not each.flagged)[:_MOST_LISTED]:
            if kpi := self._live.kpis.get(member.kpi):
                labels = {
                    "incident_group": name,
                    "kpi": kpi.name,
                    "series_id": rank(member.key).hex(),
                    "flagged": str(member.flagged).lower(),
                    "kpi_finding": finding(kpi, member),
                }
                yield "kpi_incident_member_info", written(labels), member.start


def _samples(lines: Iterable[_Line]) -> Samples:
    families: Mapping[str, list[bytes]] = {name: [] for name in HELP}
    for name, labels, value in lines:
        families[name].append(b"%b%b%.10g\n" % (name.encode(), labels, value))
    return {
        name: Piece.of(heading(name, HELP[name]) + b"".join(own)) for name, own in families.items() if own
    }
