"""Finds the KPIs that fit a Prometheus: the presets, and others from an application's own metrics."""

from dataclasses import replace

from sidecar._check.missing import missing_labels
from sidecar._check.promql import selectors
from sidecar._config import KpiConfig
from sidecar._discovery.offer import Offer, series_count
from sidecar._discovery.own import error_ratio_by_status, own_kpis
from sidecar._errors import SidecarError
from sidecar._presets import expand_preset, preset_names
from sidecar._sources.base import SourceError
from sidecar._sources.prometheus import PrometheusSource

_MAX_SERIES: int = KpiConfig.model_fields["max_series"].default


def discover(source: PrometheusSource) -> list[Offer]:
    """Beside the presets of hosts or Kubernetes, an application's own metrics are offered as comments."""
    known = set(source.metric_names())
    reads = {name: {each.metric for each in selectors(_query({"preset": name}))} for name in preset_names()}
    read_by_presets = set().union(*reads.values())
    # The list of names also holds metrics that stopped long ago.
    live = {metric for metric in sorted(known & read_by_presets) if series_count(source, metric)}
    offers = [
        offer for name in reads if reads[name] <= live for offer in _try_preset(source, name, reads[name])
    ]
    needed = not any(offer.used and offer.name.startswith(("node_", "k8s_")) for offer in offers)
    offers += [replace(offer, used=needed) for offer in own_kpis(source, known, live)]
    if not any(offer.used for offer in offers):
        raise SidecarError(
            "Prometheus answers, but has no current metrics to make a KPI of. "
            "If it has just started, wait for a scrape. If it has tenants, name one with --header."
        )
    return _named_apart(offers)


def _query(entry: dict[str, str]) -> str:
    return expand_preset(entry)["query"]


def _try_preset(source: PrometheusSource, name: str, metrics: set[str]) -> list[Offer]:
    """An error ratio whose status is under another label is followed by a KPI that reads that one."""
    entry = {"preset": name}
    try:
        series = series_count(source, _query(entry))
        lacks = list(missing_labels(_query(entry), source))
        instead = (
            lacks and name.endswith("_errors") and error_ratio_by_status(source, min(metrics), _query(entry))
        )
    except SourceError as error:
        return [Offer(entry, f"its query failed ({error.reason}): try it with a `selector`", used=False)]
    if series > _MAX_SERIES:
        return [Offer(entry, f"{series} series: give it a `selector`, or raise `max_series`", used=False)]
    if not lacks:  # a rate is empty until a new Prometheus has scraped twice
        return [Offer(entry, f"{series} series" if series else "no series yet")]
    remark = f"{series} series, but " * bool(series) + lacks[0].partition(";")[0]
    return [Offer(entry, remark, used=bool(series)), *([instead] if instead else [])]


def _named_apart(offers: list[Offer]) -> list[Offer]:
    taken, named = set(), []
    for number, offer in enumerate(offers, 1):
        if offer.name.lower() in taken:
            offer = replace(offer, entry={**offer.entry, "name": f"{offer.name}_{number}"})
        taken.add(offer.name.lower())
        named.append(offer)
    return named


def is_new(source: PrometheusSource, offers: list[Offer]) -> bool:
    """Whether none of the KPIs in use had a point an hour ago."""
    queries = (f"last_over_time(({_query(offer.entry)})[5m:5m] offset 1h)" for offer in offers if offer.used)
    try:
        return not any(series_count(source, query) for query in queries)
    except SourceError:  # it decides only on a piece of advice
        return False
