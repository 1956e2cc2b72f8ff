"""Gives a series' past as the model in use sees it, and explains single points."""

from collections import OrderedDict
from dataclasses import replace

from sidecar._domain.detections import REASONS
from sidecar._engine.replay import explain
from sidecar._service.service import Service
from sidecar._service.status import NotFound
from sidecar._web.describe import Json, numbers
from sidecar._web.not_flagged import why_not_flagged
from sidecar._web.paging import why_not_paged
from sidecar._web.replay import COLUMNS, Conditions, Replay

_POINTS_KEPT = 1_500_000  # about 40 MB, or 30 series of five weeks at one minute
_SERIES_KEPT = 32
_EXPLANATIONS_KEPT = 64


class Past:
    """Keeps the replays that were last looked at. Use it from one thread at a time."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._replays: OrderedDict[tuple[str, str], Replay] = OrderedDict()

    def replay(self, name: str, key: str) -> Replay:
        service = self._service
        track = service.remembered_track(name, key)
        if not len(track.values):
            raise NotFound(f"{name} has no stored points of this series yet")
        spans = tuple(span for span in service.spans(name) if span.covers(key))
        settings = replace(service.kpi(name).config.settings(), step=track.step)
        conditions = Conditions(settings, service.classifier(name, key), spans)
        replay = self._replays.pop((name, key), None)
        if replay is None or replay.conditions != conditions or not replay.extend(track):
            replay = Replay.begin(track, conditions)
        self._make_room(len(track.values))
        self._replays[name, key] = replay
        return replay

    def explanation(self, name: str, key: str, time: float) -> Json:
        """Explains the last point at or before `time`."""
        replay = self.replay(name, key)
        track, conditions = replay.track, replay.conditions
        at = track.columns(track.start, time).stop - 1
        if at < 0:
            raise NotFound(f"the stored points of this series of {name} begin after that time")
        when = track.start + at * track.step
        point = {column: numbers(replay.columns[column][at]) for column in COLUMNS}
        point |= {"time": when, "flag": bool(point["flag"]), "threshold": numbers(replay.threshold)}
        point["reason"] = REASONS[int(point["reason"])] or None
        if when not in replay.explanations:
            if len(replay.explanations) >= _EXPLANATIONS_KEPT:
                replay.explanations.clear()
            found = explain(track, conditions.settings, conditions.classifier, when, conditions.spans)
            labels, until_then = self._service.labels.labels(name), track.between(track.start, when)
            replay.explanations[when] = {
                "reasons": [{"text": each.text, "weight": round(each.weight, 3)} for each in found],
                "not_flagged": None
                if point["flag"]
                else why_not_flagged(until_then, conditions, point, replay.columns["flag"][: at + 1], labels),
            }
        unpaged = why_not_paged(self._service, name, key, when) if point["flag"] else None
        return point | replay.explanations[when] | {"not_paged": unpaged}

    def _make_room(self, points: int) -> None:
        while self._replays and (
            len(self._replays) >= _SERIES_KEPT
            or points + sum(len(each.track.values) for each in self._replays.values()) > _POINTS_KEPT
        ):
            self._replays.popitem(last=False)
