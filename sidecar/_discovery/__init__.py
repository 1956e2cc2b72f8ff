"""Finds the KPIs that fit a Prometheus: the presets, and others from an application's own metrics."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

from sidecar._check.missing import missing_labels
from sidecar._discovery.offer import Offer, Plan
from sidecar._discovery.own import OwnMetrics, own_names
from sidecar._discovery.server import MAX_SERIES, Server
from sidecar._presets import expand_preset, preset_names
from sidecar._promql.parser import parse
from sidecar._promql.tree import metrics
from sidecar._sources.base import SourceError

# A team's label is needed for routing. The others tell apart the services behind one collector.
_WORTH_KEEPING = ("team", "exported_job", "service_name", "service.name")
_MOST_SEARCHED = 200  # metrics, for those labels


def labels_to_keep(server: Server, also_on: Iterable[str] = ()) -> list[str]:
    """The labels that `keep_labels` should have, judged by the metrics that KPIs are likely to read."""
    names = [*_read_by_presets(), *also_on, *own_names(server.metrics)]
    searched = [name for name in dict.fromkeys(names) if name in server.metrics][:_MOST_SEARCHED]
    found = [label for label in _WORTH_KEEPING if searched and server.has_label(searched, label)]
    # The presets write a label with dots in quotes, which not every server takes.
    return [label for label in found if "." not in label or server.takes_quoted_labels]


def presets(server: Server, keep_labels: Sequence[str]) -> list[Offer]:
    """The presets whose metrics all have series now."""
    live = {metric for metric in _read_by_presets() if metric in server.metrics and server.count(metric)}
    fitting = (name for name in preset_names() if live.issuperset(_reads(name)))
    return [offer for name in fitting for offer in _try_preset(server, name, keep_labels)]


def discover(server: Server, keep_labels: Sequence[str]) -> list[Offer]:
    """Beside the presets of hosts or Kubernetes, an application's own metrics are offered as comments."""
    offers = presets(server, keep_labels)
    needed = not any(offer.used and offer.name.startswith(("node_", "k8s_")) for offer in offers)
    own = OwnMetrics(server, keep_labels).offers(taken=set(_read_by_presets()))
    if needed:
        return offers + [_with_labels(server, offer) for offer in own]
    advice = "uncomment it if it matters"
    return offers + [replace(offer, used=False, remark=f"it is {offer.remark}; {advice}") for offer in own]


def is_new(server: Server, plan: Plan) -> bool:
    """Whether none of the KPIs in use had a point an hour ago."""
    queries = (expand_preset(offer.entry, plan.keep_labels)["query"] for offer in plan.used)
    try:
        return not any(server.count(f"last_over_time(({query})[5m:5m] offset 1h)") for query in queries)
    except SourceError:  # the answer decides only a piece of advice
        return False


@cache
def _reads(preset: str) -> list[str]:
    return metrics(parse(expand_preset({"preset": preset})["query"]))


def _read_by_presets() -> list[str]:
    return sorted({metric for name in preset_names() for metric in _reads(name)})


def _try_preset(server: Server, name: str, keep_labels: Sequence[str]) -> list[Offer]:
    """An error ratio whose status is under another label is followed by a KPI that reads that label."""
    entry: dict[str, Any] = {"preset": name}
    preset = expand_preset(entry, keep_labels)
    query, instead = preset["query"], None
    try:
        trial = server.trial(query)
        lacks = list(missing_labels(query, server.source, keep_labels))
        if lacks and name.endswith("_errors"):
            instead = OwnMetrics(server, keep_labels).error_ratio_by_status(min(_reads(name)), query)
    except SourceError as error:
        return [Offer(entry, f"its query failed ({error.reason}): try it with a `selector`", used=False)]
    if "delay" in preset and any("latencyOffset" in note for note in trial.notes):
        entry["delay"] = "35s"  # VictoriaMetrics' newer points only repeat an older value.
    series, labels = trial.series, trial.label_sets
    if series > MAX_SERIES:
        return [Offer(entry, f"{series} series: give it a `selector`, or raise `max_series`", used=False)]
    if not lacks:  # a rate is empty until a new Prometheus has scraped twice
        return [Offer(entry, f"{series} series" if series else "no series yet", label_sets=labels)]
    remark = f"{series} series, but " * bool(series) + lacks[0].partition(";")[0]
    return [Offer(entry, remark, bool(series), labels), *([_with_labels(server, instead)] if instead else [])]


def _with_labels(server: Server, offer: Offer) -> Offer:
    with suppress(SourceError):  # `check` reports a query that fails
        return replace(offer, label_sets=server.trial(offer.entry["query"]).label_sets)
    return offer
