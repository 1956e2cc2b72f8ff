"""The public data sets that the starter model is trained on, and a reader for their files."""

import gzip
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sidecar._domain.track import Track
from sidecar._learning.metrics import UNKNOWN, Labels


@dataclass(frozen=True)
class Source:
    """A data set whose licence allows a model that is trained on it to ship. The NOTICE credits each."""

    folder: str
    share: float  # of each series, from its start. The rest is left to be measured on.
    marked: float  # the weight of one of its labelled faults, or 0 if its labels are not learnt from
    copies: dict[int, float]  # for each step in seconds, how many copies of a series get scenarios

    @property
    def labelled(self) -> bool:
        return self.marked > 0


SOURCES = (
    Source("aiops", 0.5, 120, {60: 1.5, 300: 2, 900: 1, 3600: 2}),
    Source("cloud", 0.5, 50, {60: 3, 300: 2, 3600: 4}),
    Source("smd", 0.5, 0, {60: 0.4, 300: 2, 3600: 0.3}),
    Source("nab/series", 1.0, 0, {300: 4, 1800: 1, 3600: 2}),
    Source("cesnet", 1.0, 0, {600: 0.8, 3600: 0.4}),
)


@dataclass(frozen=True)
class Example:
    """`labels` holds 1 for an anomaly, 0 for a normal point and -1 where nobody said."""

    track: Track
    labels: Labels


@dataclass(frozen=True)
class Background(Example):
    source: Source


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
        yield Example(Track(key, int(ticks[0]) * step, step, grid), labels)


def backgrounds(data: Path) -> Iterator[Background]:
    """The part of each series that may be trained on, from those of the `SOURCES` that `data` holds."""
    for source in SOURCES:
        for path in sorted((data / source.folder).rglob("*.csv*")):
            for example in read(path):
                count = int(source.share * len(example.labels))
                track = replace(example.track, values=example.track.values[:count])
                yield Background(track, example.labels[:count], source)
