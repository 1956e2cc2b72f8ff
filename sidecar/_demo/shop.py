"""The demo shop's metrics and faults. Each value is a function of its time, so all queries agree."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sidecar._config import KpiConfig
from sidecar._domain.settings import DAY, HOUR, WEEK
from sidecar._kernels.compiled import F64, I64

MINUTE = 60
# In an outage, a region's card processor slows down, then payments fail, and then checkouts drop. Each is
# (index of the region, start in seconds from start-up, length). The first is under way at start-up.
OUTAGES = ((0, -5 * MINUTE, 25 * MINUTE), (1, -3.2 * DAY, 18 * MINUTE), (0, -9.3 * DAY, 35 * MINUTE))
REGIONS = [{"region": "eu"}, {"region": "us"}]
_HOURS_AHEAD = (1, -6)
_HISTORY = 15 * DAY  # enough to know the weekends; more would only slow the start
FLEET_EVENT_AFTER = 2 * MINUTE
# When search rebuilt its cache, in hours before start-up. The rebuilds began only today, because the starter
# model would already expect something that happened on several days, and there would be nothing to teach.
REBUILDS = (0.5, 1.1, 1.9, 2.4, 3.2, 3.8, 4.3, 5.1, 5.7)
REBUILD_LENGTH = 4 * MINUTE
# A deploy makes inventory spend its CPU on a slow query. The cart and the frontend wait for it in turn.
CALLS = {"frontend": ["cart", "catalog"], "cart": ["inventory"]}
SERVICES = [{"service": name} for name in ("frontend", "cart", "inventory", "catalog")]
DEPLOYS = ((-6 * MINUTE, "inventory", "2.7.0"), (-3 * HOUR, "catalog", "1.12.3"))  # the second is harmless
_SLOWDOWN = -4 * MINUTE, 20 * MINUTE  # its start and length


@dataclass(frozen=True)
class Moments:
    """The times that one series is asked for."""

    times: I64
    started: float  # when the demo started
    seed: int

    def noise(self, stream: int = 0, times: I64 | None = None) -> F64:
        """Standard normal, by Box and Muller from a hash (SplitMix64) of the series and the time."""
        mixed = (self.times if times is None else times).astype(np.uint64) + np.uint64(
            self.seed + stream << 32
        )
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 0x9E3779B97F4A7C15)):
            mixed = (mixed ^ mixed >> np.uint64(shift)) * np.uint64(factor)
        radius, turn = (
            ((half & np.uint64(2**32 - 1)) + 0.5) / 2**32 for half in (mixed >> np.uint64(32), mixed)
        )
        return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * turn)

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
    history: int  # seconds of history at start-up
    series: list[dict[str, str]]
    shape: Callable[[Moments, int], F64]  # is given the index of a series in `series`

    def values(self, times: I64, started: float) -> F64:
        seeds = (zlib.crc32(f"{self.kpi.name}{labels}".encode()) >> 1 for labels in self.series)
        return np.array(
            [self.shape(Moments(times, started, seed), place) for place, seed in enumerate(seeds)]
        )


def _outage(at: Moments, region: int, delay: float) -> F64:
    """1 while the region's outage shows in a metric that follows it by `delay` seconds."""
    own = [at.during(start + delay, length - delay) for place, start, length in OUTAGES if place == region]
    return np.sum(own, axis=0)


def _payment_latency(at: Moments, region: int) -> F64:
    usual = 0.31 + 0.04 * at.traffic(_HOURS_AHEAD[region]) + 0.004 * at.drift(HOUR)
    return usual * (1 + 4 * _outage(at, region, 0)) * (1 + 0.02 * at.noise())


def _payment_errors(at: Moments, region: int) -> F64:
    spike = at.during(-11.4 * DAY, MINUTE) * (region == 0)  # one point, which the chart must show
    usual = 0.004 + 0.05 * spike + 0.03 * _outage(at, region, 2 * MINUTE)
    return usual * np.exp(0.05 * at.drift(2 * HOUR) + 0.08 * at.noise())


def _checkouts(at: Moments, region: int) -> F64:
    level = (
        (120, 85)[region] * at.traffic(_HOURS_AHEAD[region]) * (1 - 0.55 * _outage(at, region, 3 * MINUTE))
    )
    return level * (1 + 0.012 * at.drift(20 * MINUTE) + 0.012 * at.noise())


def _request_latency(at: Moments, service: int) -> F64:
    waiting = at.during(*_SLOWDOWN) * (0.36, 0.45, 0.48, 0)[service]
    usual = (0.18, 0.09, 0.04, 0.05)[service] * (0.9 + 0.1 * at.traffic())
    return (usual + waiting) * (1 + 0.01 * at.drift(HOUR) + 0.02 * at.noise())


def _service_cpu(at: Moments, service: int) -> F64:
    usual = (0.2, 0.12, 0.15, 0.1)[service] * (1 + 0.3 * at.traffic())
    return (usual + 0.6 * at.during(*_SLOWDOWN) * (service == 2)) * (1 + 0.02 * at.noise())


def _search_latency(at: Moments, _: int) -> F64:
    rebuilding = sum(at.during(-hours * HOUR, REBUILD_LENGTH) for hours in REBUILDS)
    outage = at.during(-2.6 * DAY, 40 * MINUTE, ramp=3 * MINUTE) * (1 + 0.1 * at.noise(2))
    usual = 0.14 + 0.06 * at.traffic()
    return usual + 0.07 * rebuilding + 0.42 * outage + 0.002 * at.drift(HOUR) + 0.004 * at.noise()


def _pod_cpu(at: Moments, pod: int) -> F64:
    """Twice, a rollout makes a quarter of the pods work a little harder."""
    rollouts = at.during(FLEET_EVENT_AFTER, 12 * MINUTE) + at.during(-19 * HOUR, 12 * MINUTE)
    usual = 0.34 + 0.001 * pod + 0.02 * np.sin(2 * np.pi * at.times / DAY)
    return usual + 0.008 * (at.noise() + 5 * rollouts * (pod % 4 == 1))


def _logins(at: Moments, _: int) -> F64:
    """They stop for a while in the maintenance window of each Sunday."""
    since_sunday = (at.times - 3 * DAY) % WEEK
    upgrading = (since_sunday >= 2.25 * HOUR) & (since_sunday < 2.75 * HOUR)
    return 420 * at.traffic(2) ** 1.5 * (1 + 0.015 * at.drift(HOUR) + 0.015 * at.noise()) * ~upgrading


def _export_rows(at: Moments, _: int) -> F64:
    """A job that runs every six hours, which is no anomaly."""
    running = at.times % (6 * HOUR) < 40 * MINUTE
    return (200 + 1800 * running) * (1 + 0.02 * at.noise())


def _kpi(name: str, query: str, unit: str, **keys: Any) -> KpiConfig:
    return KpiConfig(name=name, query=query, unit=unit, delay=0, **keys)


_SUNDAY_NIGHT = [{"weekdays": ["sunday"], "times": [{"start_time": "02:00", "end_time": "03:00"}]}]
_CHECKOUTS = "sum by (region) (rate(checkouts_total[1m]))"
_LATENCY = "histogram_quantile(0.95, sum by ({}) (rate({}_seconds_bucket[2m])))"
_ERRORS = "sum by (region) (rate(payments_failed_total[2m])) / sum by (region) (rate(payments_total[2m]))"
_SERVICE_CPU = "sum by (service) (rate(process_cpu_seconds_total[2m]))"
_POD_CPU = 'sum by (pod) (rate(container_cpu_usage_seconds_total{container="web"}[2m]))'

# The service reads histories in this order, so the KPIs of the incidents come first.
METRICS = (
    Metric(_kpi("checkouts", _CHECKOUTS, "ops", step=30), _HISTORY, REGIONS, _checkouts),
    Metric(
        _kpi("payment_latency", _LATENCY.format("region, le", "payment"), "s"),
        _HISTORY,
        REGIONS,
        _payment_latency,
    ),
    Metric(_kpi("payment_errors", _ERRORS, "percentunit"), _HISTORY, REGIONS, _payment_errors),
    Metric(
        _kpi("request_latency", _LATENCY.format("service, le", "request"), "s"),
        3 * DAY,
        SERVICES,
        _request_latency,
    ),
    Metric(_kpi("service_cpu", _SERVICE_CPU, "percentunit"), 3 * DAY, SERVICES, _service_cpu),
    Metric(_kpi("search_latency", _LATENCY.format("le", "search"), "s"), _HISTORY, [{}], _search_latency),
    Metric(
        _kpi("logins", "sum(rate(logins_total[2m]))", "ops", maintenance=_SUNDAY_NIGHT),
        _HISTORY,
        [{}],
        _logins,
    ),
    Metric(_kpi("export_rows", "sum(rate(export_rows_total[2m]))", "rowsps"), _HISTORY, [{}], _export_rows),
    Metric(
        _kpi("pod_cpu", _POD_CPU, "percentunit"),
        2 * DAY,
        [{"pod": f"web-{pod:02}"} for pod in range(40)],
        _pod_cpu,
    ),
)
