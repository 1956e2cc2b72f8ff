"""Keeps the points around each label for as long as the label exists, so models can be retrained later.

The points are stored in the same blocks as the history, so overlapping excerpts share their points.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np

from sidecar._domain.runs import runs
from sidecar._state.blocks import Blocks
from sidecar._state.files import ArrayFile, Arrays, array_json, json_array
from sidecar._state.formats import Patch, extents
from sidecar._state.locks import holding
from sidecar._state.rows import KNOWN, rows_behind


@dataclass(frozen=True)
class Excerpt:
    """A stretch of one series, kept for a label that runs from `label_start` to `label_end`.

    A label is identified by its times, because its id changes when it is split or sent to Grafana.
    """

    history: str  # the id of the history that the points came from
    step: int
    key: str
    group: str
    start: int
    end: int
    label_start: int
    label_end: int


class Archive:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._keys: tuple[object, frozenset[str]] = (None, frozenset())

    def excerpts(self) -> list[Excerpt]:
        """The stored excerpts, in the order in which they were added."""
        return next(filter(None, (index.load(_parse) for index in self._indexes(repairs=False))), [])

    def keys(self) -> frozenset[str]:
        if (version := [index.version() for index in self._indexes(repairs=False)]) != self._keys[0]:
            self._keys = version, frozenset(excerpt.key for excerpt in self.excerpts())
        return self._keys[1]

    def keep(self, excerpts: Sequence[Excerpt], source: Blocks) -> None:
        """Copy excerpts of one history.

        The index is written last, so it never lists points that are missing.
        """
        if not excerpts:
            return
        with holding(self.folder / "index.lock"):
            target = Blocks(self.folder / excerpts[0].history, source.step, repairs=True)
            for block in source.starts():
                target.merge(list(_patches(excerpts, source, block)))
            merged = {_place(excerpt): excerpt for excerpt in [*self.excerpts(), *excerpts]}
            self._save_index(merged.values())

    def expire(self, unneeded: Collection[Excerpt], now: int, grace: int) -> int | None:
        """Drop each excerpt that has been listed as `unneeded` in every call for `grace` seconds.

        Returns when the next excerpt is due to be dropped, or None if none is waiting. Losing the file with
        these times only restarts the wait.
        """
        file = ArrayFile(self.folder / "unneeded.npz", repairs=False)
        before = file.load(_parse_unneeded) or {}
        since = {each: min(now, before.get(_place(each), now)) for each in unneeded}
        self._drop({each for each, time in since.items() if now >= time + grace})
        waiting = {_place(each): time for each, time in since.items() if now < time + grace}
        if waiting != before:
            with holding(self.folder / "index.lock"):
                file.save({"format": json_array(1), "since": json_array(list(waiting.items()))})
        return min(waiting.values()) + grace if waiting else None

    def _drop(self, gone: Collection[Excerpt]) -> None:
        """Remove excerpts, and the points that no remaining excerpt needs."""
        if not gone:
            return
        with holding(self.folder / "index.lock"):
            left = [excerpt for excerpt in self.excerpts() if excerpt not in gone]
            self._save_index(left)
            for history, step in {(excerpt.history, excerpt.step) for excerpt in gone}:
                blocks = Blocks(self.folder / history, step, repairs=True)
                ours = [[each for each in some if each.history == history] for some in (gone, left)]
                for block in blocks.starts():
                    dropped, needed = (_groups_in(some, blocks, block) for some in ours)
                    if dropped and not needed:
                        blocks.drop(block)
                    elif dropped.keys() - needed.keys():
                        blocks.keep_only(block, set(blocks.keys(block)) - (dropped.keys() - needed.keys()))

    def absorb(self, other: "Archive") -> None:
        own = set(map(_place, self.excerpts()))
        new = [excerpt for excerpt in other.excerpts() if _place(excerpt) not in own]
        for history, step in {(excerpt.history, excerpt.step) for excerpt in new}:
            source = other.blocks(history, step)
            self.keep([excerpt for excerpt in new if excerpt.history == history], source)

    def blocks(self, history: str, step: int) -> Blocks:
        return Blocks(self.folder / history, step, repairs=False)

    def _save_index(self, excerpts: Collection[Excerpt]) -> None:
        for index in self._indexes(repairs=True):
            index.load(_parse)  # loading moves a damaged index aside before it is overwritten
            index.save({"excerpts": json_array([astuple(excerpt) for excerpt in excerpts])})

    def _indexes(self, repairs: bool) -> list[ArrayFile]:
        """The index is stored twice, because losing it would lose the points of every label."""
        return [ArrayFile(self.folder / name, repairs) for name in ("index.npz", "index-copy.npz")]


def _place(excerpt: Excerpt) -> tuple[str, str, int, int]:
    return excerpt.history, excerpt.key, excerpt.label_start, excerpt.label_end


def _parse(arrays: Arrays) -> list[Excerpt]:
    return [Excerpt(*row) for row in array_json(arrays["excerpts"])]


def _parse_unneeded(arrays: Arrays) -> dict[tuple[str, str, int, int], int]:
    return {tuple(place): time for place, time in array_json(arrays["since"])}


def _groups_in(excerpts: Iterable[Excerpt], blocks: Blocks, block: int) -> dict[str, str]:
    """The series that have an excerpt in one block, with their groups."""
    return {
        each.key: each.group for each in excerpts if each.start < block + blocks.seconds and each.end >= block
    }


def _patches(excerpts: Iterable[Excerpt], source: Blocks, block: int) -> Iterator[Patch]:
    """The known steps of one block, for the series that have an excerpt in it."""
    end = block + source.seconds - source.step
    if groups := _groups_in(excerpts, source, block):
        keys = rows_behind(groups)
        values = source.read(keys, block, end)
        known = ~np.isnan(values[keys.index(KNOWN)])
        # An all-NaN row would overwrite the archived points of a series that the history has forgotten.
        rows = extents(~np.isnan(values))[0]
        for begin, stop in np.column_stack(runs(known)).tolist():
            yield Patch(block + begin * source.step, [keys[row] for row in rows], values[rows, begin:stop])
