"""Kinds of long change, whose start may be a fault and whose aftermath is not.

The expected value takes in a departure that lasts, so it is wrong for a while after one. These scenarios
teach the model not to flag for that. Each multiplies a scene whose faults are already planted.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from sidecar._domain.settings import DAY, HOUR
from sidecar._domain.track import Span
from sidecar._kernels.compiled import F64
from sidecar._learning.metrics import UNKNOWN
from training.scene import Scene, spread, trailing_mean

Change = Callable[[Generator, Scene, int], None]  # the last argument is the point at which it starts

_ADAPTED = 14 * HOUR  # by then the expected value has taken in a change, under the default `adapt_after`


def _apply(scene: Scene, at: int, factor: F64, unknown: float = _ADAPTED) -> None:
    scene.values *= trailing_mean(factor, scene.window)
    scene.labels[:, at : at + scene.points(unknown)] = UNKNOWN


def _since(scene: Scene, at: int) -> F64:
    return scene.seconds - at * scene.step


def new_level(rng: Generator, scene: Scene, at: int) -> None:
    """A launch, a migration or an optimisation, which stays."""
    factor = spread(rng, 1.3, 12) ** rng.choice([-1, 1])
    _apply(scene, at, np.where(_since(scene, at) >= 0, factor, 1))


def away_and_back(rng: Generator, scene: Scene, at: int) -> None:
    """A long outage or a quiet week. Coming back is no fault."""
    since, seconds = _since(scene, at), spread(rng, 10 * HOUR, 9 * DAY)
    factor = rng.uniform(0.03, 0.65) if rng.random() < 0.8 else spread(rng, 1.5, 4)
    _apply(scene, at, np.where((since >= 0) & (since < seconds), factor, 1), min(seconds, _ADAPTED))
    back = at + scene.points(seconds)
    scene.labels[:, back - 1 : back + scene.window] = UNKNOWN


def surge_that_fades(rng: Generator, scene: Scene, at: int) -> None:
    """Demand is several times the usual for hours, then fades over days. Later nights are no outage."""
    since, held = _since(scene, at), spread(rng, 6 * HOUR, 2 * DAY)
    fading = np.exp(-np.maximum(since - held, 0) / spread(rng, 5 * HOUR, 1.5 * DAY))
    _apply(scene, at, 1 + spread(rng, 1, 9) * np.clip(since / HOUR, 0, 1) * fading, held + _ADAPTED)


def holiday(rng: Generator, scene: Scene, at: int) -> None:
    """A day or two that the KPI's calendar names, and that may be quiet."""
    since, seconds = _since(scene, at), DAY * int(rng.integers(1, 3))
    first = scene.start + at * scene.step
    scene.holidays = ((first, first + seconds - 1),)
    _apply(scene, at, np.where((since >= 0) & (since < seconds), rng.uniform(0.35, 1), 1), 0)


def maintenance(rng: Generator, scene: Scene, at: int) -> None:
    """A declared window, in which anything may happen. Its end is no fault."""
    since, seconds = _since(scene, at), spread(rng, 900, 5 * HOUR)
    first, covered = scene.start + at * scene.step, int(seconds) + scene.window * scene.step
    scene.spans.append(Span("maintenance", first, first + covered))
    _apply(
        scene, at, np.where((since >= 0) & (since < seconds), rng.uniform(0, 0.7), 1), covered + scene.step
    )


CHANGES: dict[Change, float] = {
    new_level: 2,
    away_and_back: 3,
    surge_that_fades: 3,
    holiday: 2,
    maintenance: 1,
}
