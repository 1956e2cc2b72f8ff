"""Generated series on which nothing is wrong: the shapes that monitoring data takes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from sidecar._domain.settings import DAY, HOUR, WEEK
from sidecar._kernels.compiled import F64, Mask
from training.scene import spread, trailing_mean


@dataclass
class Shape:
    """`signal` is what could be foreseen, `noise` what could not."""

    signal: F64
    noise: F64
    unsure: Mask | bool = False  # a pattern's first showing, which nobody could tell from a fault
    smooth: bool = False  # so regular that a long change of its level is plain to see
    weekday: int | None = None  # of its first day, if that matters; Monday is 0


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


def _drift(rng: Generator, t: F64, share: float) -> F64:
    """A factor near 1 that strays by about `share`, and forgets within hours."""
    return np.asarray(np.exp(share * _wander(rng, len(t), spread(rng, 600, 3 * HOUR) / t[1])))


def _cycle(rng: Generator, t: F64) -> F64:
    """A daily curve from 0 to 1."""
    curve = sum(
        np.sin(2 * np.pi * (k * t / DAY + rng.random())) * rng.random() ** (k - 1) / k for k in range(1, 5)
    )
    return np.asarray((curve - np.min(curve)) / np.ptp(curve))


def _weekends(rng: Generator, t: F64) -> tuple[Mask, int]:
    """And the weekday on which the series starts."""
    weekday = int(rng.integers(7))
    return np.asarray((t // DAY + weekday) % 7 >= 5), weekday


def _office_hours(rng: Generator, t: F64) -> F64:
    """From 0 at night to 1 by day, with a morning ramp of one to four hours."""
    opens, closes = rng.uniform(4, 9), rng.uniform(15, 19)
    hours = [opens, opens + rng.uniform(1, 4), closes, closes + rng.uniform(1, 5)]
    return trailing_mean(
        np.interp(t % DAY / HOUR, hours, [0, 1, rng.uniform(0.7, 1), 0]), 1 + int(900 / t[1])
    )


def daily(rng: Generator, t: F64) -> Shape:
    depth = rng.uniform(0.1, 0.95)
    signal = (1 - depth + depth * _cycle(rng, t)) * (
        1 + rng.uniform(0, 0.06) * _wander(rng, len(t), DAY / t[1])
    )
    return Shape(signal, _noise(rng, signal, spread(rng, 0.004, 0.08)), smooth=True)


def weekly(rng: Generator, t: F64) -> Shape:
    """Weekends are quieter. The first one is no fault, unless it starts with a jump."""
    night, quiet, (weekend, weekday) = spread(rng, 0.03, 1.5), rng.uniform(0.05, 0.9), _weekends(rng, t)
    busy = _cycle(rng, t) if rng.random() < 0.5 else _office_hours(rng, t)
    sudden = rng.random() < 0.25
    factor = trailing_mean(
        np.where(weekend, quiet, 1), 1 if sudden else 1 + int(rng.uniform(3, 8) * HOUR / t[1])
    )
    signal = (night + busy) * factor if rng.random() < 0.5 else night + busy * factor
    unsure = sudden & (t < WEEK + DAY) & (weekend | np.roll(weekend, int(DAY / t[1])))
    return Shape(
        signal, _noise(rng, signal, spread(rng, 0.004, 0.07) * signal.max()), unsure, weekday=weekday
    )


def weekly_latency(rng: Generator, t: F64) -> Shape:
    """It rises with the load of a working day, and hardly at all on a weekend."""
    weekend, weekday = _weekends(rng, t)
    load = _office_hours(rng, t) * np.where(weekend, rng.uniform(0, 0.3), 1)
    signal = 1 + spread(rng, 0.5, 4) * load
    factor = _drift(rng, t, spread(rng, 0.01, 0.08)) * rng.lognormal(0, spread(rng, 0.02, 0.15), len(t))
    return Shape(signal, signal * (factor - 1), weekday=weekday)


def weekdays_only(rng: Generator, t: F64) -> Shape:
    """An internal tool, which is all but idle at night and at weekends."""
    weekend, weekday = _weekends(rng, t)
    signal = 1 + spread(rng, 5, 100) * _office_hours(rng, t) * ~weekend
    factor = _drift(rng, t, spread(rng, 0.01, 0.08)) * rng.lognormal(0, spread(rng, 0.02, 0.12), len(t))
    return Shape(signal, signal * (factor - 1), t < DAY, weekday=weekday)


def office(rng: Generator, t: F64) -> Shape:
    """Requests that come in working hours. The first morning is no fault."""
    rate = spread(rng, 30, 3000) * (1 + spread(rng, 1, 30) * _office_hours(rng, t))
    counts = rng.poisson(rate * _drift(rng, t, spread(rng, 0.01, 0.12)))
    return Shape(rate, counts - rate, smooth=True)


def few_requests(rng: Generator, t: F64) -> Shape:
    """A handful a minute, so that single points are often 0 and a long run of zeros is an outage."""
    rate = spread(rng, 0.7, 25) * (1 + rng.uniform(0, 3) * _cycle(rng, t))
    return Shape(rate, rng.poisson(rate * _drift(rng, t, rng.uniform(0.03, 0.25))) - rate)


def wandering(rng: Generator, t: F64) -> Shape:
    """A daily curve that strays by some percent for an hour at a time."""
    signal = spread(rng, 1.2, 30) ** _cycle(rng, t)
    factor = _drift(rng, t, spread(rng, 0.015, 0.2)) * rng.lognormal(0, spread(rng, 0.005, 0.12), len(t))
    return Shape(signal, signal * (factor - 1), smooth=True)


def capped(rng: Generator, t: F64) -> Shape:
    """Connections or threads in use, whose brief peaks reach the limit."""
    signal = spread(rng, 4, 60) * (1 + rng.uniform(0, 1) * _cycle(rng, t))
    used = rng.poisson(signal * np.exp(rng.uniform(0.2, 0.7) * _wander(rng, len(t), spread(rng, 1, 10))))
    return Shape(signal, np.minimum(used, np.quantile(used, 1 - spread(rng, 0.0005, 0.01))) - signal)


def per_replica(rng: Generator, t: F64) -> Shape:
    """Load that is shared by a number of replicas which follows it in steps."""
    load = rng.uniform(1.5, 5) * spread(rng, 2, 8) ** _cycle(rng, t) * _drift(rng, t, rng.uniform(0.02, 0.1))
    share = load / np.ceil(trailing_mean(load, 1 + int(spread(rng, 300, 1800) / t[1])))
    return Shape(share, share * rng.normal(0, rng.uniform(0.01, 0.06), len(t)))


def bucketed(rng: Generator, t: F64) -> Shape:
    """A histogram's quantile, which rests at a bucket's edge until a few slow requests lift it."""
    requests, tail = (
        spread(rng, 100, 1500) * (1 + rng.uniform(0, 2) * _cycle(rng, t)),
        rng.choice([0.01, 0.05]),
    )
    tipping = np.median(requests) * tail
    rate = max(tipping - rng.uniform(1.2, 2.4) * np.sqrt(tipping), 0.08) * requests / np.median(requests)
    window = int(rng.choice([1, 5])) if t[1] <= 60 else 1
    rate *= _drift(rng, t, rng.uniform(0, 0.3)) * rng.uniform(0.4, 1)
    slow = trailing_mean(rng.poisson(rate / window), window) * window / requests
    lifted = 1 + rng.uniform(1, 4) * (1 - tail / np.maximum(slow, tail))
    values = np.where(slow > tail, lifted, (1 - tail) / (1 - np.minimum(slow, tail)))
    return Shape(np.ones(len(t)), values - 1, np.cumsum(np.diff(slow > tail, prepend=False)) < 8)


def on_off(rng: Generator, t: F64) -> Shape:
    late = rng.choice([0, 0, 0, 120]) * rng.random(int(t[-1] // DAY) + 1)[(t // DAY).astype(int)]
    on = (t - late - HOUR * rng.integers(5, 11)) % DAY < HOUR * rng.integers(4, 14)
    rests, (weekend, weekday) = rng.random() < 0.35, _weekends(rng, t)
    if rests:
        on &= ~weekend
    signal = np.where(on, 1.0, rng.choice([0, rng.uniform(0.02, 0.6)]))
    noise = _noise(rng, signal, spread(rng, 0.002, 0.05)) * (rng.random() < 0.9)
    return Shape(signal, noise, t < (WEEK if rests else 0) + 2 * DAY + HOUR, weekday=weekday)


def job(rng: Generator, t: F64) -> Shape:
    every, step = rng.choice([DAY, DAY, DAY, DAY, DAY, 6 * HOUR, HOUR, WEEK]), t[1]
    length, late = spread(rng, 240, min(3 * HOUR, every / 5)), rng.choice([0, 0, 60, 240])
    idle, varies = rng.choice([0, spread(rng, 0.02, 2)]), rng.choice([0, 0.03, 0.12])
    signal = idle * (1 + rng.choice([0, 0.5]) * _cycle(rng, t))
    for begin in np.arange(rng.uniform(0, every), t[-1], every):
        first = int((begin + late * rng.random()) // step)
        count = max(1, round(length * rng.uniform(1 - varies, 1 + varies) / step))
        signal[first : first + count] += rng.normal(1, varies)
    noise = _noise(rng, signal, spread(rng, 0.002, 0.04)) * (rng.random() < 0.9)
    return Shape(signal, noise, t < every * (2 if every == WEEK else 1) + DAY + HOUR)


def _requests(rng: Generator, t: F64, least: float, most: float) -> F64:
    """Many times more by day than by night."""
    night, cycle = spread(rng, least, most), _cycle(rng, t)
    factor = spread(rng, 8, 800)
    return night * (factor**cycle if rng.random() < 0.6 else 1 + factor * np.maximum(0, cycle - 0.25) ** 2)


def deep_daily(rng: Generator, t: F64) -> Shape:
    rate = _requests(rng, t, 40, 3000) * (1 + rng.uniform(0, 0.03) * _wander(rng, len(t), DAY / t[1]))
    counts = rng.poisson(rate * np.exp(spread(rng, 0.01, 0.09) * _wander(rng, len(t), spread(rng, 0.1, 3))))
    return Shape(rate / rate.max(), (counts - rate) / rate.max(), smooth=True)


def latency(rng: Generator, t: F64) -> Shape:
    """A mean or a quantile of few requests at night."""
    noise = rng.normal(size=len(t)) * np.minimum(spread(rng, 1, 4) / np.sqrt(_requests(rng, t, 5, 100)), 0.8)
    signal = 1 + rng.choice([0, 0.4]) * _cycle(rng, t)
    return Shape(signal, signal * np.expm1(noise))


def sparse(rng: Generator, t: F64) -> Shape:
    rate = spread(rng, 0.0002, 2) * (1 - rng.choice([0, 0.8]) * _cycle(rng, t))
    counts = rng.poisson(rate) * (rng.geometric(0.6, len(t)) if rng.random() < 0.4 else 1)
    return Shape(np.zeros(len(t)), counts.astype(float), np.cumsum(counts > 0) < 4)


def rare_events(rng: Generator, t: F64) -> Shape:
    """A count that is 0 but for one or two now and then, a few times a week or a day."""
    counts = rng.poisson(spread(rng, 0.3, 5) * t[1] / DAY, len(t))
    return Shape(np.zeros(len(t)), counts.astype(float), np.cumsum(counts > 0) < 4)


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
    return Shape(np.full(len(t), share), errors - share, t < DAY)


def constant(rng: Generator, t: F64) -> Shape:
    return Shape(np.full(len(t), rng.choice([0.0, 1.0])), np.zeros(len(t)))


def stepped(rng: Generator, t: F64) -> Shape:
    """A small whole number that follows load, such as a count of replicas."""
    load = rng.uniform(2, 8) + rng.uniform(1, 15) * _cycle(rng, t)
    return Shape(load, np.round(load + 0.4 * _wander(rng, len(t), spread(rng, 5, 100))) - load, t < DAY)


def level(rng: Generator, t: F64) -> Shape:
    signal = np.ones(len(t))
    return Shape(signal, _noise(rng, signal, spread(rng, 0.001, 0.15)), smooth=True)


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
    shape.unsure, shape.smooth = np.cumsum(starts) < 6, False
    return shape


SHAPES: dict[Callable[[Generator, F64], Shape], float] = {
    **{
        daily: 3,
        weekly: 5,
        weekly_latency: 1,
        deep_daily: 3,
        office: 3,
        wandering: 4,
        few_requests: 2,
        level: 3,
    },
    **{on_off: 2, job: 3, spiky: 2, sparse: 2, rare_events: 2.5, ratio: 4, latency: 3, bucketed: 3.5},
    **{sawtooth: 2, growth: 2, constant: 1, stepped: 1, shelved: 1, capped: 1.5, per_replica: 1},
}
