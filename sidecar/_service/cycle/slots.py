"""Which of a KPI's series have a place in the engine, and the newest verdict on each."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from sidecar._compiled import F32, I64, Mask
from sidecar._config import KpiConfig
from sidecar._engine.decision import LINGER
from sidecar._engine.engine import Verdicts
from sidecar._service.status import SeriesTable
from sidecar._sources.series import rank

_EXPORTED_FOR = 300  # seconds after its last point for which a series' flag is still exported
_GONE_AFTER = 900  # seconds of silence after which a series counts as gone
_GAUGES = ("value", "score", "expected", "lower", "upper")
_ROW = np.dtype(
    [(name, "i8") for name in ("first", "last", "flagged_at", "held_until")]
    + [(name, "f4") for name in (*_GAUGES, "threshold")]
    + [("flag", "?")]
)


class SeriesSlots:
    """Its rows follow the engine's: call `arrange` whenever those change."""

    def __init__(self, kpi: KpiConfig) -> None:
        self.kpi = kpi
        self.keys: list[str] = []
        self.row_of: dict[str, int] = {}
        self._rows = np.zeros(0, _ROW)

    def arrange(self, keys: list[str], lives: Mapping[str, tuple[int, int]]) -> None:
        """Take on this order. `lives` has the times of the first and last point of each new series."""
        old = np.array([self.row_of.get(key, -1) for key in keys], np.int64)
        rows = np.zeros(len(keys), _ROW)
        for name in (*_GAUGES, "threshold"):
            rows[name] = np.nan
        rows[old >= 0] = self._rows[old[old >= 0]]
        for row in np.flatnonzero(old < 0):
            rows["first"][row], rows["last"][row] = lives[keys[row]]
        self.keys, self.row_of, self._rows = keys, {key: row for row, key in enumerate(keys)}, rows

    def choose(self, present: Sequence[str], time: int) -> tuple[list[str], list[str]]:
        """The newcomers that get a place, and the series that give theirs up.

        A series keeps its place while it reports. Newcomers are taken in an order that replicas share.
        """
        newcomers = [key for key in present if key not in self.row_of]
        lacking = len(self.keys) + len(newcomers) - self.kpi.max_series
        if lacking <= 0:
            return newcomers, []
        last, here = self._rows["last"], set(present)
        gone = [
            self.keys[row] for row in np.argsort(last, kind="stable") if time - last[row] > self._gone_after
        ]
        leaving = [key for key in gone if key not in here][:lacking]
        return sorted(newcomers, key=rank)[: max(0, len(newcomers) - lacking + len(leaving))], leaving

    def choose_again(self, lives: Mapping[str, tuple[int, int]], time: int) -> list[str]:
        """The stored series that had a place at `time`."""
        first, last = np.array(list(lives.values()), np.int64).reshape(-1, 2).T
        keys = list(compress(lives, ~self._overdue(first, last, time)))
        if len(keys) > self.kpi.max_series:
            keys.sort(key=lambda key: (time - lives[key][1] > self._gone_after, lives[key][0], rank(key)))
        return keys[: self.kpi.max_series]

    def overdue(self, time: int) -> list[str]:
        return list(compress(self.keys, self._overdue(self._rows["first"], self._rows["last"], time)))

    def _overdue(self, first: I64, last: I64, time: int) -> Mask:
        """A series that is silent for longer than it lived is likely a replaced pod: free its row early."""
        patience = np.full(len(first), self.kpi.forget_after)
        if self.kpi.missing == "ignore":
            patience = np.minimum(patience, np.maximum(last - first, self._gone_after))
        return time - last > patience

    @property
    def _gone_after(self) -> int:
        return max(_GONE_AFTER, 3 * self.kpi.step)

    def note_points(self, start: int, values: F32) -> None:
        present = ~np.isnan(values)
        last = start + self.kpi.step * (values.shape[1] - 1 - np.argmax(present[:, ::-1], axis=1))
        np.maximum(self._rows["last"], last, out=self._rows["last"], where=present.any(axis=1))

    def note_verdicts(self, verdicts: Verdicts, hold_from: float, now: int) -> None:
        """A flag that rose from `hold_from` on, before the step `now`, is held: no scrape has seen it."""
        rows, flags = self._rows, verdicts.flag
        times = verdicts.start + self.kpi.step * np.arange(flags.shape[1])
        rose = flags & ~np.column_stack([rows["flag"], flags[:, :-1]])
        rows["held_until"][rose[:, (times >= hold_from) & (times < now)].any(axis=1)] = now + LINGER
        rows["flag"], rows["threshold"] = flags[:, -1], verdicts.threshold
        rows["flagged_at"][rows["flag"]] = times[-1]
        for name in _GAUGES:
            rows[name] = getattr(verdicts, name)[:, -1]

    def table(self, time: int) -> SeriesTable:
        rows = self._rows.copy()
        flag = rows["flag"] | (time < rows["held_until"])
        # A flag that falls is exported as 0 for a while, which resolves its alert at once.
        active = np.maximum.reduce([rows["last"], rows["flagged_at"], rows["held_until"]])
        exported = (time - active <= max(_EXPORTED_FOR, 2 * self.kpi.step)) | ~np.isnan(rows["value"])
        value, score, expected, lower, upper = (rows[name] for name in _GAUGES)
        return SeriesTable(
            self.keys, value, score, expected, lower, upper, rows["threshold"], flag, rows["last"], exported
        )

    def first(self, key: str) -> int:
        return int(self._rows["first"][self.row_of[key]])

    def snapshot(self) -> NDArray[np.uint8]:
        return self._rows.view(np.uint8)

    def restore(self, keys: list[str], snapshot: NDArray[np.uint8]) -> None:
        """Raises ValueError if the snapshot has another layout."""
        self._rows = np.array(snapshot).view(_ROW).reshape(len(keys))
        self.keys, self.row_of = keys, {key: row for row, key in enumerate(keys)}
