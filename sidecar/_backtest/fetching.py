"""Reads a long stretch of a query's history from Prometheus, as one track for each series."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sidecar._backtest.series import MAX_POINTS, OnShare
from sidecar._config import KpiConfig
from sidecar._domain.errors import SidecarError
from sidecar._domain.runs import runs
from sidecar._domain.track import Track
from sidecar._engine.features.fleet import Fleet
from sidecar._kernels.compiled import F32
from sidecar._sources.base import Batch, Source, SourceError, pieces
from sidecar._sources.series import series_key, series_labels

_TRANSIENT = ("timeout", "rate_limited", "server_error")
_ATTEMPTS = 3
_LONGEST_PAUSE = 10.0  # seconds
_FLEET_POINTS = 2_000_000  # in one call to the fleet test


@dataclass(frozen=True)
class FleetEvent:
    """A time in which the fleet test flagged a group of series. The end is exclusive."""

    group: str
    start: int
    end: int
    drivers: list[str]  # the keys of the series that had moved most when it began


def batches(source: Source, kpi: KpiConfig, start: int, end: int) -> Iterator[Batch]:
    """Like `pieces`, but a request that meets a busy server is tried again, so that the work is not lost."""
    start, end, failures = -(-start // kpi.step) * kpi.step, end // kpi.step * kpi.step, 0
    while start <= end:
        try:
            for batch in pieces(source, kpi, start, end):
                start, failures = batch.start + batch.values.shape[1] * kpi.step, 0
                yield batch
            return
        except SourceError as error:
            failures += 1
            if error.reason not in _TRANSIENT or failures == _ATTEMPTS:
                raise
            time.sleep(min(error.retry_after or 0.5, _LONGEST_PAUSE))


def fetch_tracks(
    source: Source,
    kpi: KpiConfig,
    start: int,
    end: int,
    on_share: OnShare = lambda _: None,
    wanted: Callable[[str], bool] = lambda _: True,
    most_points: int = MAX_POINTS,
) -> list[Track]:
    """`wanted` chooses the series to keep, by their keys."""
    parts: dict[str, list[tuple[int, F32]]] = defaultdict(list)
    points = 0
    for batch in batches(source, kpi, start, end):
        kept = [row for row, key in enumerate(batch.keys) if wanted(key)]
        for row in kept:
            parts[batch.keys[row]].append((batch.start, batch.values[row].copy()))
        points += len(kept) * batch.values.shape[1]
        if points > most_points or len(parts) > kpi.max_series:
            raise SidecarError(
                f"KPI {kpi.name} has more than {most_points:,} points or {kpi.max_series:,} series "
                "(max_series); narrow its query, or give it a longer step"
            )
        on_share((batch.start - start) / max(end - start, 1))
    tracks = (_joined(kpi, key, parts.pop(key), end) for key in list(parts))
    return [track for track in tracks if track is not None]


def _joined(kpi: KpiConfig, key: str, parts: Sequence[tuple[int, F32]], end: int) -> Track | None:
    """The track begins at the series' first point and ends at its last.

    Where an absent point means something, the track goes on for as long as the service would remember it.
    """
    start = parts[0][0]
    remembered = 0 if kpi.missing == "ignore" else int(kpi.forget_after)
    stop = min(end, parts[-1][0] + (len(parts[-1][1]) - 1) * kpi.step + remembered)
    values = np.full((stop - start) // kpi.step + 1, np.nan, np.float32)
    for first, part in parts:
        values[(first - start) // kpi.step :][: len(part)] = part
    if not len(present := np.flatnonzero(np.isfinite(values))):
        return None
    first, last = (start + int(column) * kpi.step for column in present[[0, -1]])
    return Track(key, start, kpi.step, values).between(first, last + remembered)


def fleet_of(kpi: KpiConfig, key: str) -> str:
    """The name of a series' fleet, as the service stores it."""
    labels, names = series_labels(key), kpi.fleet.group_by
    return series_key({name: labels.get(name, "") for name in names}) if names else ""


def with_fleets(kpi: KpiConfig, tracks: Sequence[Track]) -> tuple[list[Track], list[FleetEvent]]:
    """Run the fleet test on each of the KPI's fleets, and give every track its fleet's context."""
    fleets = defaultdict(list)
    for track in tracks:
        fleets[fleet_of(kpi, track.key)].append(track)
    filled, events = [], []
    for group, members in fleets.items():
        if kpi.fleet.enabled and len(members) >= kpi.fleet.min_series:
            members, found = _test_fleet(kpi, group, members)
            events += found
        filled += members
    return filled, events


def _test_fleet(kpi: KpiConfig, group: str, tracks: list[Track]) -> tuple[list[Track], list[FleetEvent]]:
    fleet, step = Fleet(kpi.settings()), kpi.step
    fleet.add([group] * len(tracks))
    start, end = min(track.start for track in tracks), max(track.end for track in tracks)
    seconds = max(1, _FLEET_POINTS // len(tracks)) * step
    contexts, flags, drivers = [], [], {}
    for first in range(start, end + 1, seconds):
        tested = fleet.advance(first, side_by_side(tracks, first, min(end, first + seconds - step)))
        contexts.append(tested.context[0])
        flags.append(tested.flag[0])
        for column in runs(tested.flag[0])[0].tolist():
            drivers[first + column * step] = [tracks[row].key for row in tested.drivers(0, column)]
    context = np.concatenate(contexts)
    edges = start + step * np.column_stack(runs(np.concatenate(flags)))
    return (
        [replace(each, fleet=context[(each.start - start) // step :][: len(each.values)]) for each in tracks],
        [FleetEvent(group, first, stop, drivers[first]) for first, stop in edges.tolist()],
    )


def side_by_side(tracks: Sequence[Track], start: int, end: int) -> F32:
    """A row for each track, with its points from `start` to `end`. Both times are on the tracks' grid."""
    step = tracks[0].step
    block = np.full((len(tracks), (end - start) // step + 1), np.nan, np.float32)
    for row, track in zip(block, tracks, strict=True):
        part = track.between(start, end)
        row[max(0, (part.start - start) // step) :][: len(part.values)] = part.values
    return block
