"""Faults that show only on one kind of series or at one age, and that chance would seldom plant there.

Each drill gets generated scenes of its own. To add one, write a function here and list it in `DRILLS`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from sidecar._domain.settings import DAY, HOUR, WEEK
from sidecar._kernels.compiled import F64
from sidecar._learning.metrics import ANOMALY, UNKNOWN
from training import faults, habits, shapes
from training.planting import before_a_rise, plant, plant_one
from training.scene import RESOURCE, SERVICE, Scene, pick, spread
from training.visibility import Yardstick

_SATURDAY = 2 * DAY  # Unix time began on a Thursday
_REGULAR = {shapes.daily: 4, shapes.level: 2, shapes.wandering: 2, shapes.office: 1, shapes.deep_daily: 1}
_WEEKLY = {shapes.weekly: 3, shapes.weekdays_only: 2, shapes.office: 1}
_UNEVEN = {shapes.deep_daily: 3, shapes.ratio: 2, shapes.latency: 1}


@dataclass(frozen=True)
class Drill:
    plant: Callable[[Generator, Scene], None]
    share: float  # scenes, for each generated scene of the ordinary kind
    weight: float  # a factor for all their rows
    days: tuple[float, float]  # the shortest and the longest scene
    shapes: dict[Callable[[Generator, F64], shapes.Shape], int]
    steps: dict[int, int]  # in seconds; each shape and each step has a share


def _seed(rng: Generator) -> int:
    return int(rng.integers(2**32))


def leak(rng: Generator, scene: Scene) -> None:
    """A steady series starts to climb by some percent a day, and goes on. The expected value follows it."""
    at, day = len(scene.values) - scene.points(rng.uniform(2, 3) * DAY), scene.points(DAY)
    noise = np.nanquantile(np.abs(scene.values[day:at] - scene.values[: at - day]), 0.99)
    days = np.maximum(scene.seconds - at * scene.step, 0) / DAY
    excess = days * max(spread(rng, 0.03, 0.6) * np.nanmean(scene.values[:at]), 2.5 * noise)
    scene.values += excess
    scene.labels[:, at:] = UNKNOWN
    first = int(np.argmax(excess > 1.8 * noise))
    # A leak has no onset to be known by, so each stretch of it weighs as one fault.
    for hours in range(1, 31, 6):
        begin = first + scene.points(hours * HOUR)
        where = slice(begin, begin + scene.points(5 * HOUR))
        scene.labels[:, where], scene.planted[where] = ANOMALY, True


def busy_weekend(rng: Generator, scene: Scene) -> None:
    """From the second weekend on, one of its days jumps to a working day's level."""
    yardstick, first = Yardstick(scene), (_SATURDAY - scene.start) % WEEK + WEEK
    for saturday in range(first, (len(scene.values) - 3) * scene.step - 2 * DAY, WEEK):
        for _ in range(6):
            at = scene.points(saturday + rng.uniform(6 * HOUR, rng.choice([18, 18, 48]) * HOUR))
            if plant_one(scene, yardstick, faults.like_another_day, at, _seed(rng)):
                break


def _before_rises(rng: Generator, scene: Scene, kind: faults.Fault) -> None:
    """From the second week on, plants a fault every few days, just before the day's steepest rise."""
    yardstick, at = Yardstick(scene), scene.points(rng.uniform(8, 14) * DAY)
    while at < len(scene.values) - scene.points(DAY):
        plant_one(scene, yardstick, kind, before_a_rise(rng, scene, yardstick, at), _seed(rng))
        at += scene.points(rng.uniform(3, 6) * DAY)


def no_morning(rng: Generator, scene: Scene) -> None:
    """The usual rise fails on a working day, although it looks at first like a weekend."""
    _before_rises(rng, scene, faults.missing_rise)


def slow_loss(rng: Generator, scene: Scene) -> None:
    """The value slides for hours, on a series whose weekends may be as low as the slide's end."""
    _before_rises(rng, scene, faults.slide)


def lost_in_other_hours(rng: Generator, scene: Scene) -> None:
    """A fault at the calmest time of a series that is far noisier, or far busier, at other hours."""
    yardstick, at = Yardstick(scene), scene.points(rng.uniform(5, 9) * DAY)
    while at < len(scene.values) - scene.points(DAY):
        times = at + rng.integers(scene.points(DAY), size=4)
        start = min(times.tolist(), key=lambda time: yardstick.noise(time)[1])
        kind = pick(rng, {faults.hidden_by_other_hours: 1, faults.partial_loss: 1})
        plant_one(scene, yardstick, kind, start, _seed(rng))
        at += scene.points(rng.uniform(2.5, 5) * DAY)


def rare_blips(rng: Generator, scene: Scene) -> None:
    """Faults on a flat series with a harmless blip now and then, which must be told from a bad month."""
    plant(rng, scene)


def step_in_the_first_days(rng: Generator, scene: Scene) -> None:
    """A jump on a series whose daily curve is still new, and so still counts as noise."""
    yardstick, at = Yardstick(scene), int(len(scene.values) * rng.uniform(0.75, 0.95))
    for _ in range(2):  # the first size may be too small to see
        if plant_one(scene, yardstick, faults.sudden_step, at, _seed(rng)):
            break


def relapse(rng: Generator, scene: Scene) -> None:
    """A young series has a fault, and has it again before there is enough history to outweigh the first."""
    yardstick, count = Yardstick(scene), len(scene.values)
    kind = pick(rng, {faults.short_burst: 2, faults.brief_loss: 1, faults.sudden_step: 1})
    seed, at = _seed(rng), int(spread(rng, 30, max(31, 0.7 * count)))
    for _ in range(rng.integers(2, 5)):
        if at < count - 3 and plant_one(scene, yardstick, kind, at, seed, repeated=True):
            at = int(np.flatnonzero(scene.planted)[-1])
        at += 12 + scene.points(spread(rng, 900, max(HOUR, count * scene.step / 3)))


def bad_month(rng: Generator, scene: Scene) -> None:
    """A calm service has short bursts once or twice a day, for weeks. On a resource they would be a habit."""
    yardstick, apart = Yardstick(scene), spread(rng, 10 * HOUR, 2 * DAY)
    kind = pick(rng, {faults.short_burst: 1, faults.brief_loss: 1})
    at = scene.points(rng.uniform(2, 5) * DAY)
    while at < len(scene.values) - 3:
        plant_one(scene, yardstick, kind, at, _seed(rng), repeated=True)
        at += 30 + scene.points(rng.exponential(apart))
    scene.labels[RESOURCE] = UNKNOWN


def bad_week(rng: Generator, scene: Scene) -> None:
    """A resource has four long, gross faults in a week or two. They differ too much to be a habit."""
    yardstick, at = Yardstick(scene), scene.points(rng.uniform(5, 10) * DAY)
    for _ in range(4):
        if at < len(scene.values) - 3:
            plant_one(scene, yardstick, faults.overload, at, _seed(rng), repeated=True)
        at += scene.points(rng.uniform(0.5, 4) * DAY)
    scene.labels[RESOURCE], scene.labels[SERVICE] = scene.labels[SERVICE], UNKNOWN


def odd_job(rng: Generator, scene: Scene) -> None:
    """A calm resource has a job that keeps no daily time. One of its runs is much larger or much longer."""
    habits.bursts(rng, scene)
    scene.has_habit = True
    yardstick = Yardstick(scene)
    for share in (rng.uniform(0.55, 0.7), rng.uniform(0.8, 0.97)):
        plant_one(scene, yardstick, faults.worse_than_its_habit, int(share * len(scene.values)), _seed(rng))
    scene.labels[SERVICE] = UNKNOWN


DRILLS = (
    Drill(leak, 0.1, 1, (11, 22), {shapes.level: 2, shapes.daily: 1}, {60: 1, 300: 2}),
    Drill(busy_weekend, 0.3, 3, (15, 26), {shapes.weekly: 1, shapes.weekly_latency: 1}, {60: 1, 300: 1}),
    Drill(no_morning, 0.2, 2, (16, 28), _WEEKLY, {60: 1, 300: 2}),
    Drill(slow_loss, 0.12, 2, (16, 28), _WEEKLY, {60: 1, 300: 2}),
    Drill(lost_in_other_hours, 0.15, 1.5, (14, 24), _UNEVEN, {60: 2, 120: 1, 300: 1}),
    Drill(rare_blips, 0.1, 3, (14, 28), {shapes.bucketed: 1}, {60: 3, 300: 1}),
    Drill(step_in_the_first_days, 1.8, 3, (0.15, 4), _REGULAR, {15: 2, 60: 5, 300: 1}),
    Drill(relapse, 1, 3, (0.2, 2.5), _REGULAR, {15: 2, 60: 5, 300: 1}),
    Drill(bad_month, 0.2, 1.5, (8, 16), _REGULAR, {60: 6, 300: 1}),
    Drill(bad_week, 0.12, 1, (16, 22), _REGULAR, {60: 1, 120: 1, 300: 2}),
    Drill(odd_job, 0.25, 2, (14, 30), _REGULAR, {60: 1, 120: 1, 300: 2}),
)
