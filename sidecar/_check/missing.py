"""Labels that a query relies on, and that its metrics do not have."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from sidecar._formatting.text import printable, suggestion
from sidecar._promql.parser import parse
from sidecar._promql.tree import Aggregate, Matcher, Node, Selector, calls, selectors, walk
from sidecar._sources.prometheus import PrometheusSource

HTTP_STATUS = "[1-5].."

_SERVER_ERROR = ("5..", "5.*", "5.+", "5xx", "5[0-9]{2}", "5[0-9][0-9]")


def missing_labels(query: str, source: PrometheusSource, optional: Collection[str] = ()) -> Iterator[str]:
    """Warnings, each with its cure. The query may group by `optional` labels in vain. Raises SourceError."""
    if not (tree := parse(query)):
        return
    by_metric: dict[str, list[Selector]] = defaultdict(list)
    for selector in selectors(tree):
        by_metric[selector.metric].append(selector)
    for each in by_metric.values():
        yield from _missing_in_matchers(each, source)
    if not calls(tree, "label_replace", "label_join", "count_values", "info"):  # these make labels
        needed = [label for label in _grouping_labels(tree) if label not in optional]
        yield from _missing_in_groups(needed, list(by_metric), source)


def _grouping_labels(tree: Node) -> list[str]:
    groupings = (node for node, _ in walk(tree) if isinstance(node, Aggregate) and not node.without)
    return list(dict.fromkeys(label for grouping in groupings for label in grouping.labels))


def jobs(source: PrometheusSource, *alternatives: Selector) -> set[str]:
    """The jobs that have a series of any of the selectors now."""
    found = source.instant(f"count by (job) ({' or '.join(map(str, alternatives))})")
    return {labels.get("job", "") for labels, _ in found}


def _missing_in_matchers(uses: Sequence[Selector], source: PrometheusSource) -> Iterator[str]:
    """Labels that are matched to the same value, such as `code` and `status`, are alternatives."""
    alternatives: dict[str, dict[str, None]] = defaultdict(dict)
    for use in uses:
        for each in (each for each in use.matchers if each.needs_label):
            alternatives[each.value][each.label] = None
    statuses = {tuple(labels) for value, labels in alternatives.items() if value in _SERVER_ERROR}
    for labels in dict.fromkeys(map(tuple, alternatives.values())):
        common = [
            m for m in uses[0].matchers if m.label not in labels and all(m in use.matchers for use in uses)
        ]
        scope = Selector(uses[0].metric, tuple(common))
        pattern = HTTP_STATUS if labels in statuses else ".+"
        having = jobs(source, *(scope.narrowed(Matcher(label, "=~", pattern)) for label in labels))
        # A job that lacks the label matters only for an error ratio, where it would be left out or read 0.
        if (not having or labels in statuses) and (lacking := jobs(source, scope) - having):
            yield _lack(scope, labels, labels in statuses, sorted(lacking) if having else [], source)


def _lack(
    scope: Selector, labels: Sequence[str], status: bool, only: list[str], source: PrometheusSource
) -> str:
    what = f"{'HTTP status in a ' * status}label {' or '.join(labels)}"
    where = f" in the job {printable(', '.join(only))}" * bool(only)
    effect = "no error can be counted" if status else "the query cannot match it"
    present = source.label_names(str(scope.narrowed(*(Matcher("job", "=", job) for job in only[:1]))))
    return f"{scope.metric} has no {what}{where}, so {effect}; {_cure(labels[0], present)}"


def _missing_in_groups(labels: list[str], metrics: list[str], source: PrometheusSource) -> Iterator[str]:
    for label in labels if metrics else ():
        labelled = (Selector(metric, (Matcher(label, "!=", ""),)) for metric in metrics)
        if label != "job" and not jobs(source, *labelled) and jobs(source, Selector(metrics[0])):
            cure = _cure(label, source.label_names(str(Selector(metrics[0]))))
            yield f"{metrics[0]} has no label {label}, so `by` cannot tell its series apart; {cure}"


def _cure(label: str, present: set[str]) -> str:
    names = sorted(present - {label})
    return printable(
        suggestion(
            label, names, f"write the query with the labels that it has: {', '.join(names) or 'none'}"
        ),
        400,
    )
