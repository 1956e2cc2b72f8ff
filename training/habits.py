"""Kinds of harmless habit. Each adds something that a series does again and again to a scene.

To cure a kind of false alert, write a function here and give it a share in `HABITS`. What keeps a daily
or weekly time is normal for both roles. What comes at odd times is normal only for a resource, and only
from its fourth time: nobody could tell the first three from faults.
"""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.random import Generator

from sidecar._domain.settings import DAY, HOUR, WEEK
from sidecar._kernels.compiled import F64
from sidecar._learning.metrics import UNKNOWN
from training.scene import SERVICE, Scene, spread, trailing_mean, widened

Habit = Callable[[Generator, Scene], None]

_FIRST_TIMES = 3
_AFTERMATH = 8  # points after a burst, which count as a part of it


def _height(rng: Generator, scene: Scene) -> float:
    """Of a habit that stands out from the series' own noise."""
    low, middle, high = np.nanquantile(scene.values, [0.005, 0.5, 0.995])
    return float(max(high - low, 0.02 * abs(middle)) or 1) * spread(rng, 0.6, rng.choice([5, 40]))


def _odd_times(rng: Generator, scene: Scene) -> F64:
    """The seconds at which something happens that keeps no daily or weekly time."""
    end = len(scene.values) * scene.step
    kind, days = rng.integers(5), np.arange(0, end, DAY)
    if kind == 0:  # by chance
        times = np.cumsum(rng.exponential(spread(rng, 4 * HOUR, 2 * DAY), 600) + HOUR)
    elif kind == 1:  # when people are at work
        days = np.repeat(days[(days // DAY + rng.integers(7)) % 7 < 5], rng.integers(1, 5))
        days = days[rng.random(len(days)) < 0.7]
        times = np.sort(days + HOUR * (rng.integers(10) + rng.uniform(0, 9, len(days))))
    elif kind == 2:  # daily, but late by chance
        times = days + rng.uniform(0, DAY) + rng.uniform(0, spread(rng, 900, 6 * HOUR), len(days))
    else:  # on a timer
        every = rng.choice(
            [spread(rng, HOUR, 20 * HOUR), DAY + rng.uniform(-HOUR, HOUR), DAY * rng.uniform(1.5, 4.2)]
        )
        times = every * (rng.random() + np.cumsum(rng.normal(1, rng.choice([0, 0, 0.03]), 2400)) - 1)
    return np.asarray(times[(times >= 0) & (times < end)])


def _pulses(rng: Generator, scene: Scene, times: Iterable[float], seconds: float) -> tuple[F64, list[slice]]:
    """Of a height near 1. They vary in height and length, and may fade or be ragged."""
    varies, stretches = rng.uniform(0.02, 0.25), rng.choice([0, 0.1, 0.3, 0.4])
    fade, ragged = rng.choice([1, 1, rng.uniform(0.3, 1)]), rng.choice([0, 0.05, 0.15])
    pulses, runs = np.zeros(len(scene.values)), []
    for time in times:
        first = int(time // scene.step)
        runs.append(slice(first, first + scene.points(seconds * rng.uniform(1 - stretches, 1 + stretches))))
        count = len(pulses[runs[-1]])
        height = rng.uniform(1 - varies, 1 + varies) * rng.lognormal(0, ragged, count)
        pulses[runs[-1]] = height * np.linspace(1, fade, count)
    return trailing_mean(pulses, scene.window), runs


def _withhold(scene: Scene, runs: Iterable[slice], roles: int | slice = slice(None)) -> None:
    for run in runs:
        scene.labels[roles, run.start : run.stop + scene.window + _AFTERMATH] = UNKNOWN


def _at_odd_times(rng: Generator, scene: Scene, size: float | F64) -> None:
    times = _odd_times(rng, scene)
    apart = np.median(np.diff(times)) if len(times) > 1 else DAY
    seconds = spread(rng, scene.step, max(scene.step, min(3 * HOUR, apart / 6)))
    pulses, runs = _pulses(rng, scene, times, seconds)
    scene.habit = float(np.nanmedian(size)), scene.points(seconds) + scene.window - 1
    scene.values += size * pulses
    _withhold(scene, runs[:_FIRST_TIMES])
    _withhold(scene, runs if apart > 3 * HOUR else runs[: 3 * _FIRST_TIMES], SERVICE)


def bursts(rng: Generator, scene: Scene) -> None:
    """Compactions, rollouts and batch jobs."""
    _at_odd_times(rng, scene, _height(rng, scene))


def dips(rng: Generator, scene: Scene) -> None:
    """A cache is flushed, or a worker pauses."""
    _at_odd_times(rng, scene, -rng.uniform(0.2, 0.75) * np.nan_to_num(scene.values))


def scheduled_job(rng: Generator, scene: Scene) -> None:
    """A backup or a report, every day or every week. Its start and its length vary."""
    every, size = rng.choice([DAY, DAY, WEEK]), _height(rng, scene)
    times = np.arange(rng.uniform(0, every), len(scene.values) * scene.step, every)
    seconds = spread(rng, 600, 4 * HOUR)
    late = rng.uniform(0, rng.choice([0, 300, 1500]), len(times))
    pulses, runs = _pulses(rng, scene, times + late, seconds)
    scene.values += size * pulses
    _withhold(scene, runs[: 2 if every == WEEK else _FIRST_TIMES])
    _withhold(
        scene,
        [slice(run.start - scene.points(1500), run.stop + scene.points(seconds / 2)) for run in runs[1:3]],
        SERVICE,
    )


def two_levels(rng: Generator, scene: Scene) -> None:
    """A node is the leader, or is not, for hours at a time."""
    shortest = spread(rng, HOUR / 2, 8 * HOUR)
    turns = np.cumsum(rng.uniform(shortest, shortest * rng.uniform(1.5, 6), 4000))
    turn = np.searchsorted(turns, scene.seconds)
    raised = trailing_mean(turn % 2, scene.window)
    scene.values += raised * (
        _height(rng, scene) if rng.random() < 0.5 else scene.values * spread(rng, 0.3, 4)
    )
    scene.labels[:, turn <= 2 * _FIRST_TIMES] = UNKNOWN
    scene.labels[SERVICE] = UNKNOWN


def growth_that_resets(rng: Generator, scene: Scene) -> None:
    """Memory climbs until each restart, or a disk fills until each clean-up."""
    usual, varies = spread(rng, 4 * HOUR, 3 * DAY), rng.uniform(0, 0.55)
    resets = np.r_[0, np.cumsum(usual * rng.uniform(1 - varies, 1 + varies, 1500))] - usual * rng.random()
    number = np.searchsorted(resets, scene.seconds, "right") - 1
    age = scene.seconds - resets[number]
    warming = rng.choice([0, rng.uniform(0.3, 2)]) * -np.expm1(-age / spread(rng, 600, 3 * HOUR))
    scene.values += _height(rng, scene) * trailing_mean(age / usual + warming, scene.window)
    scene.labels[:, number <= _FIRST_TIMES] = UNKNOWN
    scene.labels[SERVICE] = UNKNOWN


def trifling_steps(rng: Generator, scene: Scene) -> None:
    """A gauge that hardly moves takes a step of under one percent now and then."""
    level = _height(rng, scene) * spread(rng, 100, 3000)
    stepping = rng.random(len(scene.values)) < scene.step / spread(rng, 6 * HOUR, 8 * DAY)
    scene.values += level * (1 + np.cumsum(stepping * rng.normal(0, 0.003, len(stepping))))
    scene.labels[SERVICE, widened(stepping, scene.points(DAY))] = UNKNOWN


HABITS: dict[Habit, float] = {
    bursts: 6,
    dips: 1.5,
    scheduled_job: 3.5,
    two_levels: 1.5,
    growth_that_resets: 1.5,
    trifling_steps: 0.5,
}
