"""Turns labels into spans, by finding the KPI, the series and the points that each label covers."""

import difflib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple
from urllib.parse import unquote

from sidecar._config import KpiConfig
from sidecar._domain.track import Span
from sidecar._formatting.text import printable, quoted, suggestion
from sidecar._labels.label import Label, Match, Problem
from sidecar._labels.periods import Timeline, covers_half, much_longer, on_grid
from sidecar._labels.tags import match_tags
from sidecar._sources.naming import exported_labels
from sidecar._sources.series import series_key, series_labels


class SeriesIndex:
    """Finds a KPI's series by their own labels, or by those that its metrics and alerts show."""

    def __init__(self, kpi: KpiConfig, keys: Iterable[str]) -> None:
        self._kpi = kpi
        self._keys = list(keys)
        self._selected: dict[tuple[Match, bool], frozenset[str]] = {}

    @cached_property
    def _by_label(self) -> dict[str, dict[str, set[str]]]:
        index: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
        for key in self._keys:
            for name, value in series_labels(key).items():
                index[name][value].add(key)
        own_names = {name: name for name in index}
        for shown, name in exported_labels(self._kpi, series_key(own_names)).items():
            if name in own_names and shown != "kpi" and shown not in self._kpi.labels:
                index.setdefault(shown, index[name])
        return index

    def select(self, match: Match, exact: bool = False) -> frozenset[str]:
        """The series that have these Prometheus labels and, if `exact`, no others."""
        if (match, exact) not in self._selected:
            self._selected[match, exact] = self._select(match, exact)
        return self._selected[match, exact]

    def _select(self, match: Match, exact: bool) -> frozenset[str]:
        wanted: dict[str, list[set[str]]] = defaultdict(list)
        for name, value in match:
            wanted[name].append(self._with(name, value))
        by_name = (parts[0] if len(parts) == 1 else set().union(*parts) for parts in wanted.values())
        found = set.intersection(*sorted(by_name, key=len)) if wanted else self._keys
        return frozenset(key for key in found if not exact or len(series_labels(key)) <= len(wanted))

    def nearest(self, match: Match) -> Match:
        """For a match that selects nothing, the same Prometheus labels of the most similar series."""
        names = {name: _closest(name, self._by_label) for name, _ in match}
        left, found = set(self._keys), []
        for name, value in match:
            if same := left & self._with(name, value):
                left = same
                found.append((name, value))
            elif values := {v: k for v, k in self._by_label.get(names[name], {}).items() if k & left}:
                closest = _closest(value, values)
                left &= values[closest]
                found.append((names[name], closest))
        return tuple(found)

    def _with(self, name: str, value: str) -> set[str]:
        values = self._by_label.get(name, {})
        if value in values:
            return values[value]
        if {**self._kpi.labels, "kpi": self._kpi.name}.get(name) == value:
            return set(self._keys)
        return self._encoded.get((name, value), set())

    @cached_property
    def _encoded(self) -> dict[tuple[str, str], set[str]]:
        """Indexes values with a `%` by their decoded form, because tags are decoded when they are read."""
        return {
            (name, unquote(value)): keys
            for name, values in self._by_label.items()
            for value, keys in values.items()
            if "%" in value
        }


def _closest(word: str, choices: Iterable[str]) -> str:
    return next(iter(difflib.get_close_matches(word, list(choices), 1, 0)), "")


def spans_of(kpi: KpiConfig, labels: Iterable[Label], keys: Iterable[str]) -> list[Span]:
    index, resolved = SeriesIndex(kpi, keys), []
    for label in labels:
        chosen = index.select(label.match, label.exact) if label.match or label.exact else None
        if chosen is None or chosen:
            resolved.append(_Resolved(*on_grid(label.start, label.end, kpi.step), label, chosen))
    false_alarms = Timeline([each for each in resolved if each.label.kind == "normal" and each.keys])
    spans = []
    for each in resolved:
        chosen = each.keys
        if each.label.kind == "anomaly" and (cleared := _cleared(each, false_alarms, kpi.step)):
            chosen = (chosen or index.select(())) - cleared
        if chosen is None or chosen:
            spans.append(Span(each.label.kind, each.start, each.end, chosen, each.label.id))
    return spans


class _Resolved(NamedTuple):
    start: int
    end: int
    label: Label
    keys: frozenset[str] | None


def _cleared(anomaly: _Resolved, false_alarms: Timeline[_Resolved], step: int) -> set[str]:
    """The series that an anomaly on many series leaves out, because their part in it was judged normal."""

    def narrowness(label: Label) -> tuple[bool, int]:
        return label.exact, len(dict(label.match))

    return {
        key
        for each in ([] if anomaly.label.exact else false_alarms.overlapping(anomaly.start, anomaly.end))
        if narrowness(each.label) > narrowness(anomaly.label)
        and covers_half(each, anomaly, step)
        and not much_longer(each, anomaly, step)
        for key in each.keys or ()
    }


class LabelIndex:
    """The labels of each configured KPI, under its present name."""

    def __init__(self, kpis: Iterable[KpiConfig], labels: Iterable[Label]) -> None:
        self._kpis = {name.lower(): kpi for kpi in kpis for name in (kpi.name, *kpi.previous_names)}
        self.labels = sorted(labels, key=lambda label: (label.start, label.end, label.id))
        self.by_kpi: dict[str, list[Label]] = {}
        for label in self.labels:
            for name in {kpi.name for each in label.kpis if (kpi := self.kpi(each))}:
                self.by_kpi.setdefault(name, []).append(label)

    def spans(self, kpi: str, keys: Iterable[str]) -> list[Span]:
        """The KPI's labels as spans. A label that is narrowed to none of `keys` is left out."""
        config = self.kpi(kpi)
        return spans_of(config, self.of(config.name), keys) if config else []

    def of(self, kpi: str | None) -> list[Label]:
        """The labels of a KPI or, with no KPI, all labels."""
        return list(self.labels if kpi is None else self.by_kpi.get(kpi, ()))

    def kpi(self, name: str) -> KpiConfig | None:
        return self._kpis.get(name.lower())

    def unknown(self, name: str) -> str:
        cure = "correct the name, or add it to a KPI's previous_names"
        return (
            f"there is no KPI {quoted(name)}; {suggestion(name, (k.name for k in self._kpis.values()), cure)}"
        )

    def problems(self, unreadable: Iterable[Problem], keys_of: Mapping[str, Iterable[str]]) -> list[Problem]:
        """A label is reported as matching no series only if its KPI is in `keys_of`."""
        named = [
            Problem(each.id, each.reason, each.message, kpi.name if (kpi := self.kpi(each.kpi)) else "")
            for each in unreadable
        ]
        return [*named, *self._unknown_kpis, *self._unmatched(keys_of)]

    @cached_property
    def _unknown_kpis(self) -> list[Problem]:
        unknown = [(label, name) for label in self.labels for name in label.kpis if not self.kpi(name)]
        messages = {name: self.unknown(name) for name in {name for _, name in unknown}}
        return [
            Problem(label.id, "unknown_kpi", f"{_title(label)}: {messages[name]}") for label, name in unknown
        ]

    def _unmatched(self, keys_of: Mapping[str, Iterable[str]]) -> Iterator[Problem]:
        for name, keys in keys_of.items():
            if kpi := self.kpi(name):
                index = SeriesIndex(kpi, keys)
                for label in self.by_kpi.get(kpi.name, ()):
                    if label.match and not index.select(label.match, label.exact):
                        tags = printable(" ".join(match_tags(label.match)))
                        cure = "correct it, and write a colon in a value as %3A"
                        message = f"{_title(label)}: no series of {kpi.name} has {tags}; {cure}"
                        yield Problem(label.id, "no_match", message, kpi.name)


def _title(label: Label) -> str:
    return (
        f"annotation {label.remote.id}" if label.remote and label.origin == "grafana" else f"label {label.id}"
    )
