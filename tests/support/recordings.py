"""Generated series as the files that `backtest` reads, and the files that it writes as arrays."""

import gzip
from pathlib import Path

import numpy as np

from tests.support.blocks import START, seasonal

STEP = 1800
VALUES = 20 * 48
CUT = VALUES // 2
TIMES = START + STEP * np.arange(VALUES)
DROPS = np.arange(150, VALUES - 20, 67)  # each lasts two points
LATER_DROPS = DROPS[DROPS >= CUT]


def with_drops(seed=0):
    """The values and their complete labels."""
    values, labels = seasonal(20, STEP, seed).round(2), np.full(VALUES, "0")
    values[np.r_[DROPS, DROPS + 1]] -= 60
    labels[np.r_[DROPS, DROPS + 1]] = "1"
    return values, labels


def write_csv(path: Path, values, labels=None) -> Path:
    """A NaN is an absent row."""
    columns = [TIMES, values] if labels is None else [TIMES, values, labels]
    rows = [",".join(map(str, row)) for row in zip(*columns, strict=True) if not np.isnan(row[1])]
    data = "\n".join(["timestamp,value" + ",label" * (labels is not None), *rows, ""]).encode()
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return path


def read_output(path: Path):
    return np.genfromtxt(path, delimiter=",", names=True, ndmin=1)


def flagged(path: Path) -> set[int]:
    """Positions in TIMES."""
    rows = read_output(path)
    return set(np.searchsorted(TIMES, rows["timestamp"][rows["flag"] == 1]).tolist())
