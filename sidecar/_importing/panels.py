"""Turns the queries of a dashboard's panels into candidates, the most valuable first."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import quote

from sidecar._config.kpi import query_role
from sidecar._discovery.offer import Skipped
from sidecar._importing.candidate import (
    CONSTANT,
    Candidate,
    counting_from_zero,
    flattened,
    kpi_name,
    one_line,
    unreadable,
)
from sidecar._importing.dashboards import Dashboard, Panel, Target
from sidecar._importing.splitting import ZERO, split
from sidecar._importing.variables import LISTED_BY, PLACE, SPLIT_BY, Resolver, Unresolved
from sidecar._promql.parser import parse
from sidecar._promql.tree import (
    Aggregate,
    Binary,
    Call,
    Matcher,
    Negation,
    Node,
    Number,
    Selector,
    calls,
    metrics,
    regex_escaped,
    rewritten,
    selectors,
    walk,
)

# Metrics of failures and of health may be constant for weeks, and are still worth watching.
FAILURE = re.compile(
    r"err(or|s)|fail|drop(ped|s|_)|reject|timeout|oom|evict|restart|deadlock|unavailable|\b5(\.\.|xx)"
)
HEALTH = re.compile(r"(\b|_)(up|success|ready|healthy|available)\b")

_CLOCK = re.compile(r"(?i).*(uptime|boot_time|start_time|_created$|timestamp|node_time_seconds).*")
_CAPACITY = re.compile(
    r".*(_info|_labels|Total_bytes|Limit_bytes|_limits?(_bytes)?|_maximum|_max_(bytes|fds|clients|connections)"
    r"|_capacity(_bytes)?|_allocatable|_cores|filesystem_size_bytes|_speed_bytes|_mtu_bytes|_version"
    r"|_resource_requests)|machine_\w+|pg_settings_\w+"
)
_LATENCY = re.compile(r"latency|duration|response.time")
_GOOD_NEWS = re.compile(r"success|availab|apdex|\bslo\b|budget|uptime|![~=]|\b1(00)? - ")
# Words in a title that say which direction is bad. The last such word counts, as in "Memory usage: Free".
_BAD_WAY = re.compile(
    r"\b(?:(?P<up>busy|used|usage|utili[sz]ation|pressure|load|saturation)|(?P<down>free|avail(?:able)?|idle))\b"
)
_SUCCESS = re.compile(r"success|availability|apdex")
_TRAFFIC = re.compile(r"network|traffic|bandwidth|throughput")  # both a rise and a drop can be faults
_SERVICE_LABELS: Sequence[str] = ("job", "service", "app", "namespace", "instance")  # the best first
_PERCENT = {"percent": 100, "percentunit": 1}
# A resource's `min_deviation`, by unit. It is absolute, because an idle disk or network is near 0, where
# even a harmless departure is a large percentage.
_SMALL_FOR_A_RESOURCE = {
    "percent": 5, "percentunit": 0.05, "Bps": 100_000, "binBps": 100_000, "bps": 800_000,
    "iops": 50, "pps": 100,
}  # fmt: skip
# Queries beyond these counts are ranked last, so that one panel or one family of metrics, such as
# node_memory_*, does not use up the dashboard's KPIs. A minor panel is a table, or is in a collapsed row.
_MOST_OF_A_FAMILY = 6  # applies only to minor panels
_FIRST_TARGETS = {False: 4, True: 2}  # queries of one panel, by whether the panel is minor


@dataclass(frozen=True)
class PanelOptions:
    window: int  # seconds, for `$__rate_interval`
    grafana_url: str = ""
    keep_labels: Sequence[str] = ()
    has_label: Callable[[str, str], bool] = lambda metric, label: True
    jobs_of: Callable[[str], set[str]] = lambda metric: set()

    def labels_to_keep(self, tree: Node) -> list[str]:
        """The names in `keep_labels` that every metric of the query has."""
        return [name for name in self.keep_labels if all(self.has_label(m, name) for m in metrics(tree))]


def from_dashboard(dashboard: Dashboard, options: PanelOptions) -> list[Candidate | Skipped]:
    """Rank open rows before collapsed ones, then services before resources, then in dashboard order."""
    resolver = Resolver(dashboard.variables, options.window)
    ranked: list[tuple[tuple[bool, ...], Candidate | Skipped]] = []
    families: Counter[str] = Counter()
    for panel in dashboard.panels:
        if panel.kind == "library":
            reason = "it is a library panel, whose query is not in the file"
            ranked.append(((), Skipped(_title(panel, None, resolver), reason)))
        taken = 0
        for target in (each for each in panel.targets if each.expr.strip() or each.other_source):
            try:
                candidate = _candidate(dashboard, panel, target, resolver, options)
            except Unresolved as reason:
                ranked.append(((), Skipped(_title(panel, target, resolver), str(reason))))
                continue
            minor, taken = panel.collapsed or panel.kind.startswith("table"), taken + 1
            is_resource = query_role(candidate.entry["query"]) == "resource"
            family = "_".join("".join(metrics(candidate.tree)[:1]).split("_")[:2])
            waits = taken > _FIRST_TARGETS[minor] or (minor and families[family] >= _MOST_OF_A_FAMILY)
            families[family] += not waits
            ranked.append(((waits, minor, is_resource), candidate))
    return [each for _, each in sorted(ranked, key=lambda pair: pair[0])]


def _candidate(
    dashboard: Dashboard, panel: Panel, target: Target, resolver: Resolver, options: PanelOptions
) -> Candidate:
    fault = unreadable(target.expr)
    for unfit, reason in (
        (target.other_source, f"its data source is {one_line(target.other_source, 50)}, not Prometheus"),
        (target.hidden, "its query is hidden"),
        (panel.kind == "heatmap", "it is a heatmap; watch a quantile of the histogram instead"),
        (fault, fault),
    ):
        if unfit:
            raise Unresolved(reason)
    expr, title = flattened(target.expr), _title(panel, target, resolver)
    annotations = {"title": title} if title else {}
    if dashboard.uid:
        view = f"?viewPanel={_in_url(panel.id)}" * bool(panel.id)
        annotations["dashboard_url"] = f"{options.grafana_url}/d/{_in_url(dashboard.uid)}{view}"

    def candidate(query: str, tree: Node | None, remark: str = "", **keys: str) -> Candidate:
        entry = {"name": kpi_name(title, tree), "query": query, **_judging(query, title, target.unit), **keys}
        identity = rewritten(tree, _essence) if tree else query
        return Candidate(title or entry["name"], entry | {"annotations": annotations}, tree, identity, remark)

    text = resolver.resolved(expr)
    if not (marked := parse(text)):
        remark = "it is not plain PromQL, so its aggregations may merge hosts" * (SPLIT_BY in text)
        return candidate(resolver.resolved(expr, marked=False), None, remark)
    marked = rewritten(counting_from_zero(_undecorated(marked)), _with_rate)
    _refuse_if_dull(marked)
    marked = rewritten(marked, lambda node: _within_listed_jobs(node, options))
    kept = [*options.labels_to_keep(marked), *_named_service(marked)]
    match tree := split(marked, kept, _absent_labels(marked, options)):
        case Binary("or", (counts, fallback)) if fallback == ZERO and _has_labels(counts):
            # Beside labelled series, `or vector(0)` only adds a constant series, so `missing: zero` replaces
            # it. The original query is the fallback, in case there are no labelled series yet.
            return replace(
                candidate(str(counts), counts, missing="zero"), fallback=candidate(str(tree), tree)
            )
    return candidate(str(tree), tree)


def _title(panel: Panel, target: Target | None, resolver: Resolver) -> str:
    """The panel's title, with the legend if that tells several queries apart."""
    parts = [panel.title]
    if target and target.legend != "__auto" and (target.hidden or panel.shown_targets > 1):
        legend = target.legend[:200]
        words = re.sub(r"\{\{.*?\}\}", "", legend).strip(" ,:-") or legend.replace("{", "").replace("}", "")
        parts.append(
            re.split(" [-\N{EN DASH}] ", words)[0] if len(words) > 20 else words
        )  # a long legend loses the explanation after its dash
    query = target.expr if target else ""
    cleaned = (one_line(resolver.title(one_line(part, 400), query), 200).strip(" ,:-") for part in parts)
    return ": ".join(filter(None, cleaned))


def _in_url(text: str) -> str:
    return quote(one_line(text, 60), safe="")


def _undecorated(node: Node) -> Node:
    """Remove what only tidies a chart: mirroring below the axis, hiding zeros, sorting and `topk`."""
    match node:
        case Negation((inner,)) | Binary("*", (inner, Number(-1.0)) | (Number(-1.0), inner)):
            return _undecorated(inner)
        case Binary(">" | "!=", (inner, Number(0.0)), returns_bool=False):
            return _undecorated(inner)
        case Aggregate("topk" | "bottomk", (_, inner)) | Call("sort" | "sort_desc", (inner,)):
            return _undecorated(inner)
    return node


def _with_rate(node: Node) -> Node:
    """`irate` reads only the last two scrapes before each point, and would miss the time between points."""
    return replace(node, function="rate") if isinstance(node, Call) and node.function == "irate" else node


def _within_listed_jobs(node: Node, options: PanelOptions) -> Node:
    """Narrow a selector to the jobs that the dashboard's variable offers.

    For example, every job has `up`. If the variable lists the instances that have `redis_up`, the panel only
    ever shows `up` for the Redis jobs, and so should the KPI.
    """
    if not isinstance(node, Selector):
        return node
    listed = {job for each in node.matchers if each.label == LISTED_BY for job in options.jobs_of(each.value)}
    node = replace(node, matchers=tuple(each for each in node.matchers if each.label != LISTED_BY))
    is_narrowed = any(each.label == "job" and each.value != ".*" for each in node.matchers)
    if listed and not is_narrowed and (own := options.jobs_of(node.metric)) & listed and own - listed:
        return node.narrowed(Matcher("job", "=~", "|".join(map(regex_escaped, sorted(listed)))))
    return node


def _essence(node: Node) -> Node:
    """Drop constant factors, windows and the order of matchers, so that duplicate queries compare equal."""
    match node:
        case Selector():
            return replace(node, matchers=tuple(sorted(node.matchers)), window="")
        case Binary("*" | "/", (inner, Number())) | Binary("*", (Number(), inner)):
            return inner
    return node


def _refuse_if_dull(tree: Node) -> None:
    names = metrics(tree)
    if not any(isinstance(node, Selector) for node, _ in walk(tree)):
        raise Unresolved(CONSTANT)
    if names and all(map(_CLOCK.fullmatch, names)) and not calls(tree, "changes", "resets"):
        raise Unresolved("it is an uptime or a clock")
    counts_cpus = names == ["node_cpu_seconds_total"] and not calls(tree, "rate", "increase")
    if counts_cpus or _is_inventory(tree):
        raise Unresolved("it is a capacity or an inventory, which hardly changes")


def _is_inventory(tree: Node) -> bool:
    """Whether the query reads only capacities. The right side of `and` only filters, so it is ignored."""
    match tree:
        case Binary("and" | "unless", (left, _)):
            return _is_inventory(left)
        case Selector(metric):
            return bool(_CAPACITY.fullmatch(metric))
    return all(map(_is_inventory, getattr(tree, "operands", ())))


def _named_service(tree: Node) -> list[str]:
    """The label to keep in a query that reads a single service: `job` for `sum(queue{job="cart"})`.

    Keeping that label changes no value, but lets the service's KPIs share one incident. The list is empty if
    the query is already split by a host or a service.
    """
    nodes = [node for node, _ in walk(tree)]
    read = [node.matchers for node in nodes if isinstance(node, Selector)]
    marked = (each.value for matchers in read for each in matchers if each.label == SPLIT_BY)
    grouped = (
        name for node in nodes if isinstance(node, Aggregate) and not node.without for name in node.labels
    )
    if any(map(PLACE.fullmatch, [*marked, *grouped])):
        return []
    shared = {each.label for each in set(read[0]).intersection(*read) if each.operator == "=" and each.value}
    return [label for label in _SERVICE_LABELS if label in shared][:1]


def _absent_labels(tree: Node, options: PanelOptions) -> set[str]:
    uses = [(each.metric, m.value) for each in selectors(tree) for m in each.matchers if m.label == SPLIT_BY]
    return {label for _, label in uses} - {
        label for metric, label in uses if options.has_label(metric, label)
    }


def _has_labels(node: Node) -> bool:
    if isinstance(node, Aggregate):
        return bool(node.labels) or node.without
    return isinstance(node, Selector) or any(map(_has_labels, getattr(node, "operands", ())))


def _judging(query: str, title: str, unit: str) -> dict[str, Any]:
    """Guess `direction`, `min_deviation` and `min_duration`, so that a small or brief departure is quiet."""
    unit, text = one_line(unit, 50), f"{title} {query}".lower()
    keys: dict[str, Any] = {"unit": unit} if unit else {}
    is_failure = bool(FAILURE.search(text))
    is_latency = bool(_LATENCY.search(text)) and unit in ("s", "ms", "\N{MICRO SIGN}s", "ns")
    if not _GOOD_NEWS.search(text) and (is_failure or is_latency):
        keys["direction"] = "up"
    elif unit in _PERCENT and _SUCCESS.search(title.lower()) and not FAILURE.search(title.lower()):
        keys["direction"] = "down"
    if query_role(query) == "resource":
        if not _TRAFFIC.search(text) and (words := list(_BAD_WAY.finditer(title.lower()))):
            keys.setdefault("direction", words[-1].lastgroup)
        size = None if is_failure and unit not in _PERCENT else _SMALL_FOR_A_RESOURCE.get(unit)
        return keys | {"min_deviation": size or "20%", "min_duration": "5m"}
    if is_latency:
        return keys | {"min_deviation": "20%", "min_duration": "2m"}
    if unit in _PERCENT:
        return keys | {"min_deviation": 0.005 * _PERCENT[unit]}
    if HEALTH.search(query):  # a rolling restart briefly lowers a count of healthy targets
        return keys | {"min_duration": "5m"} if query.startswith(("sum", "count")) else keys
    return keys | {"min_deviation": "10%"}
