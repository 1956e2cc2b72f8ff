"""Which of a KPI's series the engine tracks, and the engine's latest output for each."""

from collections.abc import Collection, Mapping, Sequence
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from sidecar._config import KpiConfig
from sidecar._domain.detections import Detections
from sidecar._domain.settings import DAY, HISTORY, HOUR
from sidecar._domain.siblings import RECENT
from sidecar._kernels.compiled import F32
from sidecar._service.status import SeriesTable
from sidecar._sources.series import rank

_EXPORTED_FOR = 300  # seconds after its last point for which a series' flag is still exported
_GONE_AFTER = 900  # seconds of silence after which a series counts as gone
_YOUNG = 2 * HOUR  # a series that ends sooner was unscored for most of its life
_GAUGES = ("value", "score", "expected", "lower", "upper")
_FLOATS = (*_GAUGES, "threshold", "raised_value", "raised_expected")
_ROW = np.dtype(
    [(name, "i8") for name in ("first", "last", "points", "flagged_at", "cleared_at", "raised_at")]
    + [(name, "f4") for name in _FLOATS]
    + [("recent", "f4", RECENT), ("reason", "u1"), ("raised_reason", "u1"), ("flag", "?"), ("muted", "?")]
    # Whether the series is waiting to inherit from a sibling, and whether it has inherited.
    + [("waiting", "?"), ("inherited", "?")]
)


class SeriesSlots:
    """One row for each series, in the engine's order. Call `arrange` whenever the engine's series change."""

    def __init__(self, kpi: KpiConfig) -> None:
        self.kpi = kpi
        self.keys: list[str] = []
        self.row_of: dict[str, int] = {}
        self.rows = np.zeros(0, _ROW)

    def arrange(self, keys: list[str], lives: Mapping[str, tuple[int, int]]) -> None:
        """Reorder the rows to match `keys`.

        `lives` has the times of each new series' first and last point.
        """
        old = np.array([self.row_of.get(key, -1) for key in keys], np.int64)
        rows = np.zeros(len(keys), _ROW)
        for name in (*_FLOATS, "recent"):
            rows[name] = np.nan
        rows[old >= 0] = self.rows[old[old >= 0]]
        for row in np.flatnonzero(old < 0):
            rows["first"][row], rows["last"][row] = lives[keys[row]]
            rows["points"][row] = (rows["last"][row] - rows["first"][row]) // self.kpi.step
        self.keys, self.row_of, self.rows = keys, {key: row for row, key in enumerate(keys)}, rows

    def choose(
        self, present: Sequence[str], time: int, flagged: Collection[str]
    ) -> tuple[list[str], list[str]]:
        """The new series to start tracking, and the silent series to drop to make room for them.

        A series that still reports is never dropped. New series are chosen in an order that all replicas
        share.
        """
        newcomers = [key for key in present if key not in self.row_of]
        lacking = len(self.keys) + len(newcomers) - self.kpi.max_series
        if lacking <= 0:
            return newcomers, []
        last, here = self.rows["last"], set(present)
        gone = [
            self.keys[row] for row in np.argsort(last, kind="stable") if time - last[row] > self._gone_after
        ]
        leaving = sorted((key for key in gone if key not in here), key=flagged.__contains__)[:lacking]
        return sorted(newcomers, key=rank)[: max(0, len(newcomers) - lacking + len(leaving))], leaving

    def surplus(self, time: int) -> list[str]:
        """The series that lose their place when `max_series` is lowered."""
        if len(self.keys) <= self.kpi.max_series:
            return []
        gone = (time - self.rows["last"] > self._gone_after).tolist()
        order = sorted(zip(gone, self.rows["first"].tolist(), map(rank, self.keys), self.keys, strict=True))
        return [key for *_, key in order[self.kpi.max_series :]]

    def overdue(self, time: int, flagged: Collection[str]) -> list[str]:
        """The series to forget.

        A series that has been silent for longer than it lived is probably a replaced pod. It is forgotten
        before `forget_after`, unless it is flagged.
        """
        rows = self.rows
        if (silence := time - rows["last"]).max(initial=0) <= min(self._gone_after, self.kpi.forget_after):
            return []
        overdue = silence > self.kpi.forget_after
        if self.kpi.missing == "ignore":
            early = silence > np.maximum(rows["last"] - rows["first"], self._gone_after)
            overdue[[row for row in np.flatnonzero(early) if self.keys[row] not in flagged]] = True
        return list(compress(self.keys, overdue))

    @property
    def _gone_after(self) -> int:
        return max(_GONE_AFTER, 3 * self.kpi.step)

    def note_points(self, start: int, values: F32, full: F32) -> None:
        """Record new points. `full` is `values` without the points at which a rate is climbing or sinking."""
        rows, present = self.rows, ~np.isnan(values)
        counts = np.count_nonzero(present, axis=1)
        last = start + self.kpi.step * (values.shape[1] - 1 - np.argmax(present[:, ::-1], axis=1))
        np.maximum(rows["last"], last, out=rows["last"], where=counts > 0)
        rows["points"] += counts
        both = np.concatenate([rows["recent"], full], axis=1)
        rows["recent"] = both[:, -RECENT:]
        if len(gappy := np.flatnonzero(np.isnan(full[:, -RECENT:]).any(axis=1))):
            order = np.argsort(~np.isnan(both[gappy]), axis=1, kind="stable")[:, -RECENT:]
            rows["recent"][gappy] = np.take_along_axis(both[gappy], order, axis=1)

    def note_scores(self, detections: Detections) -> None:
        rows, flags = self.rows, detections.flag
        times = detections.start + self.kpi.step * np.arange(flags.shape[1])
        for row in np.flatnonzero(flags.any(axis=1)).tolist():
            rows["flagged_at"][row] = times[flags[row]][-1]
            if len(rises := np.flatnonzero(np.diff(flags[row], prepend=rows["flag"][row]) & flags[row])):
                at = row, rises[-1]
                rows["raised_at"][row], rows["raised_reason"][row] = times[at[1]], detections.reason[at]
                rows["raised_value"][row] = detections.value[at]
                rows["raised_expected"][row] = detections.expected[at]
        cleared = np.isfinite(detections.score) & ~flags
        np.maximum(rows["cleared_at"], (cleared * times).max(axis=1), out=rows["cleared_at"])
        rows["threshold"] = detections.threshold
        for name in (*_GAUGES, "flag", "reason", "muted"):
            rows[name] = getattr(detections, name)[:, -1]

    def is_steady(self, row: int) -> bool:
        """Whether the series is usually present.

        For one that is not, such as an error rate, absence is healthy.
        """
        return bool(
            2 * self.rows["points"][row] * self.kpi.step > self.rows["last"][row] - self.rows["first"][row]
        )

    def table(self, time: int) -> SeriesTable:
        rows, recent = self.rows.copy(), time - max(_EXPORTED_FOR, 2 * self.kpi.step)
        exported = (np.maximum(rows["last"], rows["flagged_at"]) >= recent) | ~np.isnan(rows["value"])
        columns = {
            name: rows[name]
            for name in (*_FLOATS, "flag", "reason", "raised_reason", "raised_at", "muted", "inherited")
        }
        known = rows["flag"] | (rows["cleared_at"] >= recent)
        return SeriesTable(self.keys, known=known, last_seen=rows["last"], exported=exported, **columns)

    def history_seconds(self, time: int) -> int:
        return min(HISTORY, time - int(self.rows["first"].min(initial=time)))

    def is_churning(self, time: int) -> bool:
        """Whether half of the live series are too young to score, and as many others ended that young."""
        rows = self.rows
        if not (gone := rows["last"] < time).any():
            return False
        young = (
            (rows["last"] - rows["first"] < max(_YOUNG, 2 * self.kpi.step))
            & ~rows["inherited"]
            & ~rows["waiting"]
        )
        young &= rows["points"] * self.kpi.step > 0.9 * (rows["last"] - rows["first"])
        half = max(1, np.count_nonzero(~gone) / 2)
        ended = gone & (rows["points"] >= RECENT)
        return bool(np.count_nonzero(young & ~gone) >= half and np.count_nonzero(young & ended) >= half)

    def lives_on_inheritance(self, key: str) -> bool:
        row = self.rows[self.row_of[key]]
        return bool(row["inherited"] and row["last"] - row["first"] < DAY)

    def first(self, key: str) -> int:
        return int(self.rows["first"][self.row_of[key]])

    def snapshot(self) -> NDArray[np.uint8]:
        return self.rows.view(np.uint8)

    def restore(self, keys: list[str], snapshot: NDArray[np.uint8]) -> None:
        """Raises ValueError if the snapshot has another layout."""
        self.rows = np.array(snapshot).view(_ROW).reshape(len(keys))
        self.keys, self.row_of = keys, {key: row for row, key in enumerate(keys)}
