"""Five weeks of one KPI's points. They live on disk; everything else can be worked out from them."""

import logging
import math
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sidecar._compiled import F32, Mask
from sidecar._engine.fleet import FleetVerdicts
from sidecar._settings import HISTORY, Missing
from sidecar._state.blocks import Blocks, lay, rows_in
from sidecar._state.catalogue import LAG, Catalogue, Series
from sidecar._state.files import StateUnwritable
from sidecar._state.formats import Patch, hashes_of
from sidecar._state.records import Records
from sidecar._state.rows import KNOWN, context_keys, is_series, read_tracks, rows_behind, runs
from sidecar._track import Track

_MOST_UNSAVED_BYTES = 64 << 20
_PATCH_BYTES = 500  # what a patch costs in memory besides its points
_POINTS_AT_ONCE = 8_000_000
_DEAD_SHARE = 0.25  # of a block's points: past it, forgotten series are worth a rewrite

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Slab:
    start: int
    values: F32  # [S, T]
    known: Mask  # [T]; False where the query failed or was never made


class History:
    """The `owner` writes. To any other process each call shows what is on disk at that moment."""

    def __init__(self, folder: Path, records: Records, step: int, missing: Missing, owner: bool) -> None:
        self.step, self.missing = step, missing
        self.blocks = Blocks(folder, step, repairs=owner)
        self._records, self._owner = records, owner
        self._lock = threading.RLock()
        self._unsaved: deque[Patch] = deque()
        self._overflowed = False
        self._start, self._end = (self._edge(0), self._edge(-1)) if owner else (None, None)
        self._own_catalogue = self._load_catalogue() if owner else None

    @property
    def start(self) -> int | None:
        return self._start if self._owner else self._edge(0)

    @property
    def end(self) -> int | None:
        return self._end if self._owner else self._edge(-1)

    def series(self) -> dict[str, Series]:
        with self._lock:
            return dict((self._own_catalogue or self._load_catalogue()).series)

    def write(self, start: int, keys: Sequence[str], values: F32) -> None:
        """Store the answer to a query. After StateUnwritable the points wait in memory for the next."""
        if start % self.step or values.shape[0] != len(keys):
            raise ValueError(f"expected {len(keys)} series from a multiple of {self.step}")
        with self._lock:
            if self._own_catalogue is None or not values.shape[1]:
                return
            end = start + (values.shape[1] - 1) * self.step
            self._own_catalogue.notice(start, keys, values)
            self._start = start if self._start is None else min(start, self._start)
            self._end = end if self._end is None else max(end, self._end)
            known = np.ones((1, values.shape[1]), np.float32)
            self._unsaved.append(
                Patch(start, [*keys, KNOWN], np.concatenate([values, known], dtype=np.float32))
            )
            self.flush()

    def write_fleet(self, start: int, keys: Sequence[str], fleet: FleetVerdicts | None) -> None:
        """Store what the series need to be replayed alone. `keys` are the engine's."""
        with self._lock:
            if self._own_catalogue is None or fleet is None:
                return
            self._own_catalogue.regroup(keys, (fleet.groups[number] for number in fleet.group_of.tolist()))
            tested = np.flatnonzero(~np.isnan(fleet.context).all(axis=(1, 2)))
            if len(tested):
                rows = [key for number in tested for key in context_keys(fleet.groups[number])]
                context = fleet.context[tested].transpose(0, 2, 1).reshape(len(rows), -1)
                self._unsaved.append(Patch(start, rows, context))
            self.flush()

    def flush(self) -> None:
        """Series are saved before their points, so that a crash leaves no point without a name."""
        with self._lock:
            if self._own_catalogue is None:
                return
            try:
                self._own_catalogue.save()
                while self._unsaved:
                    self.blocks.append(self._unsaved[0])
                    self._unsaved.popleft()
                self._overflowed = False
            except StateUnwritable:
                self._bound_unsaved()
                raise

    def close(self) -> None:
        """Stop being the owner. Later writes are dropped: the folder may have been renamed."""
        with self._lock:
            with suppress(StateUnwritable):
                self.flush()
            self._owner, self._own_catalogue = False, None

    def read(self, keys: Sequence[str], start: float, end: float) -> Slab:
        first, last = math.ceil(start / self.step) * self.step, int(end // self.step) * self.step
        values = self._read([*keys, KNOWN], first, last)
        return Slab(first, values[:-1], ~np.isnan(values[-1]))

    def slabs(
        self,
        keys: Sequence[str],
        start: float | None = None,
        end: float | None = None,
        points: int = 2_000_000,
    ) -> Iterator[Slab]:
        """The known steps in order, about `points` at a time."""
        first, last = self._clip(start, end)
        stride = max(1, points // max(1, len(keys))) * self.step
        for time in range(first, last + 1, stride):
            slab = self.read(keys, time, min(last, time + stride - self.step))
            for begin, stop in runs(slab.known):
                yield Slab(time + begin * self.step, slab.values[:, begin:stop], slab.known[begin:stop])

    def track(self, key: str, start: float | None = None, end: float | None = None) -> Track | None:
        return next(self.tracks([key], start, end), None)

    def tracks(
        self, keys: Iterable[str], start: float | None = None, end: float | None = None
    ) -> Iterator[Track]:
        """Each from its series' first point on. Series that are unknown or begin after `end` are left out."""
        first, last = self._clip(start, end)
        known = self.series()
        wanted = [known[key] for key in dict.fromkeys(keys) if key in known and known[key].first <= last]
        if first > last:
            return
        size = max(1, _POINTS_AT_ONCE // ((last - first) // self.step + 1))
        for index in range(0, len(wanted), size):
            batch = wanted[index : index + size]
            begin = max(first, min(series.first for series in batch))
            groups = {series.key: series.group for series in batch}
            for track in read_tracks(self._read, groups, begin, last, self.step, self.missing):
                yield track.between(known[track.key].first, last)

    def forget(self, keys: Iterable[str]) -> None:
        """Their points go at the next `prune`."""
        with self._lock:
            if self._own_catalogue is not None:
                self._own_catalogue.forget(keys)
                self._own_catalogue.save()

    def prune(self, now: float) -> None:
        with self._lock:
            if self._own_catalogue is None or self._end is None:
                return
            # Five weeks' worth of blocks stay whatever their age, so that a clock that jumps ahead, or a
            # long outage, cannot empty the history.
            starts = self.blocks.starts()
            oldest = min([now - HISTORY, *starts[-(HISTORY // self.blocks.seconds + 2) :]])
            living = self._own_catalogue.series.values()
            oldest = max(oldest, min((series.first for series in living), default=oldest))
            needed = rows_behind({series.key: series.group for series in living})
            hashes_needed = hashes_of(needed)
            for block in starts[:-1]:
                hashes, counts = self.blocks.sizes(block)
                if block + self.blocks.seconds <= oldest:
                    self.blocks.drop(block)
                elif counts[~np.isin(hashes, hashes_needed)].sum() > _DEAD_SHARE * counts.sum():
                    self.blocks.keep_only(block, set(needed))
            self._start = self._edge(0) or self._start

    def rewind(self, time: int) -> None:
        """Drop the steps after `time`: those that were read while the clock was ahead."""
        with self._lock:
            if self._own_catalogue is None or self._end is None or self._end <= time:
                return
            self.flush()
            first = (time // self.step + 1) * self.step
            for block in reversed(self.blocks.starts()):
                if block >= first:
                    self.blocks.drop(block)
                elif (steps := (block + self.blocks.seconds - first) // self.step) > 0:
                    keys = self.blocks.keys(block)
                    self.blocks.merge([Patch(first, keys, np.full((len(keys), steps), np.nan, np.float32))])
            self._start, self._end = self._edge(0), self._edge(-1)
            self._own_catalogue.rewind(first - self.step)

    def _read(self, keys: Sequence[str], start: int, end: int) -> F32:
        with self._lock:
            unsaved = list(self._unsaved)
        values = self.blocks.read(keys, start, end)
        for patch in unsaved:
            if patch.start <= end and patch.start + patch.values.shape[1] * self.step > start:
                lay(values, (patch.start - start) // self.step, rows_in(keys, patch.keys), patch.values)
        return values

    def _clip(self, start: float | None, end: float | None) -> tuple[int, int]:
        first, last = self.start, self.end
        if first is None or last is None:
            return self.step, 0
        last = last if end is None or end > last else int(end // self.step) * self.step
        start = last - HISTORY if start is None else start
        return first if start < first else math.ceil(start / self.step) * self.step, last

    def _edge(self, side: int) -> int | None:
        """The first known step on disk for side 0, the last for side -1."""
        for block in self.blocks.starts()[:: side or 1]:
            known = np.flatnonzero(self.blocks.read([KNOWN], block, block + self.blocks.seconds - 1)[0] == 1)
            if len(known):
                return block + int(known[side]) * self.step
        return None

    def _load_catalogue(self) -> Catalogue:
        catalogue, end = Catalogue(self._records, self.step), self.end
        if not catalogue.series:  # the records were lost, but the blocks name their series
            for block in self.blocks.starts():
                keys = list(filter(is_series, self.blocks.keys(block)))
                catalogue.notice(block, keys, self.blocks.read(keys, block, block + self.blocks.seconds - 1))
        elif end is not None:
            slab = self.read(keys := list(catalogue.series), end - LAG, end)
            catalogue.notice(slab.start, keys, slab.values)
        return catalogue

    def _bound_unsaved(self) -> None:
        sizes = [patch.values.nbytes + 8 * len(patch.keys) + _PATCH_BYTES for patch in self._unsaved]
        excess = sum(sizes) - _MOST_UNSAVED_BYTES
        if excess > 0 and not self._overflowed:
            _log.warning(
                "%s has been unwritable for so long that its history will have a gap", self.blocks.folder
            )
            self._overflowed = True
        for size in sizes:
            if excess > 0:
                self._unsaved.popleft()
                excess -= size
