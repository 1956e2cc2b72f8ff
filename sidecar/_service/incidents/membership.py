"""Which group each series belongs to."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress

from sidecar._config import Config, KpiConfig
from sidecar._service.status import SeriesTable
from sidecar._sources.naming import exported_labels
from sidecar._sources.series import series_key, series_labels


class GroupIndex:
    """Maps series to groups. Only the configuration decides, so all shards and replicas agree."""

    def __init__(self, config: Config) -> None:
        self._group_by = config.incidents.group_by
        own = [set(routing_labels(kpi).items()) for kpi in config.kpis]
        self._shared = dict(set.intersection(*own)) if own else {}
        self._groups: dict[str, dict[str, str]] = {}  # by KPI and key
        self._counts: dict[str, Counter[str]] = {}
        self._known: dict[str, set[str]] = {}
        self.sizes: Counter[str] = Counter()  # how many series each group had when last scored
        self.labels: dict[str, dict[str, str]] = {}

    @property
    def known(self) -> set[str]:
        """The groups that have a series whose flag is known."""
        return set().union(*self._known.values())

    def group_of(self, kpi: KpiConfig, key: str) -> str:
        if known := self._groups.get(kpi.name, {}).get(key):
            return known
        labels = series_labels(key) | kpi.labels | {"kpi": kpi.name}
        names = next((item for item in self._group_by if all(map(labels.__contains__, item))), ("kpi",))
        chosen = {name: labels[name] for name in names}
        group = ", ".join(f"{name}={_unambiguous(text)}" for name, text in chosen.items())
        if group not in self.labels:
            ours = {"kpi": kpi.name, **routing_labels(kpi)} if "kpi" in chosen else self._shared
            self.labels[group] = _exported(kpi, chosen, ours) | {"incident_group": group}
        return group

    def service_names(self, groups: Iterable[str]) -> dict[str, set[str]]:
        """For each of `groups`, the names by which `incidents.dependencies` can refer to it."""
        return {group: {group, *self.labels[group].values()} for group in groups}

    def update(self, kpi: KpiConfig, table: SeriesTable) -> None:
        groups = self._groups.get(kpi.name, {})
        if list(groups) != table.keys:
            groups = self._groups[kpi.name] = {key: self.group_of(kpi, key) for key in table.keys}
        self._count(kpi.name, Counter(compress(groups.values(), table.exported.tolist())))
        self._known[kpi.name] = set(compress(groups.values(), (table.exported & table.known).tolist()))

    def prune(self, busy: Sequence[str]) -> None:
        """Forget the groups that have no series and are not in `busy`."""
        kept = {*busy}.union(*(groups.values() for groups in self._groups.values()))
        self.labels = {group: self.labels[group] for group in kept if group in self.labels}

    def _count(self, kpi: str, counts: Counter[str]) -> None:
        old = self._counts.get(kpi, Counter())
        if counts.items() != old.items():
            self.sizes, self._counts[kpi] = self.sizes + counts - old, counts


def routing_labels(kpi: KpiConfig) -> dict[str, str]:
    return {name: text for name, text in kpi.labels.items() if name != "severity"}


def _exported(kpi: KpiConfig, chosen: Mapping[str, str], ours: Mapping[str, str]) -> dict[str, str]:
    """A group's exported labels: `chosen` renamed as a series' own labels are, and `ours` unchanged."""
    theirs = {name: text for name, text in chosen.items() if name not in ours}
    labels = exported_labels(kpi.model_copy(update={"labels": {}}), series_key(theirs))
    del labels["kpi"]
    return {**ours, **labels}


def _unambiguous(text: str) -> str:
    return json.dumps(text, ensure_ascii=False) if re.search(r'[\x00-\x20,="]', text) else text
