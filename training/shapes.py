"""Generated series on which nothing is wrong: the shapes that monitoring data takes."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from sidecar._compiled import F64, Mask
from sidecar._settings import DAY, HOUR, WEEK


@dataclass
class Shape:
    """`signal` is what could be foreseen, `noise` what could not."""

    signal: F64
    noise: F64
    unsure: Mask | bool = False  # a pattern's first showing, which nobody could tell from a fault
    jobs: list[slice] = field(default_factory=list)  # runs of a scheduled job, which can fail to happen
    idle: float = 0.0  # the signal when no job runs
    counted: bool = False  # whole numbers that are mostly zero: only a rise can be a fault
    often: bool = False  # so smooth that even a fault a day is plainly one
    habit: tuple[float, int] | None = None  # the signed size and the length of harmless bursts at odd times


def spread(rng: Generator, low: float, high: float) -> float:
    """A number between two positive ones, uniform in its logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _wander(rng: Generator, count: int, memory: float) -> F64:
    """Noise of unit size that forgets over `memory` points."""
    keep = np.exp(-1 / max(memory, 1e-3))
    return np.asarray(lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=count)))


def _noise(rng: Generator, signal: F64, size: float) -> F64:
    count = len(signal)
    noise = _wander(rng, count, spread(rng, 0.1, 4)) if rng.random() < 0.7 else rng.standard_t(6, count)
    if rng.random() < 0.4:
        noise += rng.uniform(0.3, 1.5) * _wander(rng, count, spread(rng, 10, 600))
    share = np.abs(signal) / (np.abs(signal).max() or 1)
    return np.asarray(size * noise * share ** rng.choice([0, 0.5, 1]))


def _cycle(rng: Generator, t: F64) -> F64:
    """A daily curve from 0 to 1."""
    curve = sum(
        np.sin(2 * np.pi * (k * t / DAY + rng.random())) * rng.random() ** (k - 1) / k for k in range(1, 5)
    )
    return np.asarray((curve - np.min(curve)) / np.ptp(curve))


def _weekend(rng: Generator, t: F64) -> Mask:
    return np.asarray((t // DAY + rng.integers(7)) % 7 >= 5)


def daily(rng: Generator, t: F64) -> Shape:
    depth = rng.uniform(0.1, 0.95)
    signal = (1 - depth + depth * _cycle(rng, t)) * (
        1 + rng.uniform(0, 0.06) * _wander(rng, len(t), DAY / t[1])
    )
    return Shape(signal, _noise(rng, signal, spread(rng, 0.004, 0.08)), often=True)


def weekly(rng: Generator, t: F64) -> Shape:
    night, weekend, quiet = rng.uniform(0.02, 0.5), _weekend(rng, t), rng.uniform(0.05, 0.7)
    busy = (
        _cycle(rng, t) if rng.random() < 0.5 else np.maximum(0, -np.cos(2 * np.pi * t / DAY) + rng.random())
    )
    factor = np.where(weekend, quiet, 1)
    signal = (night + busy) * factor if rng.random() < 0.5 else night + busy * factor
    return Shape(signal, _noise(rng, signal, spread(rng, 0.004, 0.05)), t < WEEK + DAY, often=True)


def on_off(rng: Generator, t: F64) -> Shape:
    late = rng.choice([0, 0, 0, 120]) * rng.random(int(t[-1] // DAY) + 1)[(t // DAY).astype(int)]
    on = (t - late - HOUR * rng.integers(5, 11)) % DAY < HOUR * rng.integers(4, 14)
    weekdays_only = rng.random() < 0.35
    if weekdays_only:
        on &= ~_weekend(rng, t)
    signal = np.where(on, 1.0, rng.choice([0, rng.uniform(0.02, 0.6)]))
    noise = _noise(rng, signal, spread(rng, 0.002, 0.05)) * (rng.random() < 0.9)
    return Shape(signal, noise, unsure=t < (WEEK if weekdays_only else 0) + DAY + HOUR)


def job(rng: Generator, t: F64) -> Shape:
    every, step = rng.choice([DAY, DAY, DAY, DAY, DAY, 6 * HOUR, HOUR, WEEK]), t[1]
    length, late = spread(rng, 240, min(3 * HOUR, every / 5)), rng.choice([0, 0, 60, 240])
    idle, varies = rng.choice([0, spread(rng, 0.02, 2)]), rng.choice([0, 0.03, 0.12])
    signal = idle * (1 + rng.choice([0, 0.5]) * _cycle(rng, t))
    runs = []
    for begin in np.arange(rng.uniform(0, every), t[-1], every):
        first = int((begin + late * rng.random()) // step)
        runs.append(slice(first, first + max(1, round(length * rng.uniform(1 - varies, 1 + varies) / step))))
        signal[runs[-1]] += rng.normal(1, varies)
    noise = _noise(rng, signal, spread(rng, 0.002, 0.04)) * (rng.random() < 0.9)
    jobs = [run for run in runs if run.start * step > 4 * DAY] if every < WEEK else []
    return Shape(signal, noise, t < every * (2 if every == WEEK else 1) + HOUR, jobs, idle)


def _starts(rng: Generator, t: F64) -> F64:
    """When something happens that keeps no daily or weekly time."""
    kind, days = rng.integers(5), np.arange(0, t[-1], DAY)
    if kind == 0:  # by chance
        return np.cumsum(rng.exponential(spread(rng, 4 * HOUR, 2 * DAY), 400) + HOUR)
    if kind == 1:  # when people are at work
        days = np.repeat(days[~_weekend(rng, days)], rng.integers(1, 5))
        days = days[rng.random(len(days)) < 0.7]
        return np.sort(days + HOUR * (rng.integers(10) + rng.uniform(0, 9, len(days))))
    if kind == 2:  # daily, but late by chance
        return days + rng.uniform(0, DAY) + rng.uniform(0, spread(rng, 900, 6 * HOUR), len(days))
    every = rng.choice(
        [spread(rng, HOUR, 20 * HOUR), DAY + rng.uniform(-HOUR, HOUR), DAY * rng.integers(2, 6)]
    )
    return every * (rng.random() + np.cumsum(rng.normal(1, rng.choice([0, 0, 0.03]), 1200)) - 1)


def habit(rng: Generator, t: F64) -> Shape:
    """Jobs and rollouts that keep no time. A rule excuses them, so trees learn only what lies between."""
    shape, step = (daily if rng.random() < 0.4 else level)(rng, t), t[1]
    shape.noise *= min(1, 0.06 / shape.noise.std())
    size = shape.noise.std() * spread(rng, 8, 400) if rng.random() < 0.8 else -rng.uniform(0.2, 0.7)
    starts = _starts(rng, t)
    length = spread(
        rng, step, max(step, min(2 * HOUR, float(np.median(np.diff(np.r_[0, starts, t[-1]]))) / 6))
    )
    varies, stretches, ramp = rng.uniform(0.02, 0.25), rng.choice([0, 0.1, 0.3]), rng.choice([1, 1, 1, 3])
    bursts = np.zeros(len(t))
    for begin in starts[(starts >= 0) & (starts < t[-1])]:
        first = int(begin // step)
        run = slice(first, first + max(1, round(length * rng.uniform(1 - stretches, 1 + stretches) / step)))
        bursts[run] = (
            size * rng.uniform(1 - varies, 1 + varies) * (1 if rng.random() < 0.93 else rng.random())
        )
    unsure = (np.convolve(bursts != 0, np.ones(ramp))[: len(t)] > 0) | (t < DAY)
    bursts = np.convolve(bursts, np.ones(ramp) / ramp)[: len(t)]
    shape.signal = shape.signal + bursts * (shape.signal if size < 0 else 1)
    return Shape(shape.signal, shape.noise, unsure, habit=(size, round(length / step) + ramp))


def _requests(rng: Generator, t: F64, least: float, most: float) -> F64:
    """Many times more by day than by night."""
    night, cycle = spread(rng, least, most), _cycle(rng, t)
    factor = spread(rng, 8, 800)
    return night * (factor**cycle if rng.random() < 0.6 else 1 + factor * np.maximum(0, cycle - 0.25) ** 2)


def deep_daily(rng: Generator, t: F64) -> Shape:
    rate = _requests(rng, t, 40, 3000) * (1 + rng.uniform(0, 0.03) * _wander(rng, len(t), DAY / t[1]))
    counts = rng.poisson(rate * np.exp(spread(rng, 0.01, 0.09) * _wander(rng, len(t), spread(rng, 0.1, 3))))
    return Shape(rate / rate.max(), (counts - rate) / rate.max(), t < 2 * DAY)


def latency(rng: Generator, t: F64) -> Shape:
    """A mean or a quantile of few requests at night."""
    noise = rng.normal(size=len(t)) * np.minimum(spread(rng, 1, 4) / np.sqrt(_requests(rng, t, 5, 100)), 0.8)
    signal = 1 + rng.choice([0, 0.4]) * _cycle(rng, t)
    return Shape(signal, signal * np.expm1(noise), t < 2 * DAY)


def sparse(rng: Generator, t: F64) -> Shape:
    rate = spread(rng, 0.0002, 2) * (1 - rng.choice([0, 0.8]) * _cycle(rng, t))
    counts = rng.poisson(rate) * (rng.geometric(0.6, len(t)) if rng.random() < 0.4 else 1)
    return Shape(np.zeros(len(t)), counts.astype(float), np.cumsum(counts > 0) < 4, counted=True)


def sawtooth(rng: Generator, t: F64) -> Shape:
    period = rng.choice(
        [max(8 * t[1], spread(rng, 400, 18 * HOUR)), max(8 * t[1], spread(rng, 400, 3 * HOUR)), DAY]
    )
    lengths = period * rng.normal(
        1, rng.choice([0, 0.03, 0.15]) * (period != DAY), int(2 * t[-1] / period) + 3
    )
    ends = np.cumsum(lengths) - period * rng.random()
    number = np.searchsorted(ends, t, side="right")
    teeth = 1 - (ends[number] - t) / lengths[number]
    signal = np.full(len(t), rng.uniform(0.5, 4))
    grain = rng.choice([0, spread(rng, 0.002, 0.03)]) * rng.normal(size=len(t))
    if period == DAY:
        return Shape(signal + teeth - 0.5, grain, t < DAY + HOUR)
    return Shape(signal, teeth - 0.5 + grain, t < 2 * period + HOUR)


def growth(rng: Generator, t: F64) -> Shape:
    slope = spread(rng, 0.004, 0.2)
    signal = 1 + slope * t / DAY if rng.random() < 0.7 else np.exp(min(slope, 0.06) * t / DAY)
    signal = signal[:: rng.choice([1, 1, -1])] * (1 + rng.choice([0, 0, 0.4]) * _cycle(rng, t))
    return Shape(signal, _noise(rng, signal, spread(rng, 0.0005, 0.03)) * (rng.random() < 0.85))


def ratio(rng: Generator, t: F64) -> Shape:
    """Errors over requests, with few requests or none at night."""
    asleep = rng.uniform(0.05, 0.4)
    busy = _cycle(rng, t) > asleep if rng.random() < 0.5 else np.maximum(0, _cycle(rng, t) - asleep)
    requests, share = rng.poisson(spread(rng, 50, 5000) * busy), spread(rng, 0.002, 0.05)
    if rng.random() < 0.6:
        requests = rng.poisson(_requests(rng, t, 3, 40))
    requests[0] += 1
    with np.errstate(invalid="ignore"):
        errors = rng.binomial(requests, share) / requests
    return Shape(np.full(len(t), share), errors - share, t < 2 * DAY)


def constant(rng: Generator, t: F64) -> Shape:
    return Shape(np.full(len(t), rng.choice([0.0, 1.0])), np.zeros(len(t)))


def stepped(rng: Generator, t: F64) -> Shape:
    """A small whole number that follows load, such as a count of replicas."""
    load = rng.uniform(2, 8) + rng.uniform(1, 15) * _cycle(rng, t)
    return Shape(load, np.round(load + 0.4 * _wander(rng, len(t), spread(rng, 5, 100))) - load, t < 2 * DAY)


def level(rng: Generator, t: F64) -> Shape:
    signal = np.ones(len(t))
    return Shape(signal, _noise(rng, signal, spread(rng, 0.001, 0.15)), often=True)


def shelved(rng: Generator, t: F64) -> Shape:
    """Disk space and the like: flat, with a small step now and then."""
    steps = (rng.random(len(t)) < spread(rng, 0.003, 0.1)) * rng.normal(0, spread(rng, 0.001, 0.02), len(t))
    return Shape(1 + np.cumsum(steps) - steps, steps, np.cumsum(steps != 0) < 6)


def spiky(rng: Generator, t: F64) -> Shape:
    """Latency and the like: harmless spikes many times a day."""
    shape = daily(rng, t) if rng.random() < 0.6 else level(rng, t)
    starts = rng.random(len(t)) < min(0.1, spread(rng, 8, 100) * t[1] / DAY)
    heights = (
        starts * rng.lognormal(0, rng.uniform(0.2, 0.6), len(t)) * shape.noise.std() * spread(rng, 3, 30)
    )
    shape.noise += rng.choice([1, 1, 1, -0.3]) * np.convolve(heights, np.ones(rng.integers(1, 5)))[: len(t)]
    shape.unsure, shape.often = np.cumsum(starts) < 6, False
    return shape


_SHARES: dict[Callable[[Generator, F64], Shape], int] = {
    **{daily: 3, weekly: 2, deep_daily: 3, on_off: 2, job: 3, habit: 3, spiky: 2},
    **{
        sparse: 3,
        ratio: 3,
        latency: 2,
        sawtooth: 2,
        growth: 2,
        level: 2,
        constant: 1,
        stepped: 1,
        shelved: 1,
    },
}
SHAPES = tuple(shape for shape, share in _SHARES.items() for _ in range(share))
