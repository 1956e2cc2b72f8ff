"""What an investigation found."""

from dataclasses import dataclass, field
from typing import Any

from sidecar._labels.events import Event
from sidecar._suspects.ranking import Suspect


@dataclass(frozen=True)
class Findings:
    start: float
    end: float
    suspects: list[Suspect]
    notes: list[str] = field(default_factory=list)  # what was assumed or left out
    events: list[Event] = field(default_factory=list)

    def json(self) -> dict[str, Any]:
        suspects = [each.json() for each in self.suspects]
        return {"start": self.start, "end": self.end, "suspects": suspects, "events": self.events}
