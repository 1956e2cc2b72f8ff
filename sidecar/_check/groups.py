"""Whether `incidents.group_by` and `incidents.dependencies` fit the series that the KPIs return."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from sidecar._config import Config
from sidecar._formatting.text import listed, printable, suggestion

Labels = Mapping[str, str]
GroupBy = Sequence[Sequence[str]]


def fitting_item(group_by: GroupBy, labels: Iterable[str]) -> Sequence[str] | None:
    """The item of `group_by` by which a series with these labels joins a group. Every series has `kpi`."""
    names = {*labels, "kpi"}
    return next((item for item in group_by if names.issuperset(item)), None)


def half_fits(item: Sequence[str], series: Iterable[Iterable[str]]) -> bool:
    """Whether some series have a part of the item's labels, and none has them all."""
    return 0 < max((len({*labels, "kpi"} & set(item)) for labels in series), default=0) < len(set(item))


def grouping_warnings(config: Config, series_of: Mapping[str, list[Labels]]) -> Iterator[str]:
    """`series_of` has the labels of each KPI's series, including the KPI's own `labels`."""
    group_by = config.incidents.group_by
    every = {frozenset(labels) for series in series_of.values() for labels in series}
    if not group_by or not every:
        return
    keep = "if a preset aggregates a label away, add it to keep_labels"
    if not any(fitting_item(group_by, labels) for labels in every):
        cure = f"name some of their labels: {_label_names(every) or 'they have none'}; {keep}"
        yield f"incidents.group_by fits no series, so each KPI is its own group; {cure}"
        return
    for item in group_by:
        if half_fits(item, every):
            yield f"incidents.group_by: [{listed(item)}] fits no series, as none has all its labels; {keep}"
    for name, series in series_of.items():
        if loose := [labels for labels in series if not fitting_item(group_by, labels)]:
            cure = f"add one of their labels ({_label_names(loose) or 'none'}) to it, or end it with `kpi`"
            yield (
                f"KPI {name}: {len(loose)} of {len(series)} series fit no group in incidents.group_by, "
                f"so they page apart from other KPIs; keep one of its labels in the query, {cure}"
            )


def unknown_services(
    config: Config, series_of: Mapping[str, list[Labels]], key: str, names: Iterable[str]
) -> Iterator[str]:
    """A name in `incidents.dependencies` stands for the groups that have it as a label value."""
    known = {
        {**labels, "kpi": kpi}[name]
        for kpi, series in series_of.items()
        for labels in series
        for name in fitting_item(config.incidents.group_by, labels) or ("kpi",)
    }
    if known and (unknown := sorted(set(names) - known)):
        cure = f"a name must be the value of a group_by label, such as {listed(sorted(known))}"
        if len(unknown) == 1:
            cure = printable(suggestion(unknown[0], known, cure), 1000)
        fact = f"no group fits {listed(unknown)}, so those calls are ignored"
        yield f"incidents.dependencies.{key}: {fact}; {cure}"


def _label_names(series: Iterable[Iterable[str]]) -> str:
    return listed(sorted({name for labels in series for name in labels} - {"__name__"}))
