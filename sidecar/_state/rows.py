"""Extra rows that are stored like series: which steps were read, and each fleet's context."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from sidecar._domain.detections import FLEET_CONTEXT
from sidecar._domain.settings import Missing
from sidecar._domain.track import Track
from sidecar._kernels.compiled import F32

_RESERVED = "\0"  # no series' key begins with it
KNOWN = f"{_RESERVED}known"  # This row has IN_ORDER or AHEAD at each step whose query succeeded.
IN_ORDER, AHEAD = 1, 2  # AHEAD means that the step was read before the backfill reached it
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
    """The keys of all the rows needed to replay some series. `groups` maps each series to its fleet group."""
    fleets = dict.fromkeys(groups.values())
    return [*groups, KNOWN, *(key for group in fleets for key in context_keys(group) + _numbered_keys(group))]


def read_tracks(
    read: Reader, groups: Mapping[str, str], start: int, end: int, step: int, missing: Missing
) -> Iterator[Track]:
    """Yield a track for each series. Series of one fleet group share one array of context."""
    values = read(rows_behind(groups), start, end)
    points, known, contexts = values[: len(groups)], values[len(groups)], values[len(groups) + 1 :]
    if missing != "ignore":  # To the engine, NaN is an absent point and infinity is a failed query.
        points[:, np.isnan(known)] = np.inf
    fleets: dict[str, F32 | None] = {}
    contexts = contexts.reshape(len(set(groups.values())), 2, len(FLEET_CONTEXT), len(known))
    for group, (named, numbered) in zip(dict.fromkeys(groups.values()), contexts, strict=True):
        context = np.where(np.isnan(named).all(axis=0), numbered, named)
        fleets[group] = None if np.isnan(context).all() else np.ascontiguousarray(context.T)
    for (key, group), row in zip(groups.items(), points, strict=True):
        yield Track(key, start, step, row.copy(), fleets[group])
