"""Plants faults in a scene, and labels the points at which a person could see them."""

import numpy as np
from numpy.random import Generator

from sidecar._domain.settings import DAY, HOUR
from sidecar._kernels.compiled import F64
from sidecar._learning.metrics import ANOMALY, NORMAL, UNKNOWN
from training import faults
from training.faults import FAULTS, LONGEST, Fault, Site
from training.scene import RESOURCE, SERVICE, Scene, pick, spread, trailing_mean
from training.visibility import DAYS, Yardstick

# A planted point is a fault from so many times the series' third worst day. Fainter ones teach nothing.
_VISIBLE = {SERVICE: 1.9, RESOURCE: 1.5}
_COARSE, _COARSE_FACTOR = 1800, 1.4  # a day of so few points has a lower extreme, so passing it means less
_VISIBLE_IF_BRIEF = 4.0  # on a resource, whose spikes hurt nobody
_VISIBLE_IF_REPEATED = 2.5
_LEAST_RESOURCE_SHARE = 0.02  # of the usual value
_FADED = 0.6  # of its size when it became visible: below this, a fault is no longer labelled
# A real series' own event is not called normal from so many times its second worst day.
_STRIKING = {SERVICE: 1.8, RESOURCE: 2.0}
_TRIES = 6


def doubt_own_events(scene: Scene) -> None:
    """Nobody marked this series, so its most striking events may well have been faults."""
    yardstick = Yardstick(scene)
    for role, times in _STRIKING.items():
        scene.labels[role, yardstick.striking(times, lasting=role == RESOURCE)] = UNKNOWN


def plant(rng: Generator, scene: Scene) -> None:
    """Faults of every kind, some days apart. Now and then one comes back, as in a bad week."""
    yardstick, count = Yardstick(scene), len(scene.values)
    apart = max(spread(rng, 1.5 * DAY, 7 * DAY), 60 * scene.step)
    at = min(scene.points(spread(rng, 3 * HOUR, 12 * DAY)) + 20, int(rng.uniform(0.3, 0.9) * count) + 20)
    at = at if count * scene.step > 3 * DAY else int(spread(rng, 65, max(66, 0.9 * count)))
    while at < count - 3:
        for _ in range(_TRIES):
            kind = _choose(rng, scene, yardstick, at)
            start = before_a_rise(rng, scene, yardstick, at) if kind is faults.missing_rise else at
            seed = int(rng.integers(2**32))
            if plant_one(scene, yardstick, kind, start, seed):
                again = kind is not faults.spike and rng.random() < 0.1
                at = _repeat(rng, scene, yardstick, kind, start, seed) if again else start
                break
        at += scene.points(LONGEST + apart * rng.uniform(0.2, 1.6))


def _choose(rng: Generator, scene: Scene, yardstick: Yardstick, at: int) -> Fault:
    """Three kinds make sense only in some places, and are often chosen there."""
    noise, noise_now = yardstick.noise(at)
    if scene.habit and rng.random() < 0.35:
        return faults.worse_than_its_habit
    if 0 < noise_now < 0.3 * noise and rng.random() < 0.5:
        return faults.hidden_by_other_hours
    if abs(_other_day(scene, yardstick, at)[0] - yardstick.usual[at]) > 2 * noise_now and rng.random() < 0.5:
        return faults.like_another_day
    return pick(rng, FAULTS)


def _other_day(scene: Scene, yardstick: Yardstick, at: int) -> F64:
    back = scene.points(3 * DAY)
    return yardstick.usual[at - back if at >= back else at :]


def _repeat(rng: Generator, scene: Scene, yardstick: Yardstick, kind: Fault, at: int, seed: int) -> int:
    """The same fault, several times more. Users feel it each time. Gives the start of the last."""
    apart = spread(rng, 8 * HOUR, 1.5 * DAY)
    for _ in range(rng.choice([1, 2, 4, 7, 14])):
        at += scene.points(apart * rng.uniform(0.6, 1.4))
        if at < len(scene.values) - 3:
            plant_one(scene, yardstick, kind, at, seed, repeated=True)
    return at


def before_a_rise(rng: Generator, scene: Scene, yardstick: Yardstick, at: int) -> int:
    usual, ahead = yardstick.usual[at : at + scene.points(DAY)], scene.points(spread(rng, 600, 2 * HOUR))
    if len(usual) <= ahead:
        return at
    rise = (usual[ahead:] - usual[:-ahead]) / (np.abs(usual[:-ahead]) + 0.1 * np.abs(usual).max() + 1e-30)
    return at + int(np.argmax(rise))


def plant_one(
    scene: Scene, yardstick: Yardstick, kind: Fault, at: int, seed: int, repeated: bool = False
) -> bool:
    """Whether it was planted: a fault that nobody could see is not."""
    ahead, past = (
        slice(at, at + scene.points(LONGEST)),
        yardstick.clean[max(0, at - scene.points(DAYS * DAY)) : at],
    )
    if not np.isfinite(past).any() or len(scene.values[ahead]) < 2:
        return False
    low, high = np.nanquantile(past[:: 1 + len(past) // 4000], [0.001, 0.999])
    noise, noise_now = yardstick.noise(at)
    noise = noise or (high - low) or 0.01 * abs(high) or 1.0
    values = np.nan_to_num(scene.values[ahead])
    site = Site(
        scene.step,
        values,
        yardstick.usual[ahead],
        _other_day(scene, yardstick, at)[: len(values)],
        noise,
        min(noise_now or noise, noise),
        float(np.quantile(np.nan_to_num(np.abs(np.diff(past[-2000:], prepend=np.nan))), 0.99)) or noise,
        low,
        high,
        scene.habit,
    )
    change = np.r_[
        np.zeros(scene.window), kind(np.random.default_rng(seed), site), np.zeros(scene.window - 1)
    ]
    change = trailing_mean(change, scene.window)[scene.window :][: len(values)]
    where = slice(at, at + len(change))
    if (
        not change.any()
        or not np.isfinite(change).all()
        or (scene.labels[:, max(0, at - 10) : where.stop] == ANOMALY).any()
    ):
        return False

    with np.errstate(all="ignore"):
        for_service = yardstick.strength(at, change, counting_planted=False)[0]
        brief, lasting = yardstick.strength(at, change, counting_planted=True)
    large = np.abs(change) > _LEAST_RESOURCE_SHARE * np.abs(yardstick.usual[where])
    coarse = _COARSE_FACTOR if scene.step >= _COARSE else 1
    visible = {
        SERVICE: for_service > (_VISIBLE_IF_REPEATED if repeated else _VISIBLE[SERVICE]) * coarse,
        RESOURCE: ((lasting > _VISIBLE[RESOURCE]) | (brief > _VISIBLE_IF_BRIEF)) & large,
    }
    if not any(each.any() for each in visible.values()):
        return False
    has_usual = at >= scene.points(DAY)
    departure = change + has_usual * (scene.values[where] - yardstick.usual[where])
    for role, seen in visible.items():
        known = (scene.labels[role, max(0, at - 10) : where.stop] == NORMAL).mean() > 0.5
        labels = np.where(_from_first(seen, change, departure) & known, ANOMALY, UNKNOWN)
        scene.labels[role, where] = labels
        scene.labels[role, where.stop : where.stop + 1] = UNKNOWN
    scene.values[where] += change
    scene.planted[where] = True
    yardstick.note(at, change)
    return True


def _from_first(visible: F64, change: F64, departure: F64) -> F64:
    """Once a fault has been seen, it stays one for as long as the point itself is still far out."""
    first, sign = int(np.argmax(visible)), np.sign(change.sum())
    size = np.median(np.abs(change[max(0, first - 2) : first + 1]))
    far = np.minimum(sign * change, sign * departure) > _FADED * max(size, abs(change[first]))
    return np.asarray(np.maximum.accumulate(visible) & far)
