"""Gathers the series of the configured KPIs for the ranking of suspects, and says which group each is in."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import groupby

import numpy as np

from sidecar._config import Config, KpiConfig
from sidecar._domain.errors import SidecarError
from sidecar._labels.events import SERVICE_LABELS
from sidecar._service.incidents.membership import GroupIndex
from sidecar._sources.series import series_labels
from sidecar._state.history import History, Slab
from sidecar._suspects.metric import Metric, meaning_of
from sidecar._suspects.movement import baseline_start
from sidecar._suspects.ranking import Calls, Suspect, rank_suspects

# Without `incidents.group_by`, a series is grouped by the first of these labels that it has.
_DEFAULT_GROUP_BY = (*SERVICE_LABELS, "instance")
DEFAULT_SPAN = 15 * 60  # seconds, for a span that is given only one end
_POINTS_AT_ONCE = 500_000
_MOST_POINTS = 50_000_000  # in one ranking; more would keep a core from scoring for too long
_JUST_ENDED = 600  # A series that ended up to this many seconds before the baseline is still read.

Read = Callable[[Sequence[str]], Slab]


class Investigation:
    """One span, over KPIs that are added one by one. Points are read only while they are being ranked."""

    def __init__(self, config: Config, start: float, end: float) -> None:
        if not config.incidents.group_by:
            group_by = tuple((name,) for name in _DEFAULT_GROUP_BY)
            incidents = config.incidents.model_copy(update={"group_by": group_by})
            config = config.model_copy(update={"incidents": incidents})
        self.config, self.start, self.end = config, start, end
        self._index = GroupIndex(config)
        self._parts: list[tuple[KpiConfig, dict[str, str], Read]] = []
        self._points = 0

    @property
    def groups(self) -> set[str]:
        return set(self._index.labels)

    def labels(self, group: str) -> dict[str, str]:
        """The Prometheus labels of a group that has a series here."""
        return {name: text for name, text in self._index.labels[group].items() if name != "incident_group"}

    def add(
        self, kpi: KpiConfig, keys: Sequence[str], read: Read, only: Collection[str] | None = None
    ) -> None:
        """Add a KPI. `read` returns points from `baseline_start` on, and `only` limits the groups."""
        groups = {key: self._index.group_of(kpi, key) for key in keys}
        groups = {key: group for key, group in groups.items() if only is None or group in only}
        self._parts.append((kpi, groups, read))
        self._points += len(groups) * self._steps(kpi)
        if self._points > _MOST_POINTS:
            raise SidecarError(f"that span holds more than {_MOST_POINTS:,} points; choose a shorter one")

    def add_stored(self, kpi: KpiConfig, history: History, only: Collection[str] | None = None) -> None:
        if self.end < self.start:  # the span is in the future
            return
        first = baseline_start(self.start, kpi.step)
        stored = history.series().values()
        keys = [each.key for each in stored if each.first <= self.end and each.last >= first - _JUST_ENDED]
        self.add(kpi, keys, lambda some: history.read(some, first, self.end), only)

    def group_calls(self, calls: Calls) -> set[tuple[str, str]]:
        """Calls between groups, from calls between names: a name stands for the groups that have it.

        A call that passes through a service without KPIs, such as a gateway, counts as a direct one.
        """
        named: dict[str, set[str]] = defaultdict(set)
        for group in self._index.labels:
            for name in (group, *self.labels(group).values()):
                named[name].add(group)
        callees: dict[str, set[str]] = defaultdict(set)
        for caller, callee in calls:
            callees[caller].add(callee)
        pairs = set()
        for caller in callees.keys() & named.keys():
            reached = set(callees[caller])
            while (
                further := set().union(*(callees.get(name, ()) for name in reached - named.keys())) - reached
            ):
                reached |= further
            pairs |= {
                (a, b) for name in reached for b in named.get(name, ()) for a in named[caller] if a != b
            }
        return pairs

    def suspects(
        self, calls: Calls = (), zone: str | None = None, only: Collection[str] | None = None
    ) -> list[Suspect]:
        """Rank the groups. `calls` are between service names, as in `incidents.dependencies`."""
        zone = zone or zone_of(self.config)
        return rank_suspects(self.metrics(only), self.start, self.end, self.group_calls(calls), zone)

    def metrics(self, only: Collection[str] | None = None) -> Iterator[Metric]:
        for kpi, added, read in self._parts:
            groups = {key: group for key, group in added.items() if only is None or group in only}
            titles = _titles(kpi, groups)
            for keys in _batches(groups, max(1, _POINTS_AT_ONCE // self._steps(kpi))):
                slab = read(keys)
                values = slab.values[:, slab.known].astype(np.float64)
                if kpi.missing == "zero":
                    values[np.isnan(values)] = 0
                yield Metric(
                    name=kpi.name,
                    meaning=meaning_of(kpi.name, kpi.role, kpi.direction),
                    times=slab.start + kpi.step * np.flatnonzero(slab.known).astype(np.float64),
                    values=values,
                    groups=[groups[key] for key in keys],
                    keys=keys,
                    titles=[titles[key] for key in keys],
                    unit=kpi.unit,
                )

    def _steps(self, kpi: KpiConfig) -> int:
        return max(1, int(self.end - baseline_start(self.start, kpi.step)) // kpi.step + 1)


def zone_of(config: Config) -> str:
    """The time zone that all KPIs share, or else UTC."""
    zones = {kpi.timezone for kpi in config.kpis}
    return zones.pop() if len(zones) == 1 else "UTC"


def stored_investigation(
    config: Config,
    histories: Mapping[str, History],
    start: float,
    end: float,
    groups: Collection[str] | None = None,
) -> Investigation:
    """Investigate the stored history of some groups, or all.

    It reads the disk, so scoring must not call it.
    """
    investigation = Investigation(config, start, end)
    for kpi in config.kpis:
        if kpi.name in histories:
            investigation.add_stored(kpi, histories[kpi.name], groups)
    return investigation


def _batches(groups: Mapping[str, str], size: int) -> Iterator[list[str]]:
    """Yield about `size` keys at a time.

    A group stays whole, because its series are compared with each other.
    """
    batch: list[str] = []
    for _, keys in groupby(sorted(groups, key=groups.__getitem__), groups.__getitem__):
        batch += keys
        if len(batch) >= size:
            yield batch
            batch = []
    if batch:
        yield batch


def _titles(kpi: KpiConfig, groups: Mapping[str, str]) -> dict[str, str]:
    """Each series' KPI, with the labels that set the series apart from the others of its group."""
    pairs = {key: series_labels(key).items() for key in groups}
    shared: dict[str, set[tuple[str, str]]] = {}
    for key, group in groups.items():
        shared.setdefault(group, set(pairs[key])).intersection_update(pairs[key])
    titles = {}
    for key, group in groups.items():
        own = ", ".join(f'{name}="{text}"' for name, text in pairs[key] if (name, text) not in shared[group])
        titles[key] = f"{kpi.name}{{{own}}}" if own else kpi.name
    return titles
