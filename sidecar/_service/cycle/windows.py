"""A `rate()` climbs from nothing when its series begins, and sinks when it ends. Neither is an incident."""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

import numpy as np

from sidecar._compiled import Mask
from sidecar._config.kpi import QUERY_TOKEN
from sidecar._config.values import parse_duration
from sidecar._sources.series import series_key, series_labels
from sidecar._verdicts import Verdicts

_SUMS = ("rate", "increase", "sum_over_time", "count_over_time")  # these grow with the samples in range
_LONGEST = 900  # seconds


@lru_cache(maxsize=4096)
def without_sums(query: str) -> tuple[float, str]:
    """The longest range that the query sums over, and the query with the bare selectors in those places.

    A selector has no result once its series has ended, so that query tells which series still exist.
    """
    longest, kept, position = 0.0, [], 0
    for name, begin, end, seconds in _sums(query):
        kept += [query[position : name[0]], query[name[1] : begin]]
        longest, position = max(longest, min(seconds, _LONGEST)), end
    return longest, "".join([*kept, query[position:]])


def _sums(query: str) -> Iterator[tuple[tuple[int, int], int, int, float]]:
    """Where each such function's name and its range stand, and the range. A subquery is no range."""
    tokens = list(QUERY_TOKEN.finditer(query))
    texts, name = [token[0] for token in tokens], None
    for number, text in enumerate(texts):
        if texts[number + 1 : number + 2] == ["("]:
            name = tokens[number].span() if text in _SUMS else None
        elif name and text == "[" and texts[number + 2 : number + 3] == ["]"]:
            with suppress(ValueError):
                seconds = parse_duration(texts[number + 1])
                yield name, tokens[number].start(), tokens[number + 2].end(), seconds
            name = None


def sinking(verdicts: Verdicts, was_flagged: Mask) -> Mask:
    """[S]: the series whose flag has just risen for a drop, and which may rather have ended."""
    below = verdicts.value[:, -1] < verdicts.expected[:, -1]
    return np.asarray(verdicts.flag[:, -1] & below & ~was_flagged)


def ended(keys: list[str], rows: Mask, existing: list[str]) -> Mask:
    """Those of `rows` that are not among the `existing`. If none of `keys` is, that proves nothing."""
    alive = {
        series_key(series_labels(key) | {"__name__": ""}) if "__name__" in key else key for key in existing
    }
    gone = np.array([key not in alive for key in keys])
    return rows & gone & ~gone.all()


def fading(verdicts: Verdicts, steps: int) -> Mask:
    """[S, T]: the last `steps` points of each series that ends here while others go on, if they are low."""
    present = ~np.isnan(verdicts.value)
    length = present.shape[1]
    last = length - 1 - present[:, ::-1].argmax(axis=1)
    last[~present.any(axis=1)] = length - 1
    tail = (np.arange(length) > (last - steps)[:, None]) & (last < length - 1)[:, None]
    return np.asarray(tail & ~(verdicts.value > verdicts.expected) & present[:, -1].any())
