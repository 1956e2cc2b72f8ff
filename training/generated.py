"""Generated series with generated labels: faults that anyone would want to hear of, on every shape.

Faults are far larger than a shape's own noise at their hour. Where the line lies for small ones is
left to the real, labelled series.
"""

import numpy as np
from numpy.random import Generator

from sidecar._compiled import F64
from sidecar._settings import DAY, HOUR
from sidecar._track import Track
from training.copies import Example, trailing_mean
from training.shapes import SHAPES, Shape, spread

_START = 19_000 * DAY
_STEPS = (60, 60, 60, 60, 60, 300, 300, 300, 300, 900, 3600, 3600, 15)


def generate(seed: int, young: bool = False) -> Example:
    """A young series is a day or two old, as on a new server, and has one or two faults."""
    rng = np.random.default_rng(seed)
    step = int(rng.choice(_STEPS))
    days = 4 if step < 60 else 24 if step == 60 else 40
    if young:
        step, days = int(rng.choice([5, 15, 60, 60, 60, 300])), 2
    make = SHAPES[seed % len(SHAPES)]
    shape = make(rng, np.arange(0.0, min(days * DAY, 4000 * step if young else np.inf), step))
    values = shape.signal + shape.noise
    labels = np.where(np.broadcast_to(shape.unsure, len(values)), -1, 0).astype(np.int8)
    _add_faults(rng, shape, values, labels, step, young)
    if step <= 60 and rng.random() < 0.4:
        width = int(rng.choice([2, 5]))
        values = trailing_mean(values, width)
        labels[(trailing_mean(labels != 0, width) > 0) & (labels == 0)] = -1
    if rng.random() < 0.18:
        values[rng.random(len(values)) < rng.choice([0.01, 0.3, 0.7, 0.9])] = np.nan
    for begin in rng.integers(len(values), size=rng.choice([0, 0, 4])):
        values[begin : begin + int(spread(rng, 600, 12 * HOUR) / step)] = np.nan
    if rng.random() < 0.2:
        values = values * rng.choice([-1, 1]) + rng.uniform(-3, 3) * np.abs(np.nan_to_num(values)).max()
    return Example(make.__name__, Track(str(seed), _START, step, values.astype(np.float32)), labels)


def _add_faults(
    rng: Generator, shape: Shape, values: F64, labels: np.ndarray, step: int, young: bool
) -> None:
    noisy = np.nanquantile(np.abs(shape.noise), 0.9999)
    hourly = _hourly_noise(shape, step)
    all_day = max(noisy, 1.0) if shape.counted else max(noisy, 0.002 * np.abs(shape.signal).max()) or 0.1
    calm_hours = np.flatnonzero((hourly < 0.4 * all_day) & (not young))
    flat = not noisy and not np.ptp(shape.signal)
    begin = int(spread(rng, 70, 0.9 * len(values)) if young else spread(rng, 2 * HOUR, 16 * DAY) / step + 24)
    if len(calm_hours):
        begin = max(begin, 4 * DAY // step)
    fault, again, where = None, False, slice(0, 0)
    haste = rng.choice([1, 1, 1, 1, 4, 8]) if shape.often else 1
    while begin < len(values):
        again = fault is not None and not again and rng.random() < 0.3  # the last fault comes back
        if fault is None or not again:
            if len(calm_hours) and rng.random() < 0.7:
                begin += int((rng.choice(calm_hours) - begin * step // HOUR) % 24 * HOUR // step)
                begin = min(begin, len(values) - 1)
            hour = begin * step // HOUR % 24
            unit = max(hourly[hour], 0.1 * abs(shape.signal[begin])) if hour in calm_hours else all_day
            fault = _draw(rng, shape, unit, step, brief=haste > 1)
            if 2.5 * unit < all_day and rng.random() < 0.6:  # it is lost in the noise of the other hours
                size = spread(rng, 2.5 * unit, all_day)
                size *= -1 if size < shape.signal[begin] and rng.random() < 0.7 else 1
                fault = "shift", max(2, int(spread(rng, 300, 2 * HOUR) / step)), size
        elif unit < all_day:
            begin = min(len(values) - 1, begin + (where.start - begin) % (DAY // step))
        where, change = _place(rng, shape, values, begin, *fault, unit)
        clear = np.abs(change) >= 2 * unit
        if shape.habit:  # until it is plainly larger or longer, it may be one of the harmless bursts
            size, length = shape.habit
            clear &= (
                (change * size < 0)
                | (abs(change) > 2 * abs(size))
                | (np.arange(len(change)) > 2 * length + 2)
            )
        if clear.any() and not labels[where].any():
            values[where] += change
            labels[where] = np.where(clear, 1, -1)
            labels[where.stop : where.stop + 3] = -1
            if fault[0] == "leak":  # the levels that it passed through linger in the baseline
                labels[where.stop : where.stop + 2 * DAY // step] = -1
            if fault[0] == "change":  # it stays, and becomes normal
                values[where.stop :] += fault[2]
                labels[where.stop : where.start + 18 * HOUR // step] = -1
                return
            if fault[0] == "spell":  # so does this, until it ends
                labels[where.start + 10 * HOUR // step : where.stop + 3] = -1
                where = slice(where.stop, where.stop + 2 * DAY // step)
            if where.start < 3 * DAY // step:  # and with so little history, its echo is no false alarm
                labels[where.start + DAY // step : where.stop + DAY // step] = -1
        wait = DAY * rng.integers(2, 7) if rng.random() < 0.3 else rng.uniform(1, 7) * DAY
        if len(calm_hours) and wait % DAY:
            wait = max(DAY, 0.6 * wait)
        if haste > 1:  # a sick service, which fails about daily
            wait = rng.uniform(1, 7) * DAY / haste
        begin = max(where.start + int(wait * (2 if flat else 1)) // step, where.stop + DAY // haste // step)


def _hourly_noise(shape: Shape, step: int) -> F64:
    """The most that it strays within two hours of each hour of the day."""
    worst = np.zeros(24)
    np.fmax.at(worst, np.arange(len(shape.noise)) * step // HOUR % 24, np.abs(shape.noise))
    worst = np.max([np.roll(worst, by) for by in range(-2, 3)], axis=0)
    return np.where((worst > 0) & (not shape.counted), worst, np.inf)


def _draw(rng: Generator, shape: Shape, unit: float, step: int, brief: bool) -> tuple[str, int, float]:
    """A fault's kind, its length in points and its signed size."""
    kinds = ["spike", "shift", "outage"] * 3 + ["no job"] * (9 * bool(shape.jobs))
    kind = str(rng.choice(kinds + ["leak", "leak", "change", "spell"] * (not shape.counted)))
    lengths = {"spike": (step, 8 * step), "leak": (3 * HOUR, 6 * DAY), "change": (10 * HOUR, 10 * HOUR)}
    lengths["spell"] = 13 * HOUR, 8 * DAY
    seconds = lengths.get(kind, (300, 10 * HOUR))
    size = unit * (spread(rng, 5, 40) if kind == "leak" else spread(rng, 2.5, rng.choice([12, 30, 200])))
    if brief:
        kind, seconds = "loss", (step, 10 * step)
    if shape.habit and rng.random() < 0.7:
        usual, length = shape.habit
        larger, longer = (
            (spread(rng, 2.1, 6), spread(rng, 0.5, 4)),
            (spread(rng, 0.5, 1.3), spread(rng, 4, 12)),
        )[int(rng.random() < 0.35)]
        return "shift", max(1, round(longer * length)), larger * usual
    side = 1 if shape.counted or rng.random() < (0.8 if kind == "leak" else 0.55) else -1
    return kind, max(1, int(spread(rng, *seconds) / step)), side * size


def _place(
    rng: Generator, shape: Shape, values: F64, begin: int, kind: str, length: int, size: float, unit: float
) -> tuple[slice, F64]:
    """Where a fault falls, and what it adds there."""
    where = slice(begin, min(len(values), begin + length))
    if kind == "no job":
        where = next((run for run in shape.jobs if run.start >= begin), slice(begin, begin))
        return where, min(shape.idle, shape.signal[max(0, where.start - 1)]) - shape.signal[where]
    now = np.nan_to_num(values[where])
    if kind in ("loss", "outage", "spell"):
        partly = rng.uniform(0.3, 1)
        return where, -now * {"loss": 1, "outage": rng.choice([1, partly]), "spell": partly}[kind]
    if shape.counted and rng.random() < 0.5:
        return where, rng.poisson(max(size, 0), len(now)).astype(float)
    ramp = length if kind == "leak" else rng.choice([1, 1, 1, 3, 6])
    change = size * np.minimum(1, np.arange(1, len(now) + 1) / min(ramp, length))
    return where, np.maximum(
        change, -np.abs(now)
    ) if kind != "change" and rng.random() < 0.8 and now.any() else change
