"""KPIs from an application's own metrics: rates of counters, quantiles of histograms, and error ratios."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

from sidecar._check.counters import IN_FLIGHT_TIMER, observed_type
from sidecar._check.missing import HTTP_STATUS
from sidecar._discovery.offer import Offer
from sidecar._discovery.server import Server
from sidecar._promql.tree import Matcher, Selector, label_list
from sidecar._sources.base import SourceError

_MOST_METRICS = 12
_MOST_TRIED = 100  # the list of names also holds metrics that stopped long ago

_USABLE_NAME = re.compile(r"[A-Za-z_:][\w:.]*", re.ASCII)
# The metrics of monitoring tools, runtimes and platforms, and of the exporters that have presets.
_NOT_OWN = re.compile(
    r"(alertmanager|ALERTS|apiserver|blackbox|cadvisor|container|coredns|dotnet|etcd|flag|go|grafana|jvm|kpi"
    r"|kube\w*?|logback|machine|net_conntrack|node|nodejs|otelcol|pg|postgres_exporter|probe|process|prometheus"
    r"|promhttp|python|redis|rest_client|scrape|system|target|thanos|traces_service_graph|vm|workqueue)_.*"
    r"|ALERTS|up|.*_(created|info|timestamp\w*|start_time\w*)"
)
_WORK = re.compile(r"request|order|transaction|message|payment|checkout|handled|job|event|quer|call|command")
_HOUSEKEEPING = re.compile(r"(^|_)(cpu|gc|exporter|scrapes?|uptime)(_|$)")
_MEASUREMENT = re.compile(r"seconds|duration|latency|size|bytes")
_FAILURES = re.compile(r"(.+?)[_.](errors?|failures?|failed|exceptions)(_total)?")
_STATUS_LABEL = re.compile(r"([\w.]*[_.a-z])?(code|status|result|outcome)|success|error", re.IGNORECASE)
_BAD = "(?i).*(err|fail|timeout|exceed|internal|unavailable|unknown|exception).*"
_GOOD = "(?i)ok|success(ful)?|succeeded|completed?"
_UNITS = {"seconds": "s", "milliseconds": "ms", "ms": "ms", "bytes": "bytes", "ratio": "percentunit"}
_SLOWER = {"direction": "up", "min_deviation": "20%", "min_duration": "2m"}


def own_names(known: Iterable[str]) -> list[str]:
    """The application's metrics. Those that look like work done come first, and housekeeping last."""
    own = (name for name in known if _USABLE_NAME.fullmatch(name) and not _NOT_OWN.fullmatch(_plain(name)))
    return sorted(
        own, key=lambda name: (bool(_HOUSEKEEPING.search(_plain(name))), not _WORK.search(name), name)
    )


class OwnMetrics:
    def __init__(self, server: Server, keep_labels: Sequence[str]) -> None:
        self._server = server
        self._by = ("job", *keep_labels)
        self._native: set[str] = set()  # the native histograms found so far

    def offers(self, taken: set[str]) -> list[Offer]:
        """`taken` are the metrics that presets read. Gauges are offered only if there is nothing else."""
        names = [name for name in own_names(self._server.metrics) if name not in taken]
        busy = [name for name in names if not _HOUSEKEEPING.search(_plain(name))]
        found = self._of_kinds(busy, "counter", "histogram", "native", "summary")
        return self._of_kinds(names, "health") + (found or self._of_kinds(names, "gauge", "counter"))

    def error_ratio_by_status(self, counter: str, other_than: str = "") -> Offer | None:
        """Uses the first label that says how each request ended, unless the query `other_than` does."""
        sample = (
            f"histogram_count({Selector(counter)})" if counter in self._native else str(Selector(counter))
        )
        for label in sorted(filter(_STATUS_LABEL.fullmatch, self._server.source.label_names(sample))):
            if not re.search(rf"\b{re.escape(label)}=", other_than) and (
                failed := _failed(label, self._server.values(label_list([label]), sample))
            ):
                every = Selector(counter, (Matcher(label, "!=", ""),))
                errors = every.narrowed(failed) if failed.operator == "!~" else Selector(counter, (failed,))
                return self._error_ratio(_stem(counter), errors, every, f"the share with {failed}")
        return None

    @cached_property
    def _types(self) -> dict[str, str]:
        return self._server.source.metric_types()

    def _of_kinds(self, names: list[str], *wanted: str) -> list[Offer]:
        tried = islice((name for name in names if self._kind(name) in (*wanted, "unknown")), _MOST_TRIED)
        live = ((name, self._live_kind(name, wanted)) for name in tried)
        found: list[Offer] = []
        for name, kind in islice((each for each in live if each[1] in wanted), _MOST_METRICS):
            with suppress(SourceError):
                found += self._of_metric(name, kind)
        return found

    def _kind(self, name: str) -> str:
        """A histogram is known by its buckets and a summary by its sum. The count of either is a counter."""
        family, _, suffix = name.rpartition("_")
        known, declared = self._server.metrics, self._types.get(name)
        if IN_FLIGHT_TIMER.fullmatch(name):
            return "gauge" if suffix == "count" else ""
        if suffix == "bucket":
            return "histogram"
        if suffix == "count" and (f"{family}_sum" in known or f"{family}_bucket" in known):
            return "counter"
        if suffix == "sum" and f"{family}_count" in known:
            return "" if f"{family}_bucket" in known else "summary"
        if f"{name}_count" in known:  # a summary's quantiles, or a histogram that also has classic buckets
            return ""
        if declared == "counter" or (not declared and suffix == "total"):
            return "counter"
        if declared == "histogram":
            return "native"
        if suffix == "up":
            return "health"
        return "unknown" if not declared and ("." in name or _MEASUREMENT.search(name)) else "gauge"

    def _live_kind(self, name: str, wanted: Sequence[str]) -> str:
        """Empty if the metric has no series now. A pushed metric has no metadata, so its values decide."""
        kind = self._kind(name)
        if (kind == "unknown" and "counter" not in wanted) or not self._server.count(Selector(name)):
            return ""
        if kind != "unknown":
            return kind
        with suppress(SourceError):  # not every server has the function
            if self._server.count(f"histogram_count({Selector(name)})"):
                return "native"
        counts = "." in name and observed_type(Selector(name), self._server.source) == "counter"
        return "counter" if counts else "gauge"

    def _of_metric(self, name: str, kind: str) -> Iterator[Offer]:
        family, metric = name.rpartition("_")[0], Selector(name)
        if kind == "counter":
            yield from self._of_counter(name)
        elif kind == "histogram":
            query = f"histogram_quantile(0.95, {self._rate(metric, 'le')})"
            yield self._offer(f"{family}_p95", query, "the 95th percentile", unit=_unit(family), **_SLOWER)
        elif kind == "native":
            rate = f"rate({Selector(name, window='3m')})"
            query = f"histogram_quantile(0.95, sum by ({label_list(self._by)}) ({rate}))"
            yield self._offer(f"{name}_p95", query, "the 95th percentile", unit=_unit(name), **_SLOWER)
            self._native.add(name)
            yield from self._of_counter(name)
        elif kind == "summary":
            query = f"{self._rate(metric)} / {self._rate(Selector(f'{family}_count'))}"
            yield self._offer(f"{family}_mean", query, "the mean of a summary", unit=_unit(family), **_SLOWER)
        elif kind == "health":
            query = f"min by ({label_list([*self._by, 'instance'])}) ({metric})"
            yield self._offer(
                name, query, "an exporter's health", unit="short", direction="down", min_duration="1m"
            )
        else:
            query = f"avg by ({label_list(self._by)}) ({metric})"
            yield self._offer(name, query, "a gauge", unit=_unit(name), min_deviation="10%")

    def _of_counter(self, counter: str) -> Iterator[Offer]:
        stem, rate, is_native = _stem(counter), self._rate(Selector(counter)), counter in self._native
        if failures := _FAILURES.fullmatch(counter):
            wholes = (f"{failures[1]}{ending}" for ending in ("_total", "s_total", "_requests_total"))
            if whole := next((name for name in wholes if name in self._server.metrics), None):
                yield self._error_ratio(
                    failures[1], Selector(counter), Selector(whole), f"a share of {whole}"
                )
            else:
                yield self._offer(stem, rate, "the rate of a counter", unit="ops", direction="up")
            return
        observations = is_native or counter.endswith("_count")
        unit = (
            None if observations else {"s": "none", "bytes": "Bps"}.get(_unit(counter.removesuffix("_total")))
        )
        unit = unit or ("reqps" if "request" in counter else "ops")
        name = f"{stem}_rate" if observations else stem
        yield self._offer(name, rate, "the rate of a counter", unit=unit, min_deviation="10%")
        if ratio := self.error_ratio_by_status(counter):
            yield ratio

    def _error_ratio(self, stem: str, errors: Selector, every: Selector, remark: str) -> Offer:
        """With no error yet the ratio is 0, so that the first error is a departure."""
        query = f"({self._rate(errors)} or 0 * {self._rate(every)}) / {self._rate(every)}"
        keys = {"unit": "percentunit", "direction": "up", "min_deviation": "0.005"}
        return self._offer(f"{stem}_error_ratio", query, remark, **keys)

    def _rate(self, counter: Selector, *also_by: str) -> str:
        """For a native histogram, this is the rate of its observations."""
        rate = f"rate({replace(counter, window='3m')})"
        rate = f"histogram_count({rate})" if counter.metric in self._native else rate
        return f"sum by ({label_list([*self._by, *also_by])}) ({rate})"

    def _offer(self, name: str, query: str, remark: str, **keys: Any) -> Offer:
        name = _plain(name).replace(":", "_")[-90:]
        return Offer({"name": name, "query": self._server.written(query), **keys}, remark)


def _failed(label: str, values: list[str]) -> Matcher | None:
    def has(pattern: str) -> bool:
        return any(re.fullmatch(pattern, value) for value in values)

    if label.lower() in ("success", "error") and has("(?i)true|false"):
        return Matcher(label, "=~", "(?i)true" if label.lower() == "error" else "(?i)false")
    if has(HTTP_STATUS):
        return Matcher(label, "=~", "5..")
    if has(_BAD) or (label.startswith("grpc") and has(_GOOD)):
        return Matcher(label, "=~", _BAD)
    return Matcher(label, "!~", _GOOD) if has(_GOOD) else None


def _plain(name: str) -> str:
    """OpenTelemetry's names may keep their dots."""
    return name.replace(".", "_")


def _stem(counter: str) -> str:
    timing = "(_duration|_latency)?(_seconds|_milliseconds)"
    return re.sub(rf"_total$|{timing}?_count$|{timing}$", "", _plain(counter))


def _unit(name: str) -> str:
    if name.endswith(".request.duration"):  # OpenTelemetry's conventions give it in seconds
        return "s"
    return _UNITS.get(_plain(name).rpartition("_")[2], "short")
