"""The cost of a point in the engine and in a whole backtest, beside River's HalfSpaceTrees in one run."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from river import anomaly

from benchmarks import data
from benchmarks.data import Labelled
from sidecar._domain.settings import Settings
from sidecar._engine.replay import replay
from sidecar._starter import load_starter


def cost(work: Callable[[], object], points: int) -> tuple[float, float]:
    """Microseconds a point of CPU time, child processes included, and of wall time."""
    cpu, wall = sum(os.times()[:4]), time.perf_counter()
    work()
    return (sum(os.times()[:4]) - cpu) * 1e6 / points, (time.perf_counter() - wall) * 1e6 / points


def river_rows(series: Labelled) -> list[dict[str, float]]:
    """The value and its change, scaled to the 0 to 1 that the trees expect. This is not timed."""
    values = series.track.values[series.present].astype(np.float64)
    columns = [
        (each - each.min()) / (np.ptp(each) or 1) for each in (values, np.diff(values, prepend=values[0]))
    ]
    return [{"value": value, "change": change} for value, change in np.transpose(columns).tolist()]


def river(rows: Sequence[dict[str, float]]) -> None:
    model = anomaly.HalfSpaceTrees(seed=0)
    for row in rows:
        model.score_one(row)
        model.learn_one(row)


def engine(everything: Sequence[Labelled]) -> None:
    for series in everything:
        replay(series.track, Settings(), load_starter())


def backtest(files: Sequence[Path], fraction: float, *flags: str) -> None:
    with TemporaryDirectory() as out:
        command = [sys.executable, "-m", "sidecar", "backtest", *map(str, files), "--out", out, *flags]
        subprocess.run([*command, "--train-fraction", str(fraction)], check=True, capture_output=True)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("folder", type=Path, help="files of timestamp,value,label")
    parser.add_argument("--limit", type=int, help="use only the first so many files")
    parser.add_argument("--train-fraction", type=float, default=0.5, help="for the backtests that learn")
    parser.add_argument(
        "--river-points", type=int, default=300_000, help="River's cost is measured on so many"
    )
    options = parser.parse_args(arguments)
    everything, files = data.load(options.folder, options.limit), data.files(options.folder, options.limit)
    if not everything:
        parser.error(f"no CSV files in {options.folder}")
    points = sum(int(series.present.sum()) for series in everything)
    rows: list[dict[str, float]] = []
    for series in everything:
        if len(rows) < options.river_points:
            rows += river_rows(series)[: options.river_points - len(rows)]
    backtest(files[:1], options.train_fraction)  # compiles the kernels, if this is the first run
    engine(everything[:1])
    fraction, alone = options.train_fraction, ("--workers", "1")
    costs = {
        "River's HalfSpaceTrees, bare loop": cost(lambda: river(rows), len(rows)),
        "Engine: features, model and decision": cost(lambda: engine(everything), points),
        "Whole `backtest`, no training, one process": cost(lambda: backtest(files, 0, *alone), points),
        "Whole `backtest`, with training, one process": cost(
            lambda: backtest(files, fraction, *alone), points
        ),
        "Whole `backtest`, with training, default workers": cost(lambda: backtest(files, fraction), points),
    }
    river_cpu, river_wall = next(iter(costs.values()))
    table = [
        (name, f"{cpu:.1f}", f"{wall:.1f}", f"{river_cpu / cpu:.1f}", f"{river_wall / wall:.1f}")
        for name, (cpu, wall) in costs.items()
    ]
    print(f"{len(everything)} series, {points:,} points\n")
    print(
        data.markdown(
            ["What", "CPU µs a point", "Wall µs a point", "Times faster, CPU", "Times faster, wall"], table
        )
    )


if __name__ == "__main__":
    main()
