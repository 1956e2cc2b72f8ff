"""Pairs each new series, such as a replacement pod, with a sibling whose history it can inherit."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from sidecar._domain.settings import HOUR
from sidecar._domain.siblings import choose_sibling, role_of
from sidecar._kernels.compiled import F32, I64, Mask
from sidecar._service.cycle.slots import SeriesSlots
from sidecar._service.cycle.windows import summed_seconds
from sidecar._sources.series import series_labels

_HANDOVER = 900  # A series counts as a replacement if it starts within this many seconds of another's end.
_MOST_COMPARED = 64  # siblings
_PROVEN = 600  # seconds after which a replacement that does not flag counts as healthy


class Newcomers:
    def __init__(self, slots: SeriesSlots) -> None:
        self._slots, self._step = slots, slots.kpi.step
        self._ramp = summed_seconds(slots.kpi.query)
        self._keys: list[str] = []
        self._roles: dict[str, tuple[str, str] | None] = {}
        self._workloads = np.zeros(0, np.int64)
        self._relatives: dict[str, I64] = {}  # the rows of the series that share their fixed labels

    def welcome(self, keys: list[str], time: int, now: int) -> None:
        """Mark new series as waiting for their first full point, at which they may inherit from a sibling.

        A series without an older relative waits only if it began over an hour ago. The climb of its `rate()`
        would otherwise be remembered as a drop, and would make a later one look familiar.
        """
        rows = self._slots.rows
        for key in keys:
            row = self._slots.row_of[key]
            began_long_ago = self._ramp > 0 and rows["first"][row] + self._ramp < now - HOUR
            rows["waiting"][row] = began_long_ago or (rows["first"][self._relatives_of(key)] < time).any()

    def pair(self, start: int, block: F32) -> Iterator[tuple[str, str]]:
        """Yield (series, sibling) for each waiting series whose first full point is in `block`.

        Earlier points, at which its `rate()` was still climbing, are set to NaN in `block`.
        """
        slots, rows = self._slots, self._slots.rows
        for row in np.flatnonzero(rows["waiting"]).tolist():
            block[row, : max(0, -int((start - rows["first"][row] - self._ramp) // self._step))] = np.nan
            if len(columns := np.flatnonzero(np.isfinite(block[row]))):
                rows["waiting"][row] = False
                if (sibling := self._sibling(slots.keys[row], block[:, columns[0]], start)) is not None:
                    rows["inherited"][row] = True
                    yield slots.keys[row], slots.keys[sibling]

    def replaced(self, key: str, time: int) -> bool:
        """Whether the series was replaced: since about its end, as many healthy siblings started as ended."""
        since = self._slots.rows["last"][self._slots.row_of[key]] - _HANDOVER
        relatives = self._relatives_of(key)
        peers = self._slots.rows[relatives[self._same_workload(key, relatives)]]
        gone = (peers["first"] < since) & (since <= peers["last"]) & (peers["last"] < time)
        come = (since <= peers["first"]) & (peers["first"] <= time - _PROVEN) & (peers["last"] >= time)
        return bool(np.count_nonzero(come & ~peers["flag"]) >= (np.count_nonzero(gone) or 1))

    def _sibling(self, key: str, points: F32, time: int) -> int | None:
        """The row of the sibling to inherit from, or None.

        `points` has all series at this one's first step.
        """
        found = self._relatives_of(key)
        rows = self._slots.rows[found]
        usable = np.isfinite(rows["recent"]).all(axis=1) & (time - rows["last"] <= HOUR + self._ramp)
        born = self._slots.first(key)
        replaced = np.isnan(points[found]) & (born - rows["last"] <= _HANDOVER)
        same = self._same_workload(key, found)
        named = bool((self._roles[key] or ("", ""))[1])
        # Each preference narrows the choice only if some sibling meets it.
        for wish in (
            same,
            replaced | same,
            rows["flagged_at"] < rows["last"],
            time - rows["first"] >= _HANDOVER,
            rows["last"] >= min(born, time) - 2 * self._step,
        ):
            usable = usable & wish if (usable & wish).any() else usable
        if not usable.any():
            return None
        alike = bool((usable & (replaced | (same & named))).any())
        asked = np.flatnonzero(usable)[:: 1 + np.count_nonzero(usable) // _MOST_COMPARED]
        chosen = choose_sibling(rows["recent"][asked], float(points[self._slots.row_of[key]]), alike)
        return None if chosen is None else int(found[asked[chosen]])

    def _same_workload(self, key: str, rows: I64) -> Mask:
        return np.asarray(self._workloads[rows] == self._workloads[self._slots.row_of[key]])

    def _relatives_of(self, key: str) -> I64:
        if self._keys is not self._slots.keys:
            known, self._keys = self._roles, self._slots.keys
            self._roles = {
                each: known[each] if each in known else role_of(series_labels(each)) for each in self._keys
            }
            self._workloads = np.array([hash(role) for role in self._roles.values()])
            rows = defaultdict(list)
            for row, role in enumerate(self._roles.values()):
                if role:
                    rows[role[0]].append(row)
            self._relatives = {fixed: np.array(each) for fixed, each in rows.items()}
        role = self._roles[key]
        return self._relatives[role[0]] if role else np.zeros(0, np.int64)
