"""The fleet test: its cost, what it catches and its false alerts, on generated and on real series."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.data import Labelled, load, markdown
from sidecar._domain.settings import DAY, WEEK, Settings
from sidecar._engine.features.fleet import Fleet
from sidecar._kernels.compiled import F32, Mask
from sidecar._learning.metrics import ANOMALY, runs

STEP = 60
START = 1_700_006_400
POINTS_A_DAY = DAY // STEP
SHARES = (0.2, 0.15, 0.12, 0.1, 0.08, 0.06, 0.05, 0.04, 0.034, 0.03, 0.02)
IN_TIME = 3  # points
TRIALS = 20


class Generated:
    """Series of unlike level, noise and daily swing. One in four has heavy tails, and 1% of points lack."""

    def __init__(self, size: int, seed: int = 0) -> None:
        self._random = random = np.random.default_rng(seed)
        self.noise = 10 ** random.uniform(-3, 6, (size, 1))
        self._swing = random.uniform(0, 30, (size, 1))
        self._phase = random.normal(0, 0.3, (size, 1))

    def points(self, first: int, count: int) -> F32:
        size, random = len(self.noise), self._random
        noise = random.standard_normal((size, count))
        noise[::4] = random.standard_t(5, noise[::4].shape) * np.sqrt(3 / 5)
        noise[random.random(noise.shape) < 0.01] = np.nan
        angle = 2 * np.pi * np.arange(first, first + count) / POINTS_A_DAY
        return ((100 + self._swing * np.sin(angle + self._phase) + noise) * self.noise).astype(np.float32)


def generated(size: int, days: int) -> list[object]:
    source, fleet = Generated(size), _fleet(size)
    flags, seconds = [], 0.0
    for first in range(0, days * POINTS_A_DAY, 480):
        values = source.points(first, 480)
        before = time.process_time()
        flags.append(fleet.advance(START + first * STEP, values).flag[0])
        seconds += time.process_time() - before
    false_alerts = len(runs(np.concatenate(flags))[0])
    caught = {
        (shift, share): _trials(source, fleet, days * POINTS_A_DAY, shift, share)
        for shift in (4, 10)
        for share in SHARES
    }
    smallest = [
        min((share for share in SHARES if caught[shift, share] >= 0.9 * TRIALS), default=0)
        for shift in (4, 10)
    ]
    state = sum(array.nbytes for array in fleet.snapshot().values())
    return [
        size,
        false_alerts,
        f"{caught[4, 0.2]} of {TRIALS}",
        *(f"{share:.1%}" if share else "none" for share in smallest),
        f"{seconds / (size * days * POINTS_A_DAY) * 1e6:.2f}",
        state // size,
    ]


def _trials(source: Generated, fleet: Fleet, first: int, shift: float, share: float) -> int:
    """Each trial goes on from the end of the quiet weeks with fresh noise, and then shifts some series."""
    size, caught, lead = len(source.noise), 0, 15
    for trial in range(TRIALS):
        values = source.points(first, lead + IN_TIME)
        rows = np.random.default_rng(trial).permutation(size)[: round(share * size)]
        values[rows, lead:] += shift * source.noise[rows]
        flag = Fleet.restore(Settings(), fleet.snapshot()).advance(START + first * STEP, values).flag[0]
        caught += bool(flag[lead:].any() and not flag[lead - 1])
    return caught


def real(name: str, series: Sequence[Labelled]) -> list[object]:
    """An alert is false if no member has a labelled anomaly within five points of its start."""
    values, anomalous = _side_by_side(series)
    detections = _fleet(len(series)).advance(START, values)
    starts, _ = runs(detections.flag[0])
    false = np.array([start for start in starts if not anomalous[max(0, start - 5) : start + 6].any()])
    learning = 2 * POINTS_A_DAY  # a daily habit takes two days to show
    weeks = np.isfinite(detections.surprise[0, learning:]).sum() * STEP / WEEK
    rate = f"{np.sum(false >= learning) / weeks:.1f}" if weeks else "no history"
    return [name, len(series), len(starts), np.sum(false < learning), rate, f"{detections.flag.mean():.2%}"]


def _side_by_side(series: Sequence[Labelled]) -> tuple[F32, Mask]:
    """Move each series by whole days to one start, since a data set's files cover different months."""
    offsets = [each.track.start % DAY // STEP for each in series]
    width = max(offset + len(each.labels) for offset, each in zip(offsets, series, strict=True))
    values, anomalous = np.full((len(series), width), np.nan, np.float32), np.zeros(width, np.bool_)
    for row, (offset, each) in enumerate(zip(offsets, series, strict=True)):
        values[row, offset : offset + len(each.labels)] = each.track.values
        anomalous[offset : offset + len(each.labels)] |= each.labels == ANOMALY
    return values, anomalous


def _fleet(size: int) -> Fleet:
    fleet = Fleet(Settings(step=STEP))
    fleet.add([""] * size)
    return fleet


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fleet", description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="labelled series at a 1m step")
    parser.add_argument("--sizes", type=int, nargs="+", default=[20, 200, 3000])
    parser.add_argument("--days", type=int, default=28)
    options = parser.parse_args()
    _fleet(20).advance(START, np.zeros((20, 1), np.float32))  # compile before timing
    header = ["Series", f"False alerts in {options.days} days", "A fifth shifted by 4, caught"]
    header += ["Smallest share, shift of 4", "Shift of 10", "µs a point", "Bytes a series"]
    print(markdown(header, [generated(size, options.days) for size in options.sizes]))
    if options.folder:
        series = [each for each in load(options.folder) if each.track.step == STEP]
        third = len(series) // 3
        fleets = {"All": series} | {f"Third {n + 1}": series[n * third : (n + 1) * third] for n in range(3)}
        header = ["Fleet", "Series", "Alerts", "False, first two days", "False a week after", "Time flagged"]
        print("\n" + markdown(header, [real(name, members) for name, members in fleets.items() if members]))


if __name__ == "__main__":
    main()
