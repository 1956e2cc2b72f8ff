"""Five weeks of one KPI's points on disk. The engine's state can always be rebuilt from them."""

import logging
import math
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sidecar._domain.detections import FleetDetections
from sidecar._domain.runs import runs
from sidecar._domain.settings import HISTORY, WEEK, Missing
from sidecar._domain.track import Track
from sidecar._kernels.compiled import F32, Mask
from sidecar._state.blocks import Blocks, lay, rows_in
from sidecar._state.catalogue import LAG, Catalogue, StoredSeries
from sidecar._state.files import StateUnwritable
from sidecar._state.formats import Patch, hashes_of
from sidecar._state.records import HistoryDatabase
from sidecar._state.rows import AHEAD, IN_ORDER, KNOWN, context_keys, is_series, read_tracks, rows_behind

_MOST_UNSAVED_BYTES = 64 << 20
_PATCH_BYTES = 500  # what a patch costs in memory besides its points
_POINTS_AT_ONCE = 8_000_000
_DEAD_SHARE = 0.25  # A block is rewritten once forgotten series hold more than this share of its points.
_MOST_REWOUND = WEEK  # If the rewind was a mistake, Prometheus probably still has this much history.

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Slab:
    start: int
    values: F32  # [S, T]
    known: Mask  # [T]; False where the query failed or was never made


class History:
    """Only the `owner` writes. In any other process, each call shows what is on disk at that moment.

    New points are staged in memory, where reads see them, until `flush` saves them. So staging never waits
    for the disk. `settled` is the last step that was read in order, and a backfill resumes after it.
    """

    def __init__(
        self, folder: Path, records: HistoryDatabase, step: int, missing: Missing, owner: bool
    ) -> None:
        self.step, self.missing = step, missing
        self.blocks = Blocks(folder, step, repairs=owner)
        self.unsaved_bytes = 0
        self._records, self._owner = records, owner
        # `_lock` guards the memory, and `_saving` guards the disk.
        self._lock, self._saving = threading.Lock(), threading.RLock()
        self._unsaved: deque[Patch] = deque()
        self._overflowed = False
        self._grouped: Sequence[str] = ()
        self._start, self._end, self.settled = self._edges() if owner else (None, None, None)
        self._own_catalogue = self._load_catalogue() if owner else None

    @property
    def start(self) -> int | None:
        return self._start if self._owner else self._edge(0)

    @property
    def end(self) -> int | None:
        return self._end if self._owner else self._edge(-1)

    def series(self) -> dict[str, StoredSeries]:
        catalogue = self._own_catalogue or self._load_catalogue()
        with self._lock:
            return dict(catalogue.series)

    def stage(self, start: int, keys: Sequence[str], values: F32, ahead: bool = False) -> None:
        """Stage a query's result. `ahead` marks recent points that a running backfill has not reached yet."""
        if start % self.step or values.shape[0] != len(keys):
            raise ValueError(f"expected {len(keys)} series from a multiple of {self.step}")
        with self._lock:
            if self._own_catalogue is None or not values.shape[1]:
                return
            end = start + (values.shape[1] - 1) * self.step
            self._own_catalogue.notice(start, keys, values)
            self._start, self._end = min(start, self._start or start), max(end, self._end or end)
            if not ahead:
                self.settled = max(end, self.settled or end)
            known = np.full((1, values.shape[1]), AHEAD if ahead else IN_ORDER, np.float32)
            self._queue(Patch(start, [*keys, KNOWN], np.concatenate([values, known], dtype=np.float32)))

    def stage_fleet(self, start: int, keys: Sequence[str], fleet: FleetDetections | None) -> None:
        """Stage the fleet context that a series needs to be replayed alone.

        The caller must pass a new `keys` object whenever the series change.
        """
        with self._lock:
            if self._own_catalogue is None or fleet is None:
                return
            if keys is not self._grouped:
                self._own_catalogue.regroup(keys, (fleet.groups[each] for each in fleet.group_of.tolist()))
                self._grouped = keys
            tested = np.flatnonzero(~np.isnan(fleet.context).all(axis=(1, 2)))
            if len(tested):
                rows = [key for number in tested for key in context_keys(fleet.groups[number])]
                self._queue(
                    Patch(start, rows, fleet.context[tested].transpose(0, 2, 1).reshape(len(rows), -1))
                )

    def write(self, start: int, keys: Sequence[str], values: F32) -> None:
        self.stage(start, keys, values)
        self.flush()

    def mend(self, start: int, keys: Sequence[str], values: F32) -> int:
        """Correct known steps from a later query. Returns how many points were added or changed."""
        stored = self.read(keys, start, start + (values.shape[1] - 1) * self.step)
        changed = ~np.isnan(values) & stored.known & ~np.isclose(values, stored.values, rtol=1e-6, atol=0)
        rows = np.flatnonzero(changed.any(axis=1))
        patch = Patch(
            start, [keys[row] for row in rows.tolist()], np.where(changed, values, stored.values)[rows]
        )
        with self._lock:
            if self._own_catalogue is not None and len(rows):
                self._own_catalogue.notice(start, patch.keys, patch.values)
                self._queue(patch)
        return int(changed.sum())

    def flush(self) -> None:
        """Save the staged points. Their series are saved first, so a crash never leaves unnamed points."""
        with self._saving:
            if self._own_catalogue is None:
                return
            with self._lock:
                patches = list(self._unsaved)
            self._own_catalogue.save()
            for patch in patches:
                self.blocks.append(patch)
                with self._lock:
                    if self._unsaved and self._unsaved[0] is patch:
                        self.unsaved_bytes -= _size(self._unsaved.popleft())
            self._overflowed = False

    def close(self) -> None:
        """Flush and stop writing. Later writes are dropped, because the folder may have been renamed."""
        with self._saving:
            with suppress(StateUnwritable):
                self.flush()
            with self._lock:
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
        """Yield the known steps in order, about `points` points at a time."""
        first, last = self._clip(start, end)
        stride = max(1, points // max(1, len(keys))) * self.step
        for time in range(first, last + 1, stride):
            slab = self.read(keys, time, min(last, time + stride - self.step))
            for begin, stop in np.transpose(runs(slab.known)).tolist():
                yield Slab(time + begin * self.step, slab.values[:, begin:stop], slab.known[begin:stop])

    def track(self, key: str, start: float | None = None, end: float | None = None) -> Track | None:
        return next(self.tracks([key], start, end), None)

    def tracks(
        self, keys: Iterable[str], start: float | None = None, end: float | None = None
    ) -> Iterator[Track]:
        """Yield a track for each series, from its first point on.

        Series that are unknown, or that begin after `end`, are left out.
        """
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
        """Forget these series. Their points are deleted at the next `prune`."""
        with self._lock:
            if self._own_catalogue is not None:
                self._own_catalogue.forget(keys)

    def prune(self, now: float) -> None:
        with self._saving:
            self.flush()
            if self._own_catalogue is None or self._end is None:
                return
            # Five weeks' worth of blocks stay whatever their age, so that a clock that jumps ahead, or a
            # long outage, cannot empty the history.
            starts = self.blocks.starts()
            oldest = min([now - HISTORY, *starts[-(HISTORY // self.blocks.seconds + 2) :]])
            living = self.series().values()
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

    def rewind(self, time: int) -> bool:
        """Drop the steps after `time`, and return whether that was done.

        More than about a week is never dropped, because then the clock is more likely to be wrong now.
        """
        with self._saving:
            self.flush()
            first = (time // self.step + 1) * self.step
            blocks = [block for block in self.blocks.starts() if block + self.blocks.seconds > first]
            if self._own_catalogue is None or (len(blocks) - 2) * self.blocks.seconds > _MOST_REWOUND:
                return False
            for block in reversed(blocks):
                if block >= first:
                    self.blocks.drop(block)
                else:
                    keys, steps = self.blocks.keys(block), (block + self.blocks.seconds - first) // self.step
                    self.blocks.merge([Patch(first, keys, np.full((len(keys), steps), np.nan, np.float32))])
            self._start, self._end, self.settled = self._edges()
            with self._lock:
                self._own_catalogue.rewind(first - self.step)
            self._own_catalogue.save()
        return True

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

    def _edges(self) -> tuple[int | None, int | None, int | None]:
        return self._edge(0), self._edge(-1), self._edge(-1, IN_ORDER)

    def _edge(self, side: int, at_most: int = AHEAD) -> int | None:
        """The first known step on disk for side 0, the last for side -1."""
        for block in self.blocks.starts()[:: side or 1]:
            marks = self.blocks.read([KNOWN], block, block + self.blocks.seconds - 1)[0]
            if len(known := np.flatnonzero(marks <= at_most)):
                return block + int(known[side]) * self.step
        return None

    def _load_catalogue(self) -> Catalogue:
        catalogue, end = Catalogue(self._records, self.step, self._lock), self.end
        if not catalogue.series:  # the database was lost, so recover the series from the blocks
            for block in self.blocks.starts():
                keys = list(filter(is_series, self.blocks.keys(block)))
                catalogue.notice(block, keys, self.blocks.read(keys, block, block + self.blocks.seconds - 1))
        elif end is not None:
            slab = self.read(keys := list(catalogue.series), end - LAG, end)
            catalogue.notice(slab.start, keys, slab.values)
            self._find_last_points(catalogue, end - LAG)
        return catalogue

    def _find_last_points(self, catalogue: Catalogue, before: int) -> None:
        """Correct `last` for series that ended during a first backfill. Old releases saved it too early."""
        ended = [series for series in catalogue.series.values() if series.last < before]
        for block in reversed(self.blocks.starts() if ended else ()):
            ended = [series for series in ended if series.last < block + self.blocks.seconds - self.step]
            if not ended:
                return
            stored = set(self.blocks.keys(block))
            if keys := [series.key for series in ended if series.key in stored]:
                catalogue.notice(block, keys, self.blocks.read(keys, block, block + self.blocks.seconds - 1))

    def _queue(self, patch: Patch) -> None:
        self._unsaved.append(patch)
        self.unsaved_bytes += _size(patch)
        while self.unsaved_bytes > _MOST_UNSAVED_BYTES and len(self._unsaved) > 1:
            if not self._overflowed:
                _log.warning(
                    "%s has not been written for so long that it will have a gap", self.blocks.folder
                )
            self._overflowed = True
            self.unsaved_bytes -= _size(self._unsaved.popleft())


def _size(patch: Patch) -> int:
    return patch.values.nbytes + 8 * len(patch.keys) + _PATCH_BYTES
