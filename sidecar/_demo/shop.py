"""The shop's metrics and what happens to them. Each value is a function of its time, so queries agree."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from sidecar._compiled import F64, I64
from sidecar._config import KpiConfig
from sidecar._settings import DAY, HOUR, WEEK

MINUTE = 60
INCIDENT_AFTER = 5  # seconds from start-up to the drop in checkouts
FLEET_EVENT_AFTER = 2 * MINUTE
# When search rebuilds its cache, in hours before start-up. No two are at one time of day.
REBUILDS = (1.4, 4.3, 8.6, 12.4, 14.1, 18.2, 21.7, 27.1, 35.2, 43.8, 54.9, 83.3, 113.8, 164.4)
REBUILD_LENGTH = 6 * MINUTE


@dataclass(frozen=True)
class Moments:
    """The times that one series is asked for."""

    times: I64
    started: float  # when the demo did
    seed: int

    def noise(self, stream: int = 0, times: I64 | None = None) -> F64:
        """Standard normal, from a hash (SplitMix64) of the series and the time."""
        mixed = (self.times if times is None else times).astype(np.uint64) + np.uint64(
            self.seed + stream << 32
        )
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 0x9E3779B97F4A7C15)):
            mixed = (mixed ^ mixed >> np.uint64(shift)) * np.uint64(factor)
        return ndtri(((mixed >> np.uint64(11)) + 0.5) / 2.0**53)

    def drift(self, period: int, stream: int = 1) -> F64:
        """Noise that wanders smoothly, taking about `period` seconds to change."""
        knot, passed = np.divmod(self.times, period)
        share = (1 - np.cos(np.pi * passed / period)) / 2
        return (1 - share) * self.noise(stream, knot) + share * self.noise(stream, knot + 1)

    def traffic(self, hours_ahead: float = 0) -> F64:
        """About 1: low at night, with peaks at noon and in the evening, and calmer at weekends."""
        local = self.times + hours_ahead * HOUR
        hour = 2 * np.pi * (local % DAY) / DAY
        from_weekend = (local - 3 * DAY + WEEK / 2) % WEEK - WEEK / 2  # Unix time began on a Thursday
        weekend = np.exp(-((from_weekend / DAY) ** 6))
        return (1 - 0.42 * np.cos(hour - 0.75) - 0.13 * np.cos(2 * hour - 1.6)) * (1 - 0.16 * weekend)

    def during(self, after: float, length: float, ramp: float = 0) -> F64:
        """1 for `length` seconds from so long after start-up, else 0. `ramp` softens both edges."""
        passed = self.times - (self.started + after)
        inside = (passed >= 0) & (passed < length)
        return inside * (np.minimum(1, np.minimum(passed, length - passed) / ramp) if ramp else 1.0)


@dataclass(frozen=True)
class Metric:
    kpi: KpiConfig
    history: int  # seconds of it at start-up
    series: list[dict[str, str]]
    shape: Callable[[Moments, int], F64]  # takes the place of a series in `series`

    def values(self, times: I64, started: float) -> F64:
        seeds = (zlib.crc32(f"{self.kpi.name}{labels}".encode()) >> 1 for labels in self.series)
        return np.array(
            [self.shape(Moments(times, started, seed), place) for place, seed in enumerate(seeds)]
        )


def _checkouts(at: Moments, region: int) -> F64:
    level = (120, 85)[region] * at.traffic((1, -6)[region])
    if region == 0:
        level *= 1 - 0.45 * at.during(INCIDENT_AFTER, 20 * MINUTE)
        level *= 1 - 0.6 * at.during(-9.3 * DAY, 35 * MINUTE, ramp=MINUTE)
    else:
        level *= 1 - 0.85 * at.during(-3.2 * DAY, 18 * MINUTE)
    return level * (1 + 0.012 * at.drift(20 * MINUTE) + 0.012 * at.noise())


def _search_latency(at: Moments, _: int) -> F64:
    rebuilding = sum(at.during(-hours * HOUR, REBUILD_LENGTH) for hours in REBUILDS)
    outage = at.during(-2.6 * DAY, 40 * MINUTE, ramp=3 * MINUTE) * (1 + 0.1 * at.noise(2))
    usual = 0.14 + 0.06 * at.traffic()
    return usual + 0.07 * rebuilding + 0.42 * outage + 0.002 * at.drift(HOUR) + 0.004 * at.noise()


def _pod_cpu(at: Moments, pod: int) -> F64:
    """Twice, a rollout makes a quarter of the pods work a little harder."""
    rollouts = at.during(FLEET_EVENT_AFTER, 12 * MINUTE) + at.during(-19 * HOUR, 12 * MINUTE)
    usual = (0.3 + 0.004 * pod) * (0.5 + 0.5 * at.traffic())
    return usual + 0.008 * (at.noise() + 5 * rollouts * (pod % 4 == 1))


def _payment_errors(at: Moments, _: int) -> F64:
    spike = at.during(-16.4 * DAY, MINUTE)  # one point, which the chart must show in five weeks
    outage = at.during(-5.7 * DAY, 25 * MINUTE, ramp=4 * MINUTE)
    return 0.004 * np.exp(0.1 * at.drift(2 * HOUR) + 0.08 * at.noise()) + 0.05 * spike + 0.03 * outage


def _logins(at: Moments, _: int) -> F64:
    return 420 * at.traffic(2) ** 1.5 * (1 + 0.015 * at.drift(HOUR) + 0.015 * at.noise())


def _export_rows(at: Moments, _: int) -> F64:
    """A job that runs every six hours, which is no anomaly."""
    running = at.times % (6 * HOUR) < 40 * MINUTE
    return (200 + 1800 * running) * (1 + 0.02 * at.noise())


def _kpi(name: str, query: str, unit: str, **keys: Any) -> KpiConfig:
    return KpiConfig(name=name, query=query, unit=unit, delay=0, **keys)


# The service reads histories in this order, so the scripted incident's comes first.
METRICS = (
    Metric(
        _kpi("checkouts", "sum by (region) (rate(checkouts_total[1m]))", "ops", step=15),
        history=15 * DAY,
        series=[{"region": "eu"}, {"region": "us"}],
        shape=_checkouts,
    ),
    Metric(
        _kpi(
            "search_latency", "histogram_quantile(0.95, sum by (le) (rate(search_seconds_bucket[2m])))", "s"
        ),
        history=4 * WEEK,
        series=[{}],
        shape=_search_latency,
    ),
    Metric(
        _kpi(
            "payment_errors",
            "sum(rate(payments_failed_total[2m])) / sum(rate(payments_total[2m]))",
            "percentunit",
        ),
        history=5 * WEEK,
        series=[{}],
        shape=_payment_errors,
    ),
    Metric(_kpi("logins", "sum(rate(logins_total[2m]))", "ops"), 3 * WEEK, [{}], _logins),
    Metric(_kpi("export_rows", "sum(rate(export_rows_total[2m]))", "rowsps"), 3 * WEEK, [{}], _export_rows),
    Metric(
        _kpi(
            "pod_cpu",
            'sum by (pod) (rate(container_cpu_usage_seconds_total{container="web"}[2m]))',
            "percentunit",
        ),
        history=8 * DAY,
        series=[{"pod": f"web-{number:02}"} for number in range(40)],
        shape=_pod_cpu,
    ),
)
