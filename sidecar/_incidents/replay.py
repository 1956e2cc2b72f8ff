"""Runs a group through recorded departures: for backtests, and for the history that a first start reads."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from sidecar._domain.settings import HOUR
from sidecar._domain.track import Track
from sidecar._incidents.evidence import Departure, SeriesId
from sidecar._incidents.group import Group, counts_until
from sidecar._incidents.model import Incident
from sidecar._incidents.profile import Profile, profile_of
from sidecar._kernels.compiled import F64, I64


@dataclass(frozen=True, eq=False)
class GroupReplay:
    incidents: list[Incident]
    times: I64  # the times at which the evidence changed
    evidence: F64  # the evidence from each of those times on

    def evidence_at(self, times: I64) -> F64:
        return np.append(0.0, self.evidence)[np.searchsorted(self.times, times, "right")]


def replay_group(
    departures: Iterable[Departure],
    size: int,
    tracks_of: Callable[[SeriesId], Sequence[Track]],
    level: float = 1.0,
) -> GroupReplay:
    """Replay the departures.

    `tracks_of` is called at most once for each series, and gives its points in order.
    """
    tracks_of = cache(tracks_of)

    @lru_cache(maxsize=256)
    def profile(series: SeriesId, hour: int) -> Profile | None:
        begun = [track for track in tracks_of(series) if track.start < hour]
        return profile_of(begun[-1], hour) if begun else None

    def profiles(series: Sequence[SeriesId], time: int) -> list[Profile | None]:
        return [profile(each, time // HOUR * HOUR) for each in series]

    by_time: defaultdict[int, list[Departure]] = defaultdict(list)
    for each in departures:
        by_time[each.point.time].append(each)
        by_time.setdefault(each.point.time + each.settings.step, [])
        by_time.setdefault(counts_until(each), [])
    group, times, incidents, evidence = Group(), sorted(by_time), [], []
    for time in times:
        for each in by_time[time]:
            group.note(each)
        if (incident := group.weigh(time, size, profiles, lambda: level)) and not incident.firing:
            incidents.append(incident)
        evidence.append(group.evidence)
    return GroupReplay(incidents, np.array(times, np.int64), np.array(evidence))
