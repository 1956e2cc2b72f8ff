"""What is stored beside the series, as rows like theirs: the steps that were read, and fleet context."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from sidecar._compiled import F32
from sidecar._settings import Missing
from sidecar._track import Track
from sidecar._verdicts import FLEET_CONTEXT

_RESERVED = "\0"  # no series' key begins with it
KNOWN = f"{_RESERVED}known"  # at each step whose query succeeded, one of these two:
IN_ORDER, AHEAD = 1, 2  # ahead is read before the backfill has got there
# The first release stored fleet context by these columns' numbers.
_NUMBERED = ("surprise", "upkeep", "q50", "q75", "q90", "q97", "q100")

Reader = Callable[[Sequence[str], int, int], F32]


def is_series(key: str) -> bool:
    return not key.startswith(_RESERVED)


def context_keys(group: str) -> list[str]:
    return [f"{_RESERVED}fleet/{name}/{group}" for name in FLEET_CONTEXT]


def _numbered_keys(group: str) -> list[str]:
    numbers = (_NUMBERED.index(name) if name in _NUMBERED else name for name in FLEET_CONTEXT)
    return [f"{_RESERVED}fleet/{number}/{group}" for number in numbers]


def rows_behind(groups: Mapping[str, str]) -> list[str]:
    """Every row that is needed to replay these series, given with their groups."""
    fleets = dict.fromkeys(groups.values())
    return [*groups, KNOWN, *(key for group in fleets for key in context_keys(group) + _numbered_keys(group))]


def read_tracks(
    read: Reader, groups: Mapping[str, str], start: int, end: int, step: int, missing: Missing
) -> Iterator[Track]:
    """A track for each series. Those of one group share their context."""
    values = read(rows_behind(groups), start, end)
    points, known, contexts = values[: len(groups)], values[len(groups)], values[len(groups) + 1 :]
    if missing != "ignore":  # the engine would take NaN for an absent point, and takes infinity for a gap
        points[:, np.isnan(known)] = np.inf
    fleets: dict[str, F32 | None] = {}
    contexts = contexts.reshape(len(set(groups.values())), 2, len(FLEET_CONTEXT), len(known))
    for group, (named, numbered) in zip(dict.fromkeys(groups.values()), contexts, strict=True):
        context = np.where(np.isnan(named).all(axis=0), numbered, named)
        fleets[group] = None if np.isnan(context).all() else np.ascontiguousarray(context.T)
    for (key, group), row in zip(groups.items(), points, strict=True):
        yield Track(key, start, step, row.copy(), fleets[group])
