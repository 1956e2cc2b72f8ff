"""The sentences that lead an incident's notification: where to look first, who else suffers, what changed."""

import logging
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

from sidecar._domain.errors import SidecarError
from sidecar._events.log import EventLog
from sidecar._formatting.text import printable
from sidecar._incidents.model import Incident
from sidecar._service.investigation import Investigation
from sidecar._sources.series import series_labels

log = logging.getLogger(__name__)

Investigate = Callable[[float, float, Collection[str]], Investigation]

_LONGEST = 450  # characters; some servers refuse a label of over 2,048 bytes
_MOST_NAMED = 10  # groups
# Ranking may take this many seconds a step, so that a fault on a thousand hosts pages without delay.
_RANKING_A_STEP = 1.0


class Notes:
    def __init__(self, investigate: Investigate, events: EventLog) -> None:
        self._investigate, self._events = investigate, events
        self._evidence: dict[tuple[str, int], str] = {}  # by incident and its number of flagged series
        self._held_for: dict[str, str] = {}  # by incident, the group whose page last stood for it

    def write(self, firing: Sequence[Incident], zone: str) -> dict[str, dict[str, str]]:
        """The sentences of each incident that pages, by its id and then by their part, in reading order."""
        by_id, deadline = {each.id: each for each in firing}, time.monotonic() + _RANKING_A_STEP
        callers: dict[str, list[Incident]] = {each.id: [] for each in firing}
        for each in firing:
            callers.get(each.explained_by, []).append(each)
        self._held_for = {name: group for name, group in self._held_for.items() if name in by_id}
        for each in firing:
            if not each.paged and each.explained_by in by_id:
                self._held_for[each.id] = by_id[each.explained_by].group
        recovered = set(self._held_for.values()) - {each.group for each in firing}
        known, self._evidence = self._evidence, {}
        written = {}
        for incident in (each for each in firing if each.paged):
            key = incident.id, sum(member.flagged for member in incident.members)
            if key in known:
                self._evidence[key] = known[key]
            elif time.monotonic() < deadline:
                self._evidence[key] = self._rank(incident, zone)
            others, origin = callers[incident.id], by_id.get(incident.explained_by)
            callee = self._held_for.get(incident.id)
            parts = {
                "suspect": _suspect(incident, origin, self._evidence.get(key, "")),
                "outlasts": f"It pages now because it is still wrong after {callee} recovered."
                if callee in recovered
                else "",
                "suffering": _sentence("Suffering with it, and not paged separately", others, paged=False),
                "explains": _sentence("This probably explains the earlier page for", others, paged=True),
                "change": self._change(incident, zone),
            }
            written[incident.id] = {part: printable(text, _LONGEST) for part, text in parts.items() if text}
        return written

    def _rank(self, incident: Incident, zone: str) -> str:
        """Describe the first suspect.

        The text is kept until another series flags, as each text is a new series.
        """
        start = min((member.start for member in incident.members), default=incident.start)
        try:
            suspects = self._investigate(start, incident.end, [incident.group]).suspects(zone=zone)
        except SidecarError as error:
            log.debug("the series of %s were not ranked: %s", incident.group, error)
            return ""
        return suspects[0].evidence if suspects else ""

    def _change(self, incident: Incident, zone: str) -> str:
        about: list[Mapping[str, str]] = [incident.labels]
        about += [series_labels(member.key) for member in incident.members if member.flagged]
        if not (events := self._events.just_before(incident.start, about)):
            return ""
        moment = f"{datetime.fromtimestamp(events[0].start, ZoneInfo(zone)):%H:%M %Z}"
        return f"Changed just before, at {moment}: {' '.join(events[0].text.split())}"


def _suspect(incident: Incident, origin: Incident | None, evidence: str) -> str:
    if origin:
        return f"Look here first: {origin.group}, which this group calls, has an incident too."
    return f"Look here first: {incident.group} is the likeliest suspect. {evidence}".strip()


def _sentence(opening: str, incidents: Sequence[Incident], paged: bool) -> str:
    groups = sorted(each.group for each in incidents if each.paged == paged)
    more = f" and {len(groups) - _MOST_NAMED} more" if len(groups) > _MOST_NAMED else ""
    return f"{opening}: {'; '.join(groups[:_MOST_NAMED])}{more}." if groups else ""
