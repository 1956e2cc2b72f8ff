"""What a backtest runs on."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sidecar._backtest.grid import Grid
from sidecar._domain.track import Span, Track
from sidecar._kernels.compiled import F64
from sidecar._learning.metrics import Labels

MAX_POINTS = 50_000_000  # in one backtest, gaps included: about 2 GB

OnShare = Callable[[float], object]  # is called with the share of the work that is done, from 0 to 1


@dataclass(frozen=True, eq=False)
class InputSeries:
    """Rows in order of time. `labels` are only for judging the result: training reads `Dataset.spans`."""

    name: str  # of its output file
    title: str
    times: F64
    values: F64
    labels: Labels
    grid: Grid
    first: int  # the first row after the training share
    group: str = ""  # `group` and `kpi` are set only by --incidents, where a file is a group of KPIs
    kpi: str = ""

    @property
    def key(self) -> str:
        return self.grid.tracks[0].key

    @property
    def step(self) -> int:
        return self.grid.tracks[0].step

    @property
    def size(self) -> int:
        return sum(len(track.values) for track in self.grid.tracks)

    def past(self) -> list[Track]:
        """The training share."""
        if not self.first:
            return []
        end = int(self.grid.times[self.first - 1])
        return [track.between(track.start, end) for track in self.grid.tracks if track.start <= end]


@dataclass(frozen=True)
class Dataset:
    series: list[InputSeries]
    spans: list[Span]  # the labels of the training share, and no others
    notes: list[tuple[str, str]] = field(default_factory=list)  # a file, and what was assumed about it
    unplaced: list[Span] = field(default_factory=list)  # anomalies that do not say which series was wrong
    files: list[Path] = field(default_factory=list)  # those that were read

    def past(self) -> list[Track]:
        """The training share."""
        return [track for each in self.series for track in each.past()]

    @property
    def replayed(self) -> list[InputSeries]:
        """A KPI's series that vanished during the training share are trained on, but not replayed."""
        return [each for each in self.series if each.first < len(each.times)]


def first_replayed(times: F64, fraction: float) -> int:
    return int(np.searchsorted(times, min(times[-1], times[0] + fraction * (times[-1] - times[0]))))


def file_names(stem: str, titles: Iterable[str]) -> list[str]:
    """A file name for each series of one source. They differ even on a file system that ignores case."""
    names: list[str] = []
    taken = set()
    for title in titles:
        words = "_".join(re.findall(r"\w+", title)).encode()[:100].decode(errors="ignore")
        name = wanted = f"{stem}-{words}" if words else stem
        if name.casefold() in taken:
            name = f"{wanted}-{len(names) + 1}"
        taken.add(name.casefold())
        names.append(name)
    return names
