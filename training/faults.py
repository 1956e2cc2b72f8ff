"""Kinds of fault. Each takes the place where it is planted, and gives what it adds to the values there.

To cure a kind of miss, write a function here and give it a share in `FAULTS`. Sizes may range from
faint to gross: `planting` labels only the points at which a person could see the fault.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from sidecar._domain.settings import HOUR
from sidecar._kernels.compiled import F64
from training.scene import spread

LONGEST = 9 * HOUR  # a longer departure starts to become the new normal: see `changes`


@dataclass(frozen=True)
class Site:
    """The series from the fault's first point on, for `LONGEST` at most."""

    step: int
    values: F64  # 0 in a gap
    usual: F64  # the values at the same times on earlier days
    other_day: F64  # the values three days earlier: a working day's, if this is a weekend
    noise: float  # how far it strays from those on a bad day
    noise_now: float  # the same around this time of day
    jitter: float  # how far one point is from the last, once in a hundred times
    low: float  # the bottom and the top of a chart of its last two weeks
    high: float
    habit: tuple[float, int] | None

    def lasting(self, rng: Generator, shortest: float = 300, longest: float = LONGEST) -> F64:
        """The values for a random length of time."""
        return self.values[: max(2, round(spread(rng, shortest, longest) / self.step))]

    def floored(self, change: F64) -> F64:
        """A series that is never negative stays so."""
        return np.maximum(change, -self.values[: len(change)]) if self.low >= 0 else change


Fault = Callable[[Generator, Site], F64]


def _eased(rng: Generator, site: Site, change: F64) -> F64:
    """Half of all faults build up over minutes, and some fade as slowly."""
    seconds = site.step * np.arange(1, len(change) + 1)
    onset = spread(rng, 60, 2400) if rng.random() < 0.5 else site.step * rng.uniform(0.1, 1.5)
    fade = spread(rng, 60, 1800) if rng.random() < 0.25 else 1
    return np.asarray(change * np.minimum(1, np.minimum(seconds / onset, seconds[::-1] / fade)))


def _side(rng: Generator) -> int:
    return 1 if rng.random() < 0.62 else -1


def outage(rng: Generator, site: Site) -> F64:
    """The value falls to nothing."""
    return _eased(rng, site, -site.lasting(rng))


def partial_loss(rng: Generator, site: Site) -> F64:
    """One zone or one customer is gone."""
    return _eased(rng, site, -site.lasting(rng) * rng.uniform(0.12, 0.97))


def brief_loss(rng: Generator, site: Site) -> F64:
    """A restart or a failover, of a few points."""
    return -site.values[: rng.choice([1, 1, 2, 3, 4, 6])] * rng.choice([1, rng.uniform(0.15, 1)])


def multiple(rng: Generator, site: Site) -> F64:
    """A retry storm or a slow dependency. The noise grows with the level."""
    return _eased(rng, site, site.lasting(rng) * spread(rng, 0.2, rng.choice([3, 12, 200])))


def overload(rng: Generator, site: Site) -> F64:
    """Several times the usual value, at once, for a quarter of an hour or more."""
    return site.lasting(rng, 900, 5 * HOUR) * spread(rng, 2.5, 8)


def shift(rng: Generator, site: Site) -> F64:
    """The level moves by some multiple of the noise, and the noise stays as it was."""
    size = _side(rng) * site.noise * spread(rng, 0.7, rng.choice([4, 10, 60]))
    return site.floored(_eased(rng, site, np.full(len(site.lasting(rng)), size)))


def sudden_step(rng: Generator, site: Site) -> F64:
    """The level jumps by many times the jitter, although it may stay within the daily range."""
    size = _side(rng) * site.jitter * spread(rng, 2.5, 25)
    return site.floored(np.full(len(site.lasting(rng, 600, 3 * HOUR)), size))


def short_burst(rng: Generator, site: Site) -> F64:
    """Some minutes of slow requests or of errors, which stand well out on the chart."""
    count = len(site.values[: rng.integers(1, 15)])
    size = max((site.high - site.low) * spread(rng, 0.45, 2), 4 * site.jitter)
    return size * rng.lognormal(0, 0.15, count)


def hidden_by_other_hours(rng: Generator, site: Site) -> F64:
    """It is gross for this time of day, but within the noise of a night of few requests, or of the peak."""
    size = spread(rng, 3 * site.noise_now, max(4 * site.noise_now, site.noise))
    side = -1 if size < site.usual[0] and rng.random() < 0.6 else 1
    return site.floored(_eased(rng, site, np.full(len(site.lasting(rng, 300, 2 * HOUR)), side * size)))


def like_another_day(rng: Generator, site: Site) -> F64:
    """A weekend jumps to a working day's level. Most of the last days had such values at this time."""
    count = len(site.lasting(rng, 600, 3 * HOUR))
    return (site.other_day - site.usual)[:count] * rng.uniform(0.6, 1.3)


def extra_load(rng: Generator, site: Site) -> F64:
    """A runaway process or a flood, as high as a part of the chart or as several charts."""
    count = len(site.lasting(rng, 600))
    jitter = rng.lognormal(0, rng.choice([0, 0.05, 0.25]), count)
    return _eased(rng, site, (site.high - site.low or site.noise) * spread(rng, 0.15, 6) * jitter)


def spike(rng: Generator, site: Site) -> F64:
    """A few points, far out."""
    heights = np.sort(rng.uniform(0.3, 1, rng.integers(1, 6)))[::-1][: len(site.values)]
    return site.floored(_side(rng) * site.noise * spread(rng, 1.5, 40) * heights)


def saturation(rng: Generator, site: Site) -> F64:
    """The value sits at a limit that brief peaks may have touched before: a full pool, a timeout."""
    values = site.lasting(rng, 900)
    limit = site.high * rng.choice([1, spread(rng, 1, 3), spread(rng, 1, 200)])
    return _eased(rng, site, limit * (1 - rng.choice([0, 0.02]) * rng.random(len(values))) - values)


def slide(rng: Generator, site: Site) -> F64:
    """It gets a little worse every minute, for hours."""
    values = site.lasting(rng, HOUR)
    end = rng.choice([-rng.uniform(0.3, 1), spread(rng, 0.4, 6)])
    size = end * values if rng.random() < 0.5 else _side(rng) * site.noise * spread(rng, 2, 20)
    return site.floored(size * np.linspace(0, 1, len(values)))


def moderate_departure(rng: Generator, site: Site) -> F64:
    """It is never far outside the noise, but it stays on one side for hours."""
    values = site.lasting(rng, 2 * HOUR)
    share = site.noise * rng.uniform(0.6, 2.5) / max(np.abs(values).mean(), site.noise)
    return site.floored(_eased(rng, site, rng.choice([-1, 1]) * share * values))


def missing_rise(rng: Generator, site: Site) -> F64:
    """The morning's traffic or the nightly job does not come. It is planted before a usual rise."""
    values = site.lasting(rng, HOUR, 6 * HOUR)
    usual = site.usual[: len(values)]
    if usual[0] > 0:
        return values * (usual[0] / np.maximum(usual, usual[0]) - 1)
    return site.floored(np.minimum(usual[0] - usual, 0))


def flapping(rng: Generator, site: Site) -> F64:
    """A crash loop: the fault comes and goes every few points."""
    values = site.lasting(rng, 900, 3 * HOUR)
    failing = np.repeat(rng.random(len(values)) < 0.6, rng.integers(1, 6))[: len(values)]
    return failing * (
        -values * rng.uniform(0.5, 1) if rng.random() < 0.5 else site.noise * spread(rng, 2, 20)
    )


def error_burst(rng: Generator, site: Site) -> F64:
    """Counted events, many more than usual, with the noise of a count."""
    unit = site.noise / rng.choice([1, 2, 5])
    return unit * rng.poisson(site.noise / unit * spread(rng, 1, 30), len(site.lasting(rng, 300, 3 * HOUR)))


def worse_than_its_habit(rng: Generator, site: Site) -> F64:
    """Like the series' harmless bursts, but much larger or much longer."""
    size, length = site.habit or (site.noise, 3)
    if rng.random() < 0.5:
        larger, longer = spread(rng, 2, 6), spread(rng, 0.7, 4)
    else:
        larger, longer = spread(rng, 0.8, 1.3), spread(rng, 4, 12)
    return site.floored(np.full(len(site.values[: max(1, round(longer * length))]), larger * size))


FAULTS: dict[Fault, float] = {
    outage: 2,
    partial_loss: 3,
    brief_loss: 1.5,
    multiple: 3,
    shift: 3,
    sudden_step: 1,
    extra_load: 3,
    spike: 1.5,
    saturation: 1.2,
    slide: 1.5,
    moderate_departure: 1.5,
    missing_rise: 1.5,
    flapping: 0.5,
    error_burst: 0.7,
}
