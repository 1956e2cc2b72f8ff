"""A time span of one series, reduced to what a chart can show without losing its extremes."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from sidecar._domain.track import Track
from sidecar._engine.calendar import calendar
from sidecar._engine.scheduled import scheduled_spans
from sidecar._kernels.compiled import F32, I64
from sidecar._learning.metrics import runs
from sidecar._service.service import Service
from sidecar._sources.series import series_labels
from sidecar._web.describe import Json, group_key, identity, numbers
from sidecar._web.links import links
from sidecar._web.past import Past
from sidecar._web.replay import Replay

_MOST_ALERTS = 2000
_MOST_EVENTS = 200


@dataclass(frozen=True)
class Buckets:
    """Equal runs of points. Each begins on a multiple of its length, so panning does not change them."""

    start: int
    step: int
    size: int  # points in each
    count: int

    @classmethod
    def over(cls, first: int, last: int, step: int, wanted: int) -> "Buckets":
        """About `wanted` buckets that hold the points from `first` to `last`."""
        size = max(1, -(-((last - first) // step + 1) // wanted))
        length = size * step
        start = first // length * length
        return cls(start, step, size, (last - start) // length + 1 if last >= first else 0)

    @property
    def times(self) -> I64:
        return self.start + self.step * np.arange(self.count * self.size, dtype=np.int64)

    def gather(self, values: F32, start: int, times: I64) -> F32:
        """The points at `times` as an array of [count, size]. `values` begins at the time `start`."""
        at = (times - start) // self.step
        inside = (at >= 0) & (at < len(values))
        found = np.full(len(times), np.nan, np.float32)
        found[inside] = values[at[inside]]
        found[np.isinf(found)] = np.nan
        return found.reshape(self.count, self.size)


def points_of(
    service: Service, past: Past | None, name: str, key: str, start: float, end: float, wanted: int
) -> Json:
    """Without `past`, the reply has only the stored values, which costs no replay."""
    replay = past.replay(name, key) if past else None
    track = replay.track if replay else service.track(name, key, int(start), int(end))
    shown = track.between(start, end)
    buckets = Buckets.over(shown.start, shown.end, track.step, wanted)
    values = replay.columns["value"] if replay else track.values
    reply: Json = {
        "start": buckets.start,
        "interval": buckets.size * buckets.step,
        "value": _extremes(buckets.gather(values, track.start, buckets.times)),
    }
    if replay:
        reply |= _earlier(replay, buckets) | _scores(replay, buckets)
        reply |= _recorded(service, name, key, start, end) | _context(service, name, replay, shown)
    return reply


def _context(service: Service, name: str, replay: Replay, shown: Track) -> Json:
    """What the review page shows around the points."""
    status, key = service.kpi(name), shown.key
    table, labels = status.series, series_labels(key) | {"kpi": name}
    flagged = key in compress(table.keys, table.flag)
    inherited = key in compress(table.keys, table.inherited)
    scheduled = scheduled_spans(replay.conditions.settings, shown.start, shown.end)
    return {
        "flagged": flagged,
        "known": flagged or (status.fresh and key in compress(table.keys, table.known)),
        "born": service.track(name, key).start if inherited else None,
        "scheduled": [{"kind": span.kind, "start": span.start, "end": span.end} for span in scheduled],
        "events": service.events.between(shown.start, shown.end, [labels])[-_MOST_EVENTS:],
        "links": links(service.config, status.config, key, shown.start, shown.end),
    }


def _recorded(service: Service, name: str, key: str, start: float, end: float) -> Json:
    """The series' alerts and its group's fleet anomalies, oldest first."""

    def alerts(subject: str, fleet: bool) -> list[Json]:
        found = reversed(service.alerts(name, int(start), _MOST_ALERTS, key=subject, until=end))
        return [
            {"start": each.start, "end": each.end, "time": each.start if fleet else each.peak_time}
            for each in found
            if each.fleet == fleet
        ]

    config = service.kpi(name).config
    group = group_key(config, series_labels(key))
    events = [each | identity(config, group) for each in alerts(group, fleet=True)]
    return {"fired": alerts(key, fleet=False), "fleet_events": events}


def middles(points: F32) -> F32:
    return np.fmin.reduce(points, axis=1) / 2 + np.fmax.reduce(points, axis=1) / 2


def _extremes(points: F32) -> Json:
    return {"min": numbers(np.fmin.reduce(points, axis=1)), "max": numbers(np.fmax.reduce(points, axis=1))}


def _earlier(replay: Replay, buckets: Buckets) -> Json:
    """The values a day and a week earlier at the same local time, also across a change of the clocks."""
    times, zone = buckets.times, replay.conditions.settings.timezone
    lags = calendar(zone, buckets.start, buckets.step, max(1, len(times)), 7).lags[: len(times)]
    values, start = replay.columns["value"], replay.track.start
    return {
        name: _extremes(buckets.gather(values, start, times - buckets.step * lags[:, days - 1]))
        for name, days in (("yesterday", 1), ("last_week", 7))
    }


def _scores(replay: Replay, buckets: Buckets) -> Json:
    track, times = replay.track, buckets.times
    score, expected, lower, upper = (
        buckets.gather(replay.columns[name], track.start, times)
        for name in ("score", "expected", "lower", "upper")
    )
    return {
        "history": {"start": track.start, "end": track.end},
        "score": numbers(np.fmax.reduce(score, axis=1)),
        "expected": numbers(middles(expected)),
        "lower": numbers(np.fmin.reduce(lower, axis=1)),
        "upper": numbers(np.fmax.reduce(upper, axis=1)),
        "threshold": numbers(replay.threshold),
        "flags": _flags(replay, times),
    }


def _flags(replay: Replay, times: I64) -> list[Json]:
    """The flagged runs that touch `times`, each whole and with the time of its highest score."""
    if not len(times):
        return []
    track, found = replay.track, []
    first, after = runs(replay.columns["flag"])
    touching = (track.start + after * track.step > times[0]) & (track.start + first * track.step <= times[-1])
    for a, b in zip(
        first[touching][-_MOST_ALERTS:].tolist(), after[touching][-_MOST_ALERTS:].tolist(), strict=True
    ):
        peak = a + int(np.argmax(np.nan_to_num(replay.columns["score"][a:b])))
        start, end, time = (track.start + at * track.step for at in (a, b - 1, peak))
        found.append({"start": start, "end": end, "time": time})
    return found
