"""The recipe: which backgrounds are used, as which queries would show them, and with which scenarios."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from sidecar._domain.settings import DAY, HOUR
from sidecar._learning.metrics import ANOMALY, NORMAL, UNKNOWN
from training.changes import CHANGES
from training.datasets import Background
from training.drills import Drill
from training.habits import HABITS
from training.planting import doubt_own_events, plant
from training.scene import ROLES, Scene, pick, spread, trailing_mean, widened
from training.shapes import SHAPES, Shape

_MONDAY = 18_995 * DAY
_STEPS = {15: 0.4, 60: 5, 120: 1, 300: 5, 900: 0.7, 3600: 1.5}
_YOUNG_STEPS = {5: 1, 15: 1, 60: 4, 300: 2}
_WINDOWS = {1: 5, 2: 1, 3: 1, 5: 3}  # points in a `rate()` window, at steps of a minute or less
_HABIT_SHARE = 0.3  # of the scenes
_LEAST_DAYS = 4
_LEAST_DISTINCT_VALUES = 8


def real_scenes(backgrounds: Sequence[Background]) -> Iterator[Scene]:
    """Each labelled series as it is, and copies of every series with scenarios planted in them."""
    for background in backgrounds:
        track, source = background.track, background.source
        rng = np.random.default_rng(zlib.crc32(f"{source.folder}/{track.key}".encode()))
        values = track.values.astype(np.float64)
        if len(np.unique(values[np.isfinite(values)])) < _LEAST_DISTINCT_VALUES and not source.labelled:
            continue
        labels = (
            background.labels if source.labelled else np.where(background.labels == ANOMALY, UNKNOWN, NORMAL)
        )
        whole = Scene(
            track.key, track.start, track.step, values, _for_each_role(labels), source.folder, source.labelled
        )
        if source.labelled:
            yield replace(whole, recorded=True)
        for step, copies in source.copies.items():
            for _ in range(int(copies + rng.random()) if step >= track.step else 0):
                for scene in _pieces(rng, _as_queried(rng, whole, step)):
                    if not source.labelled:
                        doubt_own_events(scene)
                    _add_scenarios(rng, scene, smooth=source.labelled)
                    yield scene


def generated_scene(seed: int, young: bool = False) -> Scene:
    """A young series is at most ten days old, as on a new server."""
    rng = np.random.default_rng([seed, young])
    step = pick(rng, _YOUNG_STEPS if young else _STEPS)
    seconds = min(4000 * step * rng.choice([1, 3]), 10 * DAY) if young else min(34_000 * step, 36 * DAY)
    make = pick(rng, SHAPES)
    shape = make(rng, np.arange(0.0, seconds, step))
    scene = _as_queried(rng, _scene_of(rng, shape, step, make.__name__), step)
    _add_scenarios(rng, scene, shape.smooth)
    if rng.random() < 0.12:
        scene.values[rng.random(len(scene.values)) < rng.choice([0.01, 0.3, 0.7, 0.9])] = np.nan
    for begin in rng.integers(len(scene.values), size=rng.choice([0, 0, 4])):
        scene.values[begin : begin + scene.points(spread(rng, 600, 12 * HOUR))] = np.nan
    if rng.random() < 0.1 and not scene.holidays:  # as free space mirrors used space
        size = np.abs(np.nan_to_num(scene.values)).max()
        scene.values = scene.values * rng.choice([-1, 1]) + rng.uniform(-3, 3) * size
    return scene


def drill_scene(drill: Drill, seed: int) -> Scene:
    rng = np.random.default_rng([seed, zlib.crc32(drill.plant.__name__.encode())])
    step, make = pick(rng, drill.steps), pick(rng, drill.shapes)
    shape = make(rng, np.arange(0.0, spread(rng, *drill.days) * DAY, step))
    scene = _as_queried(rng, _scene_of(rng, shape, step, make.__name__), step)
    scene.weight = drill.weight
    drill.plant(rng, scene)
    return scene


def _scene_of(rng: Generator, shape: Shape, step: int, name: str) -> Scene:
    """It starts at any time of the shape's first day."""
    values = shape.signal + shape.noise
    labels = _for_each_role(np.where(np.broadcast_to(shape.unsure, len(values)), UNKNOWN, NORMAL))
    first = int(rng.uniform(0, min(DAY / step, len(values) / 4)))
    weekday = rng.integers(7) if shape.weekday is None else shape.weekday
    return Scene(
        "", int(_MONDAY + weekday * DAY + first * step), step, values[first:], labels[:, first:], name
    )


def _add_scenarios(rng: Generator, scene: Scene, smooth: bool) -> None:
    """Long changes are made only in a `smooth` series, where nothing else could explain their aftermath."""
    seconds = len(scene.values) * scene.step
    scene.has_habit = seconds > _LEAST_DAYS * DAY and rng.random() < (
        0.1 if scene.labelled else _HABIT_SHARE * (1 + smooth / 2)
    )
    if scene.has_habit:
        pick(rng, HABITS)(rng, scene)
    plant(rng, scene)
    if (
        smooth
        and not scene.has_habit
        and seconds > 12 * DAY
        and rng.random() < (0.15 if scene.labelled else 0.6)
    ):
        pick(rng, CHANGES)(rng, scene, scene.points(rng.uniform(8 * DAY, seconds - 3 * DAY)))


def _for_each_role(labels: np.ndarray) -> np.ndarray:
    return np.tile(labels.astype(np.int8), (len(ROLES), 1))


def _as_queried(rng: Generator, scene: Scene, step: int) -> Scene:
    """A copy at `step`, averaged over that step or over a `rate()` window."""
    every = step // scene.step
    width = pick(rng, _WINDOWS) if step <= 60 else every
    if step < 60 and rng.random() < 0.6:  # the window is in minutes, whatever the step
        width *= 60 // step
    labels = scene.labels.copy()
    for own in labels:
        for label in (UNKNOWN, ANOMALY):
            own[widened(scene.labels[0] == label, width - 1)] = label
    first = -scene.start % step // scene.step if every > 1 else 0
    return replace(
        scene,
        start=scene.start + first * scene.step,
        step=scene.step * every,
        values=trailing_mean(scene.values, width)[first::every].copy(),
        labels=labels[:, first::every].copy(),
        window=max(1, width // every),
        spans=[],
    )


def _pieces(rng: Generator, scene: Scene) -> Iterator[Scene]:
    """A few weeks at a time, so that many of the series that the model sees are young."""
    pieces = max(1, round(len(scene.values) * scene.step / (rng.uniform(25, 50) * DAY)))
    for points in np.array_split(np.arange(len(scene.values)), pieces):
        if np.isfinite(scene.values[points]).sum() > 100:
            start = scene.start + int(points[0]) * scene.step
            yield replace(
                scene, start=start, values=scene.values[points], labels=scene.labels[:, points], spans=[]
            )
