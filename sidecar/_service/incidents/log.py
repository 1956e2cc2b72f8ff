"""The incidents that a shard has seen, for the review page, for learning, and for a restart."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np

from sidecar._incidents.group import TOGETHER, joined
from sidecar._incidents.model import Incident
from sidecar._state.files import ArrayFile, Arrays, StateUnwritable

_FORMAT = 1
_MOST_KEPT = 2000
_SAVE_EVERY = 60  # seconds


class _Stored(msgspec.Struct):
    format: int
    saved_at: float
    incidents: list[Incident]


class IncidentLog:
    """The stored incidents. One thread changes the log, and any thread may read it."""

    def __init__(self, path: Path, now: float) -> None:
        self._file = ArrayFile(path, repairs=True)
        stored = self._file.load(_parse) or _Stored(_FORMAT, 0, [])
        self.opened_at, self.saved_at, self.write_error = now, stored.saved_at, ""
        self._incidents = {each.id: _with_routes(each) for each in stored.incidents}
        self._urgent = False

    def all(self) -> list[Incident]:
        return list(self._incidents.values())

    def get(self, name: str) -> Incident | None:
        return self._incidents.get(name)

    def firing(self, shadow: bool) -> list[Incident]:
        return [each for each in self.all() if each.firing and each.shadow == shadow]

    def latest(self, group: str, shadow: bool) -> Incident | None:
        return max(self._of_group(group, shadow), key=lambda each: each.end, default=None)

    def put(self, incident: Incident) -> Incident:
        """Store an incident. A new one gets an id, which is the same on every replica."""
        text = f"{incident.start} {incident.group}{' in shadow' * incident.shadow}"
        new = (
            incident if incident.id else replace(incident, id=hashlib.sha256(text.encode()).hexdigest()[:12])
        )
        old = self._incidents.get(new.id)
        self._urgent |= old is None or _paging(old) != _paging(new)
        self._incidents[new.id] = new
        return new

    def add_past(self, incidents: Iterable[Incident]) -> None:
        """Add incidents found in the history. One that overlaps a known incident of its group extends it."""
        for new in incidents:
            own = self._of_group(new.group, new.shadow)
            overlapping = [each for each in own if each.start <= new.end and new.start <= each.end]
            # The history that is read after a stop begins just after the incident that was firing then.
            overlapping = overlapping or [each for each in own if 0 < new.start - each.end <= TOGETHER][:1]
            if not overlapping:
                self.put(new)
            elif len(overlapping) == 1:
                old = overlapping[0]
                end = old.end if old.firing else max(old.end, new.end)
                self.put(replace(old, end=end, members=joined(old.members, new.members)))

    def save(self, now: float, at_once: bool = False) -> None:
        """Save when an incident begins, ends or pages, and each minute while one fires or saving fails."""
        if not (self._urgent or at_once) and abs(now - self.saved_at) < _SAVE_EVERY:
            return
        if not (self._urgent or self.write_error or any(each.firing for each in self.all())):
            return
        ordered = sorted(self.all(), key=lambda each: (each.firing, each.end))
        self._incidents = {each.id: each for each in ordered[-_MOST_KEPT:]} | {
            each.id: each for each in ordered if each.firing
        }
        self.saved_at, self._urgent = now, False
        text = msgspec.json.encode(_Stored(_FORMAT, now, self.all()))
        try:
            self._file.save({"incidents": np.frombuffer(text, np.uint8)})
            self.write_error = ""
        except StateUnwritable as error:
            self.write_error = str(error)

    def _of_group(self, group: str, shadow: bool) -> list[Incident]:
        return [each for each in self.all() if each.group == group and each.shadow == shadow]


def _paging(incident: Incident) -> tuple[object, ...]:
    return incident.firing, incident.severity, incident.paged, incident.explained_by, incident.routes


def _with_routes(incident: Incident) -> Incident:
    """Fill in `routes`. An earlier release stored none, and raised one alert with the group's labels."""
    return (
        replace(incident, routes=({},))
        if incident.firing and incident.paged and not incident.routes
        else incident
    )


def _parse(arrays: Arrays) -> _Stored:
    stored = msgspec.json.decode(arrays["incidents"].tobytes(), type=_Stored)
    if stored.format != _FORMAT:
        raise ValueError(f"it has format {stored.format}")
    return stored
