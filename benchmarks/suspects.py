"""How often the ranking of suspects names the service in which a fault was injected, and how fast it is.

    python -m benchmarks.suspects FOLDER...

Each folder holds `CASE.csv.gz` with SERVICE/METRIC columns, `truth.json` with each case's `start`, `end`
and `service`, and `calls.json` if the call graph is known.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np

from sidecar._investigate.files import read_calls, read_metrics
from sidecar._suspects.metric import Metric, meaning_of
from sidecar._suspects.ranking import rank_suspects


def accuracy(folder: Path) -> str:
    truth = json.loads((folder / "truth.json").read_text())
    calls = read_calls(folder / "calls.json") if (folder / "calls.json").exists() else set()
    places: dict[str, list[float]] = {"with the graph": [], "without": []}
    for case, fault in truth.items():
        metrics, _ = read_metrics(folder / f"{case}.csv.gz", "UTC")
        for found, graph in zip(places.values(), (calls, ()), strict=True):
            groups = [each.group for each in rank_suspects(metrics, fault["start"], fault["end"], graph)]
            found.append(groups.index(fault["service"]) + 1 if fault["service"] in groups else np.inf)
    shares = [
        f"{name}: first {np.mean(np.array(found) <= 1):.2f}, top three {np.mean(np.array(found) <= 3):.2f}"
        for name, found in places.items()
        if calls or name == "without"
    ]
    return f"{folder.name}, {len(truth)} cases; {'; '.join(shares)}"


def speed(names: int, step: int, series: int = 1000) -> str:
    """An hour of baseline and a fault of 15 minutes that moves every series, in a chain of 100 services."""
    times = np.arange(0, 75 * 60, step, dtype=np.float64)
    values = np.random.default_rng(0).normal(100, 2, (series, len(times))) + 100 * (times >= 3600)
    groups = [f"service{number % 100}" for number in range(series)]
    parts = [(f"latency_{n}", groups[n::names], values[n::names]) for n in range(names)]
    metrics = [Metric(name, meaning_of(name), times, rows, own, own, own) for name, own, rows in parts]
    calls = [(f"service{number}", f"service{number + 1}") for number in range(99)]
    began = time.process_time()
    rank_suspects(metrics, 3600, times[-1], calls)
    return f"{series:,} series of {names:,} metrics at {step}s: {time.process_time() - began:.2f} CPU-seconds"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folders", type=Path, nargs="*")
    for folder in parser.parse_args().folders:
        print(accuracy(folder))
    for names, step in ((10, 60), (1000, 60), (10, 1)):
        print(speed(names, step))


if __name__ == "__main__":
    main()
