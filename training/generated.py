"""Generated series with generated labels: faults that anyone would want to hear of, on every shape.

Faults are far larger than a shape's own noise. Where the line lies for small ones is left to the
real, labelled series.
"""

import numpy as np
from numpy.random import Generator

from sidecar._compiled import F64
from sidecar._settings import DAY, HOUR
from sidecar._track import Track
from training.copies import Example, trailing_mean
from training.shapes import SHAPES, Shape, spread

_START = 19_000 * DAY
_STEPS = (60, 60, 60, 60, 60, 60, 300, 300, 300, 900, 3600, 15)


def generate(seed: int, young: bool = False) -> Example:
    """A young series is a day or two old, as on a new server, and has one or two faults."""
    rng = np.random.default_rng(seed)
    step = int(rng.choice(_STEPS))
    days = 5 if step < 60 else 24 if step == 60 else 45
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
    if rng.random() < 0.15:
        values[rng.random(len(values)) < rng.choice([0.01, 0.3, 0.9])] = np.nan
    for begin in rng.integers(len(values), size=rng.choice([0, 0, 4])):
        values[begin : begin + int(spread(rng, 600, 12 * HOUR) / step)] = np.nan
    if rng.random() < 0.2:
        values = values * rng.choice([-1, 1]) + rng.uniform(-3, 3) * np.abs(np.nan_to_num(values)).max()
    return Example(make.__name__, Track(str(seed), _START, step, values.astype(np.float32)), labels)


def _add_faults(
    rng: Generator, shape: Shape, values: F64, labels: np.ndarray, step: int, young: bool
) -> None:
    noisy = np.nanquantile(np.abs(shape.noise), 0.9999)
    unit = max(noisy, 1.0) if shape.counted else max(noisy, 0.002 * np.abs(shape.signal).max()) or 0.1
    flat = not noisy and not np.ptp(shape.signal)
    begin = int(spread(rng, 70, 0.9 * len(values)) if young else spread(rng, 2 * HOUR, 16 * DAY) / step + 24)
    fault, haste = None, rng.choice([1, 1, 1, 1, 4, 8]) if shape.often else 1
    while begin < len(values):
        if fault is None or rng.random() < 0.7:  # else the last fault comes back
            fault = _draw(rng, shape, unit, step, brief=haste > 1)
        where, change = _place(rng, shape, values, begin, *fault, unit)
        clear = np.abs(change) >= 2 * unit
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
            if where.start < 3 * DAY // step:  # and with so little history, its echo is no false alarm
                labels[where.start + DAY // step : where.stop + DAY // step] = -1
        wait = DAY * rng.integers(2, 7) if rng.random() < 0.3 else rng.uniform(1, 7) * DAY
        if haste > 1:  # a sick service, which fails about daily
            wait = rng.uniform(1, 7) * DAY / haste
        begin = max(where.start + int(wait * (2 if flat else 1)) // step, where.stop + DAY // haste // step)


def _draw(rng: Generator, shape: Shape, unit: float, step: int, brief: bool) -> tuple[str, int, float]:
    """A fault's kind, its length in points and its signed size."""
    kinds = ["spike", "shift", "outage"] * 3 + ["no job"] * (9 * bool(shape.jobs))
    kind = str(rng.choice(kinds + ["leak", "leak", "change"] * (not shape.counted)))
    lengths = {"spike": (step, 8 * step), "leak": (3 * HOUR, 6 * DAY), "change": (10 * HOUR, 10 * HOUR)}
    seconds = lengths.get(kind, (300, 10 * HOUR))
    size = unit * (spread(rng, 5, 40) if kind == "leak" else spread(rng, 2.5, rng.choice([12, 30, 200])))
    if brief:
        kind, seconds = str(rng.choice(["spike", "outage"])), (step, 10 * step)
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
    if kind == "outage":
        return where, -now * rng.choice([1, 1, rng.uniform(0.4, 1)])
    ramp = length if kind == "leak" else rng.choice([1, 1, 1, 3, 6])
    change = size * np.minimum(1, np.arange(1, len(now) + 1) / min(ramp, length))
    return where, np.maximum(
        change, -np.abs(now)
    ) if kind != "change" and rng.random() < 0.8 and now.any() else change
