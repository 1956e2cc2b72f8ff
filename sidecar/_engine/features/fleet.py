"""Atlas's fleet test: whether more of a KPI's series depart from their trends at once than is usual."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import lru_cache
from statistics import NormalDist
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sidecar._domain.detections import CONTEXT_WIDTH, FleetDetections
from sidecar._domain.settings import DAY, Settings
from sidecar._domain.track import Track
from sidecar._engine.features import fleet_kernels as kernels
from sidecar._kernels.compiled import F32, I64

FLEET_FEATURES = ("fleet_surprise", "fleet_rank")

_LEAST_FLAG_SECONDS = 120
_BLOCK_POINTS = 2_000_000


class Fleet:
    """The state of one KPI's groups. A group is watched from when it has `min_series` members."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._rules = _rules(settings)
        self._groups: list[str] = []
        self._group_of = np.zeros(0, np.int64)
        self._rings = np.zeros((0, settings.fleet.window), np.float32)
        self._lines = np.zeros((0, kernels.SERIES_WIDTH))
        self._watched = np.zeros(0, np.int64)  # The group of each row in the next two arrays.
        self._states = np.zeros((0, kernels.GROUP_WIDTH))
        self._peaks = np.zeros((0, kernels.SLOTS), np.float32)

    def add(self, groups: Sequence[str]) -> None:
        """Append a series for each entry, which names its group."""
        numbers = {name: number for number, name in enumerate(self._groups)}
        added = np.array([numbers.setdefault(name, len(numbers)) for name in groups], np.int64)
        self._groups = list(numbers)
        self._group_of = np.concatenate([self._group_of, added])
        self._rings = _extended(self._rings, len(added), np.nan)
        self._lines = _extended(self._lines, len(added), 0)
        if self._settings.fleet.enabled:
            large = np.flatnonzero(np.bincount(self._group_of) >= self._rules.min_series)
            new = np.setdiff1d(large, self._watched)
            state = np.zeros(kernels.GROUP_WIDTH)
            state[[kernels.LAST, kernels.CALM_AT, kernels.ALARMED, kernels.FLAG_UNTIL]] = kernels.NEVER
            self._watched = np.concatenate([self._watched, new])
            self._states = _extended(self._states, len(new), state)
            self._peaks = _extended(self._peaks, len(new), 0)

    def take(self, rows: Sequence[int] | I64) -> None:
        """Keep these series, in this order. A group that is left empty is forgotten."""
        kept = np.asarray(rows, np.int64)
        self._rings, self._lines = self._rings[kept], self._lines[kept]
        alive, self._group_of = np.unique(self._group_of[kept], return_inverse=True)
        self._groups = [self._groups[number] for number in alive]
        watched = np.isin(self._watched, alive)
        self._watched = np.searchsorted(alive, self._watched[watched])
        self._states, self._peaks = self._states[watched], self._peaks[watched]

    def advance(self, start: int, values: F32) -> FleetDetections:
        """Take in `values`, [S, T]. `start` is later than every earlier point."""
        if len(values) != len(self._group_of):  # the kernel checks no bounds
            raise ValueError(f"expected {len(self._group_of)} series, got {len(values)}")
        values = np.require(values, np.float32, ["C", "W"])
        shape = len(self._groups), values.shape[1]
        context = np.full((*shape, CONTEXT_WIDTH), np.nan, np.float32)
        flag = np.zeros(shape, np.bool_)
        series_surprise = np.full(values.shape, np.nan, np.float32)
        features = np.zeros((len(FLEET_FEATURES), *values.shape), np.float32)
        count = values.shape[1] if len(self._watched) else 0
        slots = (_shared_slots if count <= 1 else _slots)(
            self._settings.timezone, start, self._settings.step, count
        )
        for group, state, peaks in zip(self._watched, self._states, self._peaks, strict=True):
            kernels.advance_group(
                self._rings,
                self._lines,
                state,
                peaks,
                self._rules,
                np.flatnonzero(self._group_of == group),
                start // self._settings.step,
                slots,
                values,
                context[group],
                flag[group],
                series_surprise,
                features,
            )
        surprise = context[:, :, kernels.SURPRISE]
        return FleetDetections(
            self._groups, self._group_of, surprise, flag, series_surprise, context, features
        )

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """The state, as views of the live arrays."""
        return {
            "groups": np.array(self._groups, np.str_),
            "group_of": self._group_of,
            "rings": self._rings,
            "lines": self._lines,
            "watched": self._watched,
            "states": self._states,
            "peaks": self._peaks,
        }

    @classmethod
    def restore(cls, settings: Settings, arrays: Mapping[str, NDArray[Any]]) -> "Fleet":
        """Raises KeyError or ValueError if the arrays are not a snapshot under these settings."""
        fleet = cls(settings)
        fleet._groups = arrays["groups"].tolist()
        series, watched = len(arrays["group_of"]), len(arrays["watched"])
        fleet._group_of = _like(fleet._group_of, series, arrays["group_of"])
        fleet._rings = _like(fleet._rings, series, arrays["rings"])
        fleet._lines = _like(fleet._lines, series, arrays["lines"])
        fleet._watched = _like(fleet._watched, watched, arrays["watched"])
        fleet._states = _like(fleet._states, watched, arrays["states"])
        fleet._peaks = _like(fleet._peaks, watched, arrays["peaks"])
        if not np.isin(np.concatenate([fleet._group_of, fleet._watched]), range(len(fleet._groups))).all():
            raise ValueError("the fleet's state names a group that it does not have")
        return fleet


def fleet_features(settings: Settings, values: F32, context: F32) -> F32:
    """The features that `Fleet.advance` gave one series, from its points and its group's context."""
    if context.shape != (len(values), CONTEXT_WIDTH):
        raise ValueError(f"expected a context of {len(values)} by {CONTEXT_WIDTH}, got {context.shape}")
    features = np.zeros((len(FLEET_FEATURES), len(values)), np.float32)
    row, context = (np.require(array, np.float32, ["C", "W"]) for array in (values[None], context))
    kernels.follow_series(settings.fleet.window, row, context, features)
    return features


def with_fleet(tracks: Sequence[Track], settings: Settings) -> list[Track]:
    """Fill in `Track.fleet`, taking the tracks as one group. They have the step of `settings`."""
    filled = list(tracks)
    if settings.fleet.enabled:
        for indices in _overlapping(tracks):
            members = [tracks[index] for index in indices]
            if len(members) >= settings.fleet.min_series:
                context = _context(members, settings)
                for index, track in zip(indices, members, strict=True):
                    first = (track.start - members[0].start) // settings.step
                    filled[index] = replace(track, fleet=context[first : first + len(track.values)])
    return filled


def _overlapping(tracks: Sequence[Track]) -> list[list[int]]:
    """Chains of tracks that overlap in time, each in order of start: files may lie years apart."""
    chains: list[list[int]] = []
    end = -math.inf
    for index in sorted(range(len(tracks)), key=lambda index: tracks[index].start):
        if tracks[index].start > end:
            chains.append([])
        chains[-1].append(index)
        end = max(end, tracks[index].end + tracks[index].step)
    return chains


def _context(tracks: Sequence[Track], settings: Settings) -> F32:
    fleet, step, parts = Fleet(settings), settings.step, [np.zeros((0, CONTEXT_WIDTH), np.float32)]
    fleet.add([""] * len(tracks))
    stop, width = max(track.end for track in tracks) + step, max(1, _BLOCK_POINTS // len(tracks))
    for start in range(tracks[0].start, stop, width * step):
        block = np.full((len(tracks), min(width, -((start - stop) // step))), np.nan, np.float32)
        for row, track in enumerate(tracks):
            part = track.between(start, start + block.shape[1] * step - 1)
            first = max(0, (part.start - start) // step)
            block[row, first : first + len(part.values)] = part.values
        parts.append(fleet.advance(start, block).context[0])
    return np.concatenate(parts)


def _slots(timezone: str, start: int, step: int, count: int) -> I64:
    """Each step's quarter of an hour, counted in local time."""
    zone = ZoneInfo(timezone)
    times = start + step * np.arange(count, dtype=np.int64)
    quarters, which = np.unique(times - times % kernels.SLOT_SECONDS, return_inverse=True)
    offsets = [datetime.fromtimestamp(time, zone).utcoffset() for time in quarters.tolist()]
    seconds = np.array([offset.total_seconds() if offset else 0 for offset in offsets], np.int64)
    return (times + seconds[which]) // kernels.SLOT_SECONDS


_shared_slots = lru_cache(maxsize=64)(_slots)  # for the KPIs that score the same step


def _rules(settings: Settings) -> kernels.Rules:
    normal, share = NormalDist(), min(settings.fleet.quantile, 0.999)
    median, level = normal.inv_cdf(0.75), normal.inv_cdf((1 + share) / 2)
    return kernels.Rules(
        min_series=max(1, settings.fleet.min_series),
        quantile=float(settings.fleet.quantile),
        noise_level=level / median,
        noise_spread=math.sqrt(share * (1 - share)) / (2 * normal.pdf(level)) / median,
        memory=max(DAY // settings.step, 300),
        hold=max(3, math.ceil(_LEAST_FLAG_SECONDS / settings.step) + 1),
        wait=math.ceil(settings.min_duration / settings.step),
    )


def _extended(array: NDArray[Any], count: int, fill: ArrayLike) -> NDArray[Any]:
    return np.concatenate([array, np.full((count, array.shape[1]), fill, array.dtype)])


def _like(empty: NDArray[Any], count: int, array: NDArray[Any]) -> NDArray[Any]:
    if array.shape != (count, *empty.shape[1:]):
        raise ValueError("the fleet's state has another layout")
    return np.array(array, empty.dtype, order="C")
