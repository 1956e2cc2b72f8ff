"""The points that an evaluation runs on. Each query is read once, however many configurations have it."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sidecar._backtest.fetching import batches, fetch_tracks
from sidecar._backtest.series import OnShare
from sidecar._config import Config, KpiConfig
from sidecar._domain.errors import SidecarError
from sidecar._domain.runs import runs
from sidecar._domain.settings import HOUR, WEEK, Period
from sidecar._domain.track import Track
from sidecar._incidents.dependencies import Call
from sidecar._service.cycle.gaps import Gap, distorted
from sidecar._service.cycle.windows import summed_seconds
from sidecar._sources.base import Source, SourceError
from sidecar._sources.series import series_labels

WARM_UP = 2 * WEEK  # of history before the period, from which the engine learns each series' patterns
SERVER_FAULTS = ("unreachable", "tls", "auth")  # no other query would fare better

_MOST_TRIED = 3
_MOST_POINTS = 250_000_000  # 1 GB
_LOOKBACK = 300  # seconds for which Prometheus repeats a sample


def as_kpi(name: str, query: str, step: int) -> KpiConfig:
    """A source reads only KPIs, so any other query is dressed as one."""
    return KpiConfig(name=name, query="up").model_copy(update={"query": query, "step": step})


class History:
    def __init__(self, source: Source, config: Config, wanted: Period) -> None:
        self._source, self._server, self._wanted = source, config.prometheus, wanted
        self._tracks: dict[object, list[Track] | SidecarError] = {}
        self.gaps: list[Gap] = []  # in which Prometheus itself scraped nothing

    def read(self, kpis: Sequence[KpiConfig], on_share: OnShare) -> None:
        """A fault of one query is kept for `tracks` to raise. A fault of the server is raised at once."""
        distinct = list({self._identity(kpi): kpi for kpi in kpis}.values())
        for number, kpi in enumerate(distinct):

            def on_part(share: float, done: int = number) -> None:
                on_share((done + share) / len(distinct))

            try:
                self._tracks[self._identity(kpi)] = self._fetch(kpi, on_part)
            except SidecarError as error:
                # One KPI may be too heavy for the server. If the first few all fail, the server is at fault.
                is_hopeless = number + 1 >= _MOST_TRIED and not self._all_tracks()
                if isinstance(error, SourceError) and (
                    error.reason in SERVER_FAULTS or (error.retryable and is_hopeless)
                ):
                    raise
                self._tracks[self._identity(kpi)] = error
        on_share(1)
        if self._server.scrape_gaps:
            with suppress(SourceError):
                self.gaps = self._scrape_gaps()

    @property
    def sizes(self) -> list[int]:
        """The number of points of each series."""
        return [len(track.values) for track in self._all_tracks()]

    def extent(self) -> Period:
        """The times of the first and the last point of any KPI."""
        if tracks := self._all_tracks():
            return min(track.start for track in tracks), max(map(last_point, tracks))
        errors = [each for each in self._tracks.values() if isinstance(each, SidecarError)]
        raise (
            errors[0]
            if errors
            else SidecarError(
                "Prometheus has no points of any KPI in that period; try the queries with `kpi-sidecar check`"
            )
        )

    def tracks(self, kpi: KpiConfig, end: int) -> list[Track]:
        """The KPI's series up to `end`, without the points that the service would not have scored."""
        if isinstance(found := self._tracks[self._identity(kpi)], SidecarError):
            raise found
        tracks = [track.between(track.start, end) for track in found]
        return [self._without_gaps(kpi, track) for track in _without_ramps(kpi, tracks)]

    def calls(self, config: Config, notes: list[str]) -> set[Call]:
        """The calls between services: the configured ones, and any that the query gave in the period."""
        if (given := config.incidents.dependencies) is None:
            return set()
        calls = {(caller, callee) for caller, callees in given.calls.items() for callee in callees}
        try:
            for batch in (
                batches(self._source, as_kpi("calls", given.query, HOUR), *self._wanted)
                if given.query
                else ()
            ):
                edges = [
                    each for each in map(series_labels, batch.keys) if each.keys() >= {"client", "server"}
                ]
                calls |= {(each["client"], each["server"]) for each in edges}
        except SourceError as error:
            notes.append(f"incidents.dependencies.query failed, so its calls are not used: {error}")
        return calls

    def _all_tracks(self) -> list[Track]:
        return [track for each in self._tracks.values() if isinstance(each, list) for track in each]

    def _identity(self, kpi: KpiConfig) -> object:
        return kpi.history_id(self._server), kpi.missing != "ignore" and kpi.forget_after

    def _fetch(self, kpi: KpiConfig, on_share: OnShare) -> list[Track]:
        start, end = (time // kpi.step * kpi.step for time in (self._wanted[0] - WARM_UP, self._wanted[1]))
        end -= math.ceil(kpi.delay / kpi.step) * kpi.step
        room = _MOST_POINTS - sum(self.sizes)
        return fetch_tracks(self._source, kpi, max(0, start), end, on_share, most_points=room)

    def _scrape_gaps(self) -> list[Gap]:
        """Only a gap that is longer than Prometheus's lookback shows."""
        scrapes = as_kpi("scrapes", "count(up)", 60)
        return [
            Gap(first - _LOOKBACK, stop)
            for track in fetch_tracks(
                self._source, scrapes, max(0, self._wanted[0] - WARM_UP), self._wanted[1]
            )
            for first, stop in (track.start + 60 * np.column_stack(runs(np.isnan(track.values)))).tolist()
        ]

    def _without_gaps(self, kpi: KpiConfig, track: Track) -> Track:
        """The engine takes infinity for a point that is unknown, and NaN for one that is absent."""
        if not self.gaps:
            return track
        unknown = distorted(self.gaps, kpi.query, track.times, np.isnan(track.values))
        return replace(track, values=np.where(unknown, np.float32(np.inf), track.values))


def last_point(track: Track) -> int:
    return track.end - track.step * int(np.isfinite(track.values[::-1]).argmax())


def _without_ramps(kpi: KpiConfig, tracks: list[Track]) -> list[Track]:
    """A rate climbs when its series begins and sinks when it ends, as when a pod is replaced.

    Neither is an incident while the KPI's other series go on, so those points are cut off.
    """
    if not tracks or not (ramp := summed_seconds(kpi.query)):
        return tracks
    first, last = min(track.start for track in tracks), max(track.end for track in tracks)
    cut = []
    for track in tracks:
        is_retired = kpi.missing == "ignore" and track.end < last - ramp
        cut.append(track.between(track.start + ramp * (track.start > first), track.end - ramp * is_retired))
    return [track for track in cut if len(track.values)]
