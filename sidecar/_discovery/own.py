"""KPIs from an application's own metrics: rates of counters, quantiles of histograms, error ratios."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from sidecar._check.missing import HTTP_STATUS
from sidecar._check.promql import LABEL_NAME, METRIC_NAME, Matcher, Selector, matcher
from sidecar._discovery.offer import Offer, series_count
from sidecar._sources.base import SourceError
from sidecar._sources.prometheus import PrometheusSource

_MOST_METRICS = 12
_MOST_TRIED = 100  # the list of names also holds metrics that stopped long ago

# What monitoring, runtimes and platforms say of themselves.
_NOT_OWN = re.compile(
    r"(alertmanager|ALERTS|apiserver|cadvisor|container|coredns|dotnet|etcd|flag|go|grafana|jvm|kpi|kube\w*?"
    r"|logback|machine|net_conntrack|node|nodejs|otelcol|process|prometheus|promhttp|python|rest_client"
    r"|scrape|target|thanos|vm|workqueue)_.*|ALERTS|up|.*_(created|info|timestamp\w*|start_time\w*)"
)
_WORK = re.compile(r"request|order|transaction|message|payment|checkout|handled|job|event|quer|call")
_FAILURES = re.compile(r"(.+?)_(errors?|failures?|failed|exceptions)(_total)?")
_STATUS_LABEL = re.compile(r"(.*[_a-z])?(code|status|result|outcome)|success|error", re.IGNORECASE)
_BAD = "(?i).*(err|fail|timeout|exceed|internal|unavailable|unknown|exception).*"
_GOOD = "(?i)ok|success(ful)?|succeeded|completed?"
_UNITS = {"seconds": "s", "milliseconds": "ms", "ms": "ms", "bytes": "bytes", "ratio": "percentunit"}
_SLOWER = {"direction": "up", "min_deviation": "20%", "min_duration": "2m"}


def own_kpis(source: PrometheusSource, known: set[str], taken: set[str]) -> list[Offer]:
    """Metrics that look like work done come first. Gauges are offered only if there is nothing else.

    `taken` are the metrics that presets read.
    """
    own = {name for name in known if METRIC_NAME.fullmatch(name) and not _NOT_OWN.fullmatch(name)}
    types = source.metric_types()
    names = sorted(own - taken, key=lambda name: (not _WORK.search(name), name))
    kinds = {name: _kind(name, own, types) for name in names}
    found: list[Offer] = []
    for wanted in (("counter", "histogram", "summary"), ("gauge",)):
        tried = islice((name for name in names if kinds[name] in wanted), _MOST_TRIED)
        for name in islice((name for name in tried if series_count(source, name)), _MOST_METRICS):
            with suppress(SourceError):
                found += (
                    _of_counter(source, name, own)
                    if kinds[name] == "counter"
                    else [_level(name, kinds[name])]
                )
        if found:
            break
    return found


def _kind(name: str, own: set[str], types: dict[str, str]) -> str:
    """A histogram goes by its buckets and a summary by its sum. The count of either is a counter."""
    family, _, suffix = name.rpartition("_")
    if suffix == "bucket":
        return "histogram"
    if suffix == "count" and {f"{family}_sum", f"{family}_bucket"} & own:
        return "counter"
    if suffix == "sum" and f"{family}_count" in own:
        return "" if f"{family}_bucket" in own else "summary"
    return "counter" if types.get(name, "counter" * (suffix == "total")) == "counter" else "gauge"


def _level(name: str, kind: str) -> Offer:
    family = name.rpartition("_")[0]
    if kind == "histogram":
        query = f"histogram_quantile(0.95, {_rate(name, 'job, le')})"
        return _offer(f"{family}_p95", query, "the 95th percentile", unit=_unit(family), **_SLOWER)
    if kind == "summary":
        query = f"{_rate(name)} / {_rate(f'{family}_count')}"
        return _offer(f"{family}_mean", query, "the mean of a summary", unit=_unit(family), **_SLOWER)
    return _offer(name, f"avg by (job) ({name})", "a gauge", unit=_unit(name), min_deviation="10%")


def error_ratio_by_status(source: PrometheusSource, counter: str, other_than: str = "") -> Offer | None:
    """By the first label that says how each thing ended, if the query `other_than` does not match on it."""
    for label in sorted(filter(_STATUS_LABEL.fullmatch, source.label_names(counter))):
        if LABEL_NAME.fullmatch(label) and not re.search(rf"\b{label}=", other_than):
            values = [
                labels.get(label, "") for labels, _ in source.instant(f"count by ({label}) ({counter})")
            ]
            if failed := _failed(label, values):
                every = Selector(counter, (matcher(label, "!=", ""),))
                errors = every.narrowed(failed) if failed.operator == "!~" else Selector(counter, (failed,))
                return _error_ratio(_stem(counter), errors, every, f"the share with {failed}")
    return None


def _failed(label: str, values: list[str]) -> Matcher | None:
    def has(pattern: str) -> bool:
        return any(re.fullmatch(pattern, value) for value in values)

    if label.lower() in ("success", "error") and has("(?i)true|false"):
        return matcher(label, "=~", "(?i)true" if label.lower() == "error" else "(?i)false")
    if has(HTTP_STATUS):
        return matcher(label, "=~", "5..")
    if has(_BAD) or (label.startswith("grpc") and has(_GOOD)):
        return matcher(label, "=~", _BAD)
    return matcher(label, "!~", _GOOD) if has(_GOOD) else None


def _of_counter(source: PrometheusSource, counter: str, known: set[str]) -> Iterator[Offer]:
    stem = _stem(counter)
    if failures := _FAILURES.fullmatch(counter):
        wholes = (f"{failures[1]}{ending}" for ending in ("_total", "s_total", "_requests_total"))
        if whole := next((name for name in wholes if name in known), None):
            yield _error_ratio(failures[1], Selector(counter), Selector(whole), f"a share of {whole}")
        else:
            yield _offer(stem, _rate(counter), "the rate of a counter", unit="ops", direction="up")
        return
    unit = {"s": "none", "bytes": "Bps"}.get(_unit(counter.removesuffix("_total")))
    unit = unit or ("reqps" if "request" in counter else "ops")
    name = f"{stem}_rate" if counter.endswith("_count") else stem
    yield _offer(name, _rate(counter), "the rate of a counter", unit=unit, min_deviation="10%")
    if ratio := error_ratio_by_status(source, counter):
        yield ratio


def _error_ratio(stem: str, errors: Selector, every: Selector, remark: str) -> Offer:
    """With no error yet it is 0, so that the first one is a departure."""
    query = f"({_rate(errors)} or 0 * {_rate(every)}) / {_rate(every)}"
    return _offer(
        f"{stem}_error_ratio", query, remark, unit="percentunit", direction="up", min_deviation="0.005"
    )


def _rate(counter: str | Selector, by: str = "job") -> str:
    return f"sum by ({by}) (rate({counter}[3m]))"


def _stem(counter: str) -> str:
    return re.sub(r"_total$|(_duration|_latency)?(_seconds|_milliseconds)?_count$", "", counter)


def _unit(name: str) -> str:
    return _UNITS.get(name.rpartition("_")[2], "short")


def _offer(name: str, query: str, remark: str, **keys: str) -> Offer:
    return Offer({"name": name.replace(":", "_")[-90:], "query": query, **keys}, remark)
