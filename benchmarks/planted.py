"""How many plain incidents flag when they are planted in real series, and how often anything else does.

Teams disagree on small anomalies, so this asks only about incidents that anyone would see on a chart.
It shares no code with the scenarios that the starter model is trained on.
"""

import argparse
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

import numpy as np
from numpy.random import Generator

from benchmarks import data
from benchmarks.data import Labelled
from sidecar._domain.settings import DAY, HOUR, WEEK, Role, Settings
from sidecar._engine.replay import replay
from sidecar._kernels.compiled import F64, Mask
from sidecar._learning import metrics
from sidecar._starter import load_starter

_HISTORY, _APART = 14, 5  # days before the first incident, and between two
_DEADLINE = 900  # seconds from an incident's start; three points at longer steps
_PLAIN, _OF_CHART = 2.0, 0.25  # times the second worst day's departure, and a share of the chart's height
_TRIES = 20


@dataclass(frozen=True)
class Tally:
    planted: int = 0
    caught: int = 0
    others: int = 0  # alerts that touch neither a planted incident nor a labelled one
    overhang: float = 0.0  # seconds for which flags stayed up after the planted incidents had ended
    weeks: float = 0.0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))


def _fault(rng: Generator, values: F64, height: float) -> F64:
    """The values during an outage, a partial loss, a surge, or extra load."""
    factor = rng.choice([0, rng.uniform(0.1, 0.6), rng.uniform(2, 8), 1])
    return values * factor + (factor == 1) * height * rng.uniform(0.4, 3)


def plant(series: Labelled, seed: int) -> tuple[Labelled, list[slice]]:
    """An incident is planted only where its first quarter of an hour is plain."""
    rng = np.random.default_rng([seed, zlib.crc32(series.name.encode())])
    step, values = series.track.step, series.track.values.astype(np.float64)
    day, start = DAY // step, max(3, _DEADLINE // step)
    planted = []
    for first in range(_HISTORY * day, len(values) - 2 * day, _APART * day):
        for at in first + rng.integers(day, size=_TRIES):
            days = values[at - _HISTORY * day : at].reshape(_HISTORY, day)
            usual, height = np.nanmedian(days[-7:], axis=0), np.ptp(np.nanquantile(days, [0.001, 0.999]))
            where = slice(at, at + max(start, int(rng.uniform(0.25, 5) * HOUR / step)))
            faulty = _fault(rng, values[where], height)
            added, size = np.mean((faulty - values[where])[:start]), np.mean(faulty[:start] - usual[:start])
            means = np.convolve(np.nan_to_num(days - usual).ravel(), np.ones(start) / start, "same")
            worst = np.sort((np.sign(added) * means).reshape(days.shape).max(axis=1))[-2]
            plain = min(abs(added), np.sign(added) * size) > max(_PLAIN * worst, _OF_CHART * height)
            if plain and height > 0 and np.isfinite(faulty).all() and not (series.labels[where] > 0).any():
                values[where] = faulty
                planted.append(where)
                break
    return replace(series, track=replace(series.track, values=values.astype(np.float32))), planted


def tally(series: Labelled, planted: Sequence[slice], flags: Mask) -> Tally:
    step = series.track.step
    first, start = _HISTORY * DAY // step, max(3, _DEADLINE // step)
    excused = series.labels > 0
    for where in planted:
        excused[where.start : where.stop + start] = True
    return Tally(
        len(planted),
        sum(flags[where][: start + 1].any() for where in planted),
        sum(a >= first and not excused[a:b].any() for a, b in zip(*metrics.alerts(flags), strict=True)),
        sum(step * np.argmin(np.r_[flags[where.stop :], False]) for where in planted),
        max(len(flags) - first, 0) * step / WEEK,
    )


def measure(folder: Path, role: Role, seed: int) -> Tally:
    total = Tally()
    for original in data.load(folder):
        with warnings.catch_warnings(action="ignore"):  # of stretches with no points
            series, planted = plant(original, seed)
        total += tally(series, planted, replay(series.track, Settings(role=role), load_starter()).flag[0])
    return total


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.planted", description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--role", choices=get_args(Role), default="service")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    rows = []
    for folder in options.folders:
        found = measure(folder, options.role, options.seed)
        if not found.planted:
            parser.error(
                f"{folder} has no series that is over {_HISTORY + 2} days long and takes an incident"
            )
        shares = found.caught / found.planted, found.others / found.weeks, found.overhang / found.planted / 60
        rows.append([folder.name, options.role, found.planted, *map("{:.3f}".format, shares)])
    header = [
        "Set",
        "Role",
        "Planted",
        "Caught",
        "Other alerts a series-week",
        "Minutes flagged after the end",
    ]
    print(data.markdown(header, rows))


if __name__ == "__main__":
    main()
