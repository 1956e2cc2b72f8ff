"""The incidents that a shard has seen, for the review page, for learning, and for a restart."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np

from sidecar._incidents.group import joined
from sidecar._incidents.model import Incident
from sidecar._state.files import ArrayFile, Arrays, StateUnwritable

GRACE = 300  # seconds that an incident outlasts a restart or a failing query, as its alert does

_FORMAT = 1
_MOST_KEPT = 2000
_SAVE_EVERY = 60  # seconds


class _Stored(msgspec.Struct):
    format: int
    saved_at: float
    incidents: list[Incident]


class IncidentLog:
    """One thread changes it, and any may read."""

    def __init__(self, path: Path) -> None:
        self._file = ArrayFile(path, repairs=True)
        stored = self._file.load(_parse) or _Stored(_FORMAT, 0, [])
        self.saved_at, self.write_error = stored.saved_at, ""
        self._incidents = {each.id: each for each in stored.incidents}
        self._urgent = False

    def all(self) -> list[Incident]:
        return list(self._incidents.values())

    def get(self, name: str) -> Incident | None:
        return self._incidents.get(name)

    def put(self, incident: Incident) -> Incident:
        """Gives it its id, which replicas agree on."""
        name = hashlib.sha256(f"{incident.start} {incident.group}".encode()).hexdigest()[:12]
        old, new = self._incidents.get(name), replace(incident, id=name)
        self._urgent |= old is None or (old.firing, old.severity) != (new.firing, new.severity)
        self._incidents[name] = new
        return new

    def add_past(self, incidents: Iterable[Incident]) -> None:
        """One that meets a known incident of its group is more of that incident."""
        for new in incidents:
            own = (each for each in self.all() if each.group == new.group)
            old = next(
                (each for each in own if each.start <= new.end and new.start <= each.end + GRACE), None
            )
            if old is None:
                self.put(new)
            else:
                self.put(replace(old, end=max(old.end, new.end), members=joined(old.members, new.members)))

    def save(self, now: float) -> None:
        """At once if one began, ended or grew more severe; each minute while one fires or saving fails."""
        if not self._urgent and abs(now - self.saved_at) < _SAVE_EVERY:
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


def _parse(arrays: Arrays) -> _Stored:
    stored = msgspec.json.decode(arrays["incidents"].tobytes(), type=_Stored)
    if stored.format != _FORMAT:
        raise ValueError(f"it has format {stored.format}")
    return stored
