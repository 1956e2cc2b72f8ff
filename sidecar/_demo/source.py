"""Answers the service's queries from the simulation, in the place of Prometheus."""

from collections.abc import Iterable

import numpy as np

from sidecar._config import KpiConfig
from sidecar._demo.shop import Metric
from sidecar._sources.base import Batch
from sidecar._sources.series import series_key


class SimulatedSource:
    def __init__(self, metrics: Iterable[Metric], started: float) -> None:
        self._metrics = {metric.kpi.name: metric for metric in metrics}
        self._started = started

    def fetch(self, kpi: KpiConfig, start: int, end: int) -> Batch:
        metric = self._metrics[kpi.name]
        times = np.arange(start, end + 1, kpi.step, dtype=np.int64)
        values = metric.values(times, self._started).astype(np.float32)
        values[:, times < self._first(kpi)] = np.nan
        rows = np.flatnonzero(~np.isnan(values).all(axis=1))  # Prometheus leaves out a series with no point
        return Batch([series_key(metric.series[row]) for row in rows], values[rows], start=start)

    def oldest(self, kpi: KpiConfig, start: int, end: int) -> int | None:
        return max(start, self._first(kpi)) if self._first(kpi) <= end else None

    def clock_offset(self) -> float | None:
        return None

    def close(self) -> None:
        """There is nothing to release."""

    def _first(self, kpi: KpiConfig) -> int:
        return int(self._started - self._metrics[kpi.name].history) // kpi.step * kpi.step
