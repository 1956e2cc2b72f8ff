"""Finds counters that a query reads as gauges, and gauges that it reads as counters."""

import re
from contextlib import suppress
from typing import Literal

from sidecar._formatting.text import printable
from sidecar._promql.parser import parse
from sidecar._promql.tree import LABEL_NAME, Matcher, Selector, walk
from sidecar._sources.base import SourceError
from sidecar._sources.prometheus import PrometheusSource

_Type = Literal["counter", "gauge"]

# Micrometer's timer of requests in flight is declared as a summary, but all of its parts rise and fall.
IN_FLIGHT_TIMER = re.compile(r".+[_.]active[_.](milli)?seconds_(count|sum|bucket)")

_OWN_METRIC = re.compile(r"kpi_((anomaly|fleet|incident|sidecar)_\w+|value|expected(_lower|_upper)?)")
# A `_count` of seconds or bytes belongs to a histogram. Any other `_count` is just as often a gauge.
_NAMED_LIKE_A_COUNTER = re.compile(r".+_(total|sum|bucket|(seconds|bytes|duration|latency)_count)")
_SUFFIX = re.compile(r"_(total|sum|count|bucket)$")
_RATE = re.compile(r"i?rate|increase")
# These functions either take a counter's change, or do not read its value at all.
_FIT_FOR_COUNTERS = re.compile(
    r"i?rate|increase\w*|i?delta\w*|deriv\w*|rollup\w*|resets|changes|predict_linear"
    r"|absent\w*|present_over_time|count|count_over_time|group|timestamp"
)
_SAMPLED_SERIES = 5
_ENOUGH_CHANGES = 5
# A counter falls only when it restarts: in at most this share of its changes, and to this share of its peak.
_RESTARTS = 0.1


def doubts(query: str, source: PrometheusSource | None = None) -> list[str]:
    """Warnings, each with its cure. Without a `source`, only the metrics' names are judged."""
    tree, found = parse(query), []
    for node, functions in dict.fromkeys(walk(tree) if tree else ()):
        if not isinstance(node, Selector) or not node.metric:
            continue
        metric, selector = node.metric, Selector(node.metric, node.matchers)
        if _OWN_METRIC.fullmatch(metric):
            found.append(f"{metric} is the sidecar's own output, so it would score itself; query the source")
        elif not any(map(_FIT_FOR_COUNTERS.fullmatch, functions)):
            if evidence := _why_a_counter(selector, source):
                found.append(f"{metric} {evidence}; use rate({Selector(metric, window='5m')})")
        elif source and _RATE.fullmatch(functions[-1]) and _falls_like_a_gauge(selector, source):
            cure = "use it as it is, or take deriv() of it"
            found.append(
                f"{metric} rises and falls like a gauge, and rate() takes each fall for a restart; {cure}"
            )
    return [printable(doubt, 1000) for doubt in dict.fromkeys(found)]


def _why_a_counter(selector: Selector, source: PrometheusSource | None) -> str:
    if IN_FLIGHT_TIMER.fullmatch(selector.metric):
        return ""
    declared = source and _declared(selector.metric, source)
    if declared == "gauge" or (observed := source and observed_type(selector, source)) == "gauge":
        return ""
    if declared:
        return "is a counter by the server's metadata, so it only grows"
    if observed:
        return "looks like a counter, as its values have only grown"
    return "looks like a counter, which only grows" * bool(_NAMED_LIKE_A_COUNTER.fullmatch(selector.metric))


def _falls_like_a_gauge(selector: Selector, source: PrometheusSource) -> bool:
    """Whether the metric is a gauge. A counter also falls when it restarts, so it wins any doubt."""
    if IN_FLIGHT_TIMER.fullmatch(selector.metric):
        return True
    declared = _declared(selector.metric, source)
    if declared == "counter" or (not declared and _SUFFIX.search(selector.metric)):
        return False
    return observed_type(selector, source) == "gauge"


def _declared(metric: str, source: PrometheusSource) -> _Type | None:
    """The metric's declared type. A summary's base name holds its quantiles, which are gauges."""
    if own := source.metric_types(metric).get(metric):
        return "counter" if own == "counter" else "gauge"
    family = _SUFFIX.sub("", metric)
    return (
        "counter"
        if family != metric and source.metric_types(family).get(family, "gauge") != "gauge"
        else None
    )


def observed_type(selector: Selector, source: PrometheusSource) -> _Type | None:
    """The type that a day of a few of the series suggests, or None if they have hardly changed."""
    changes = falls = 0.0
    with suppress(SourceError):
        for labels, _ in source.instant(f"topk({_SAMPLED_SERIES}, {selector})"):
            names = filter(LABEL_NAME.fullmatch, labels.keys() - {"__name__"})
            day = Selector(selector.metric, tuple(Matcher(name, "=", labels[name]) for name in names), "1d")
            changed, fell, low, high = (
                sum(value for _, value in source.instant(f"{function}({day})"))
                for function in ("changes", "resets", "min_over_time", "max_over_time")
            )
            if low < 0 or (fell and low > _RESTARTS * high):
                return "gauge"
            changes, falls = changes + changed, falls + fell
    if changes < _ENOUGH_CHANGES:
        return None
    return "gauge" if falls > _RESTARTS * changes else "counter"
