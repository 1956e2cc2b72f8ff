"""A `rate()` climbs from nothing when its series begins, and sinks when it ends. Neither is an incident."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

from sidecar._config.kpi import QUERY_TOKEN
from sidecar._config.values import parse_duration

_SUMS = ("rate", "increase", "sum_over_time", "count_over_time")  # these grow with the samples in range
_LONGEST, _RULE_RANGE = 900, 300  # seconds


@lru_cache(maxsize=4096)
def summed_seconds(query: str) -> int:
    """The longest range that the query sums over, in seconds, or 0."""
    return int(min(_LONGEST, max((seconds for *_, seconds in _sums(query)), default=0)))


def fading_seconds(query: str) -> int:
    """How long the query's series may sink before they vanish. A recording rule's range has to be assumed."""
    has_rule = any(re.fullmatch(r"[A-Za-z_]\w*:[\w:]+", token) for token in QUERY_TOKEN.findall(query))
    return max(summed_seconds(query), _RULE_RANGE * has_rule)


def still_scraped(query: str) -> str:
    """Rewrite the query so that it leaves out the series whose samples are stale or overdue."""
    parts, position = [], 0
    for begin, end, selector, seconds in _sums(query):
        age, gaps = f"(time() - timestamp({selector}))", f"(count_over_time({selector}[{seconds:.0f}s]) - 1)"
        parts += [
            query[position:begin],
            f"({selector} unless {age} * {gaps} > 1.1 * ({seconds:.0f} - {age}))",
        ]
        position = end
    return "".join([*parts, query[position:]])


def _sums(query: str) -> Iterator[tuple[int, int, str, float]]:
    """Yield the start, end, selector and range in seconds of each call to a function in `_SUMS`."""
    tokens = list(QUERY_TOKEN.finditer(query))
    texts, call = [token[0] for token in tokens], None
    for number, text in enumerate(texts):
        if texts[number + 1 : number + 2] == ["("]:
            call = number if text in _SUMS else None
        elif call is not None and text == "[" and texts[number + 2 : number + 4] == ["]", ")"]:
            selector = query[tokens[call + 1].end() : tokens[number].start()]
            with suppress(ValueError):  # a subquery's range does not parse
                yield (
                    tokens[call].start(),
                    tokens[number + 3].end(),
                    selector,
                    parse_duration(texts[number + 1]),
                )
            call = None
