"""Queries that are valid but probably not what was meant. It reads tokens, and is no PromQL parser."""

import re
from collections.abc import Iterator

from sidecar._config.kpi import QUERY_TOKEN

_COUNTER = re.compile(r".+_(total|count|sum|bucket)")
_OWN_METRIC = re.compile(r"kpi_((anomaly|fleet|sidecar)_\w+|value|expected(_lower|_upper)?)")
_METRIC = re.compile(r"[A-Za-z_:][\w:]*")
_LABEL_LISTS = {"by", "without", "on", "ignoring", "group_left", "group_right"}
# These take a counter's change, or do not read its value at all.
_FIT_FOR_COUNTERS = re.compile(
    r"i?rate|increase\w*|i?delta\w*|deriv\w*|rollup\w*|resets|changes|predict_linear"
    r"|absent\w*|present_over_time|count|count_over_time|group|timestamp"
)


def doubts(query: str) -> list[str]:
    found = []
    for metric, is_raw in _metrics(query):
        if _OWN_METRIC.fullmatch(metric):
            found.append(f"{metric} is the sidecar's own output, so it would score itself; query the source")
        elif is_raw and _COUNTER.fullmatch(metric):
            found.append(f"{metric} looks like a counter, which only grows; use rate({metric}[5m])")
    return list(dict.fromkeys(found))


def _metrics(query: str) -> Iterator[tuple[str, bool]]:
    """Each metric that the query reads, and whether no function around it is fit for a counter."""
    tokens = ["", *_without_label_lists(QUERY_TOKEN.findall(query)), "", ""]
    raw, in_braces = [True], False
    for before, token, after, later in zip(tokens, tokens[1:], tokens[2:], tokens[3:], strict=False):
        if token == "(":
            raw.append(raw[-1] and not _FIT_FOR_COUNTERS.fullmatch(before.lower()))
        elif token == ")" and len(raw) > 1:
            raw.pop()
        elif token in ("{", "}"):
            in_braces = token == "{"
        elif in_braces:
            if (token, after) == ("__name__", "=") and _METRIC.fullmatch(name := later.strip("\"'`")):
                yield name, raw[-1]
        elif _METRIC.fullmatch(token) and after != "(":
            yield token, raw[-1]


def _without_label_lists(tokens: list[str]) -> Iterator[str]:
    """`count by (job) (x)` becomes `count (x)`. Comments go too."""
    tokens = [token for token in tokens if not token.startswith("#")]
    in_list = False
    for token, after in zip(tokens, [*tokens[1:], ""], strict=False):
        if in_list:
            in_list = token != ")"
        elif token.lower() in _LABEL_LISTS and after == "(":
            in_list = True
        else:
            yield token
