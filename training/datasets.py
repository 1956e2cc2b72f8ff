"""Reads folders of labelled series."""

import gzip
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sidecar._learning.metrics import UNKNOWN, Labels
from sidecar._track import Track

ORIGINAL = "original"


@dataclass(frozen=True)
class Example:
    """`labels` holds 1 for an anomaly, 0 for a normal point and -1 for one not to learn from."""

    variant: str
    track: Track
    labels: Labels


def read(path: Path) -> Iterator[Example]:
    """Each column of a file of `timestamp,VALUE...[,label]`, on its commonest step."""
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        header = file.readline().strip().split(",")
        table = np.loadtxt((line.replace(",\n", ",nan\n") for line in file), delimiter=",", unpack=True)
    columns = dict(zip(header, table, strict=True))
    times = columns.pop("timestamp")
    steps, counts = np.unique(np.diff(times), return_counts=True)
    step = int(steps[counts.argmax()])
    ticks = (times // step).astype(np.int64)
    labels = np.full(ticks[-1] - ticks[0] + 1, UNKNOWN, np.int8)
    labels[ticks - ticks[0]] = np.nan_to_num(columns.pop("label", UNKNOWN), nan=UNKNOWN)
    for column, values in columns.items():
        grid = np.full(len(labels), np.nan, np.float32)
        grid[ticks - ticks[0]] = values
        key = path.name.split(".")[0] + f"/{column}" * (len(columns) > 1)
        yield Example(ORIGINAL, Track(key, int(ticks[0]) * step, step, grid), labels)


def first_halves(folder: Path) -> list[Example]:
    """Of the files in a folder and its subfolders. The second halves are left to be measured on."""
    return [_first_half(each) for path in sorted(folder.rglob("*.csv*")) for each in read(path)]


def _first_half(example: Example) -> Example:
    count = len(example.labels) // 2
    return replace(
        example,
        track=replace(example.track, values=example.track.values[:count]),
        labels=example.labels[:count],
    )
