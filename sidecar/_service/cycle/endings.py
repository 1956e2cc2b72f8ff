"""Hides a retired target's last points from the engine, because `rate()` sinks before a series vanishes."""

from collections.abc import Callable
from itertools import compress

import numpy as np

from sidecar._kernels.compiled import F32
from sidecar._service.cycle.slots import SeriesSlots
from sidecar._service.cycle.windows import fading_seconds, summed_seconds
from sidecar._sources.base import Batch
from sidecar._sources.series import without_metric_name
from sidecar._state.formats import extents


class Endings:
    """Tracks which series were retired. If all series end together, that is an outage and none is retired."""

    def __init__(self, slots: SeriesSlots) -> None:
        kpi = slots.kpi
        self._slots, self._step = slots, kpi.step
        self.seconds = summed_seconds(kpi.query) if kpi.missing == "ignore" else 0
        self._lasts: dict[str, int] = {}  # the time of each ended series' last point
        self._retired: list[str] = []  # the series that were found retired at the previous step

    def expect(self, lasts: dict[str, int]) -> None:
        """Find the retired series in past data, where the time of each series' last point is known."""
        newest = max(lasts.values(), default=0)
        self._lasts = {key: last for key, last in lasts.items() if last < newest - self.seconds}

    def inquire(self, batch: Batch, still_scraped: Callable[[], list[str]]) -> None:
        """Ask Prometheus whether the series that have just fallen below their band are still scraped."""
        if not self.seconds:
            return
        placed = [key in self._slots.row_of for key in batch.keys]
        batch = Batch(list(compress(batch.keys, placed)), batch.values[placed], start=batch.start)
        own = self._slots.rows[[self._slots.row_of[key] for key in batch.keys]]
        lower = own["lower"]
        if np.isnan(lower).any():  # some series has no band yet
            lower = np.where(
                np.isnan(lower), own["recent"].min(axis=1) - np.ptp(own["recent"], axis=1), lower
            )
        sunk = (batch.values[:, -1 - self.seconds // self._step :] < lower[:, None]).any(axis=1)
        suspects = {batch.keys[row] for row in np.flatnonzero(sunk & ~own["flag"])}
        suspects.update(key for key in self._retired if key in batch.keys)
        alive = set(map(without_metric_name, still_scraped())) if suspects else set()
        self._retired = [key for key in suspects if alive and without_metric_name(key) not in alive]
        if self._retired:
            lasts = last_points(batch, self._step)
            self._lasts |= {key: lasts[key] for key in self._retired if key in lasts}

    def blank(self, start: int, block: F32) -> None:
        for key, last in self._lasts.items():
            if (row := self._slots.row_of.get(key)) is not None and self._slots.is_steady(row):
                block[row, max(0, (last - self.seconds - start) // self._step + 1) :] = np.nan

    def explain_flag(self, row: int, time: int) -> bool:
        """Whether a vanished series was flagged only by its final sinking rate, while others continue."""
        rows = self._slots.rows
        late = rows["last"][row] - rows["raised_at"][row] < fading_seconds(self._slots.kpi.query)
        return bool(
            late and rows["raised_value"][row] < rows["raised_expected"][row] and rows["last"].max() >= time
        )


def last_points(batch: Batch, step: int) -> dict[str, int]:
    rows, _, last = extents(~np.isnan(batch.values))
    return {
        batch.keys[row]: batch.start + step * at for row, at in zip(rows.tolist(), last.tolist(), strict=True)
    }
