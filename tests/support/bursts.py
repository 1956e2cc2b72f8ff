"""A KPI with a daily shape and harmless bursts, and the labels that say so."""

import numpy as np

from sidecar._domain.settings import DAY
from sidecar._domain.track import Span
from tests.support.state import T0, kpi, noise

STEP = 300
ORDERS = kpi(step=STEP)
STEPS = 12 * DAY // STEP
NOW = T0 + STEPS * STEP
BURSTS = [1300, 1790, 2210, 2750]
LATER_BURST = 3300


def daily(series, steps=STEPS, seed=0):
    return noise(series, steps, seed) + np.float32(30 * np.sin(np.arange(steps) * STEP * 2 * np.pi / DAY))


def bursty(series=1):
    values = daily(series)
    for column in [*BURSTS, LATER_BURST]:
        values[:, column : column + 3] += 25
    return values


def span(kind, first, last, keys=None):
    return Span(kind, T0 + first * STEP, T0 + last * STEP, keys and frozenset(keys), f"{kind}{first}")


FALSE_ALARMS = [span("normal", column - 1, column + 5) for column in BURSTS]
