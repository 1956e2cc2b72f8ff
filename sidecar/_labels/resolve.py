"""From labels to spans: which KPI, which series and which points each one means."""

import difflib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from urllib.parse import unquote

from sidecar._config import KpiConfig
from sidecar._labels.label import Label, Match, Problem
from sidecar._labels.tags import match_tags
from sidecar._sources.naming import exported_labels
from sidecar._sources.series import series_key, series_labels
from sidecar._text import printable, quoted, suggestion
from sidecar._track import Span


class SeriesIndex:
    """Finds a KPI's series by their own labels, or by those that its metrics and alerts show."""

    def __init__(self, kpi: KpiConfig, keys: Iterable[str]) -> None:
        self._kpi = kpi
        self._keys = list(keys)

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

    def select(self, match: Match) -> frozenset[str]:
        wanted: dict[str, set[str]] = defaultdict(set)
        for name, value in match:
            wanted[name] |= self._with(name, value)
        return frozenset(set.intersection(*wanted.values()) if wanted else self._keys)

    def nearest(self, match: Match) -> Match:
        """What a match that selects nothing may have meant: the same labels of the most similar series."""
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
        """A value that itself looks percent-encoded, typed as it is, has been decoded once too often."""
        return {
            (name, unquote(value)): keys
            for name, values in self._by_label.items()
            for value, keys in values.items()
            if "%" in value
        }


def _closest(word: str, choices: Iterable[str]) -> str:
    return next(iter(difflib.get_close_matches(word, list(choices), 1, 0)), "")


def on_grid(start: int, end: int, step: int) -> tuple[int, int]:
    """The first and last point in a span, or the nearest point if it holds none."""
    first, last = -(-start // step) * step, end // step * step
    if first <= last:
        return first, last
    nearest = (start + end + step) // (2 * step) * step
    return nearest, nearest


def spans_of(kpi: KpiConfig, labels: Iterable[Label], keys: Iterable[str]) -> list[Span]:
    index, spans = SeriesIndex(kpi, keys), []
    for label in labels:
        chosen = index.select(label.match) if label.match else None
        if chosen is None or chosen:
            spans.append(Span(label.kind, *on_grid(label.start, label.end, kpi.step), chosen, label.id))
    return spans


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
        """With no KPI, all of them."""
        return list(self.labels if kpi is None else self.by_kpi.get(kpi, ()))

    def kpi(self, name: str) -> KpiConfig | None:
        return self._kpis.get(name.lower())

    def unknown(self, name: str) -> str:
        cure = "correct the name, or add it to a KPI's previous_names"
        return (
            f"there is no KPI {quoted(name)}; {suggestion(name, (k.name for k in self._kpis.values()), cure)}"
        )

    def problems(self, unreadable: Iterable[Problem], keys_of: Mapping[str, Iterable[str]]) -> list[Problem]:
        """Matching nothing is judged only for the KPIs in `keys_of`."""
        named = [
            Problem(each.id, each.reason, each.message, kpi.name if (kpi := self.kpi(each.kpi)) else "")
            for each in unreadable
        ]
        return [*named, *self._nameless, *self._unmatched(keys_of)]

    @cached_property
    def _nameless(self) -> list[Problem]:
        strangers = [(label, name) for label in self.labels for name in label.kpis if not self.kpi(name)]
        messages = {name: self.unknown(name) for name in {name for _, name in strangers}}
        return [
            Problem(label.id, "unknown_kpi", f"{_title(label)}: {messages[name]}")
            for label, name in strangers
        ]

    def _unmatched(self, keys_of: Mapping[str, Iterable[str]]) -> Iterator[Problem]:
        for name, keys in keys_of.items():
            if kpi := self.kpi(name):
                index = SeriesIndex(kpi, keys)
                for label in self.by_kpi.get(kpi.name, ()):
                    if label.match and not index.select(label.match):
                        tags = printable(" ".join(match_tags(label.match)))
                        cure = "correct it, and write a colon in a value as %3A"
                        message = f"{_title(label)}: no series of {kpi.name} has {tags}; {cure}"
                        yield Problem(label.id, "no_match", message, kpi.name)


def _title(label: Label) -> str:
    return (
        f"annotation {label.remote.id}" if label.remote and label.origin == "grafana" else f"label {label.id}"
    )
