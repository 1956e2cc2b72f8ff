"""Replays one series' stored points, because past scores are not stored."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._domain.settings import Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.engine import Engine
from sidecar._engine.features.fleet import fleet_features
from sidecar._engine.model.classifier import Classifier
from sidecar._web.describe import Json

COLUMNS = ("value", "score", "expected", "lower", "upper", "flag", "reason")
_MOST_FALSE_ALARMS = 100  # of one series; the replay pauses at each of the newest


@dataclass(frozen=True)
class Conditions:
    """All that a replay depends on, apart from the points."""

    settings: Settings
    classifier: Classifier
    spans: tuple[Span, ...]


@dataclass
class Replay:
    """A replay that keeps its engine, so that an open review page costs only one step for each new point."""

    conditions: Conditions
    engine: Engine
    track: Track
    columns: dict[str, NDArray[Any]] = field(default_factory=dict)  # aligned with `track`
    threshold: float = np.nan
    explanations: dict[int, Json] = field(default_factory=dict)  # by time

    @classmethod
    def begin(cls, track: Track, conditions: Conditions) -> "Replay":
        settings = conditions.settings
        engine = Engine(
            replace(settings, fleet=replace(settings.fleet, enabled=False)), conditions.classifier
        )
        engine.add([track.key])
        engine.mark(conditions.spans)
        replay = cls(conditions, engine, track)
        replay._advance(track, 0)
        return replay

    def extend(self, track: Track) -> bool:
        """Take in the new points of `track`. False if it does not continue what was replayed."""
        kept = self.track.columns(track.start, track.end)
        old = self.track.values[kept]
        continues = self.track.start <= track.start <= self.track.end <= track.end
        if not continues or not np.array_equal(old, track.values[: len(old)], equal_nan=True):
            return False
        self.columns = {name: column[kept] for name, column in self.columns.items()}
        self.track = track
        if len(old) < len(track.values):
            self._advance(track, len(old))
        return True

    def _advance(self, track: Track, first: int) -> None:
        """The engine ends a false alarm only between two calls, so each verdict gets a call of its own."""
        settings, fleet, length = self.conditions.settings, None, len(track.values)
        if track.fleet is not None and settings.fleet.enabled:
            fleet = fleet_features(settings, track.values, track.fleet)[:, None]
        ends = (span.end for span in self.conditions.spans if span.kind == "normal")
        pauses = sorted({at for end in ends if first < (at := track.columns(track.start, end).stop) < length})
        pieces = [
            self.engine.advance(
                track.start + a * track.step,
                track.values[None, a:b],
                fleet_features=None if fleet is None else fleet[:, :, a:b],
            )
            for a, b in pairwise([first, *pauses[-_MOST_FALSE_ALARMS:], length])
        ]
        for name in COLUMNS:
            new = [getattr(piece, name)[0] for piece in pieces]
            self.columns[name] = np.concatenate([self.columns.get(name, new[0][:0]), *new])
        self.threshold = float(pieces[-1].threshold[0])
