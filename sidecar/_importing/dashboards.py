"""Reads a Grafana dashboard, in the classic or the v2 format, into its queries and variables.

A dashboard is edited by many tools and versions, so a field of an unexpected type counts as absent.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sidecar._importing.candidate import one_line

_MAX_NESTING = 20
_PROMQL_SOURCES = ("prometheus", "victoriametrics-datasource", "victoriametrics-metrics", "thanos", "mimir")
_ANY_SOURCE = ("", "datasource", "mixed")  # the default source, or each query's own


@dataclass(frozen=True)
class Variable:
    kind: str  # query, custom, constant, textbox, interval and so on
    query: str  # for a custom variable, its options
    current: tuple[str, ...] = ()
    has_all: bool = False
    all_value: str = ""
    regex: str = ""

    @cached_property
    def longest_value(self) -> int:
        """The most characters that the variable can expand to in a query."""
        return max(len(self.query), len(self.all_value), len(self.regex), sum(map(len, self.current)))


@dataclass(frozen=True)
class Panel:
    id: str
    title: str
    kind: str
    collapsed: bool  # it is in a row that is closed until someone opens it
    targets: list["Target"]

    @cached_property
    def shown_targets(self) -> int:
        return sum(not target.hidden for target in self.targets)


@dataclass(frozen=True)
class Target:
    expr: str
    legend: str
    unit: str
    hidden: bool
    other_source: str  # the type of its data source, or empty if that source may accept PromQL


@dataclass(frozen=True)
class Dashboard:
    title: str
    uid: str
    panels: list[Panel]
    variables: dict[str, Variable]


def read_dashboard(data: Any) -> Dashboard | None:
    """Read an export, a reply of Grafana's API or a Kubernetes resource. None if it is no dashboard."""
    for body in (_at(data, "dashboard"), _at(data, "spec"), data):
        title, uid = (
            one_line(_text(body, "title"), 200),
            _text(body, "uid") or _text(data, "metadata", "name"),
        )
        if isinstance(_at(body, "elements"), dict):
            specs = [(_text(each, "kind"), _at(each, "spec")) for each in _list(body, "variables")]
            variables = {_text(spec, "name"): _variable(spec, kind, {}) for kind, spec in specs}
            return Dashboard(title, uid, list(_v2_panels(body)), variables)
        if isinstance(_at(body, "panels"), list) or isinstance(_at(body, "rows"), list):
            inputs = {f"${{{_text(each, 'name')}}}": _text(each, "value") for each in _list(body, "__inputs")}
            listed = _list(body, "templating", "list")
            variables = {_text(each, "name"): _variable(each, _text(each, "type"), inputs) for each in listed}
            return Dashboard(title, uid, list(_classic_panels(body, False, 0)), variables)
    return None


def _classic_panels(parent: Any, collapsed: bool, depth: int) -> Iterator[Panel]:
    for panel in [*_list(parent, "panels"), *_list(parent, "rows")] if depth < _MAX_NESTING else ():
        units = _Units(_at(panel, "fieldConfig"))
        # Before Grafana 7, a graph kept its unit on its axis, and a single-stat panel kept it in `format`.
        old_unit = _text(next(iter(_list(panel, "yaxes")), panel), "format")
        targets = [
            _target(
                each,
                units.of(_text(each, "refId"), _text(each, "legendFormat")) or old_unit,
                _is_set(each, "hide"),
                _text(each, "datasource", "type") or _text(panel, "datasource", "type"),
            )
            for each in _list(panel, "targets")
        ]
        kind = "library" if _at(panel, "libraryPanel") and not targets else _text(panel, "type")
        if targets or kind == "library":
            title = _text(panel, "title") or _text(panel, "libraryPanel", "name")
            yield Panel(_text(panel, "id"), title, kind, collapsed, targets)
        closed = collapsed or _is_set(panel, "collapsed") or _is_set(panel, "collapse")
        yield from _classic_panels(panel, closed, depth + 1)


def _v2_panels(body: dict[str, Any]) -> Iterator[Panel]:
    placed = dict(_placed(body.get("layout"), False, 0))
    for name in dict.fromkeys([*placed, *body["elements"]]):
        element = body["elements"].get(name)
        panel = _at(element, "spec")
        units, targets = _Units(_at(panel, "vizConfig", "spec", "fieldConfig")), []
        for each in (_at(query, "spec") for query in _list(panel, "data", "spec", "queries")):
            model = _at(each, "query", "spec")
            unit = units.of(_text(each, "refId"), _text(model, "legendFormat"))
            targets.append(_target(model, unit, _is_set(each, "hidden"), _plugin(_at(each, "query"))))
        kind = "library" if _text(element, "kind") == "LibraryPanel" else _plugin(_at(panel, "vizConfig"))
        yield Panel(_text(panel, "id"), _text(panel, "title"), kind, placed.get(name, False), targets)


def _plugin(part: Any) -> str:
    """The first drafts of v2 named the plugin in `kind`, and later ones name it in `group`."""
    kind = _text(part, "kind")
    return _text(part, "group") if kind in ("", "DataQuery", "VizConfig") else kind


def _placed(layout: Any, collapsed: bool, depth: int) -> Iterator[tuple[str, bool]]:
    """The names of the elements in a v2 layout, in order, and whether each is in a closed row."""
    if name := _text(layout, "spec", "element", "name"):
        yield name, collapsed
    spec = _at(layout, "spec")
    if spec and depth < _MAX_NESTING:
        for part in (_at(spec, "layout"), *_list(spec, "items"), *_list(spec, "rows"), *_list(spec, "tabs")):
            yield from _placed(part, collapsed or _is_set(spec, "collapse"), depth + 1)


def _target(model: Any, unit: str, hidden: bool, source: str) -> Target:
    may_speak_promql = (
        source in _ANY_SOURCE or "$" in source or any(name in source for name in _PROMQL_SOURCES)
    )
    return Target(
        _text(model, "expr"), _text(model, "legendFormat"), unit, hidden, source * (not may_speak_promql)
    )


class _Units:
    """A panel's default unit, and the units that its overrides give to single queries."""

    def __init__(self, settings: Any) -> None:
        self._default = _text(settings, "defaults", "unit")
        self._overrides = {
            (_text(override, "matcher", "id"), _text(override, "matcher", "options")): _text(each, "value")
            for override in _list(settings, "overrides")
            for each in _list(override, "properties")
            if _text(each, "id") == "unit"
        }

    def of(self, ref_id: str, legend: str) -> str:
        own = self._overrides.get(("byFrameRefID", ref_id)) or self._overrides.get(("byName", legend))
        return own or self._default


def _variable(spec: Any, kind: str, inputs: dict[str, str]) -> Variable:
    """A dashboard that was exported for sharing has the values of its constants in `inputs`."""
    places = (
        ("query",),
        ("query", "query"),
        ("query", "spec", "query"),
        ("query", "spec", "__legacyStringValue"),
    )
    query = next(filter(None, (_text(spec, *place) for place in places)), _text(spec, "definition"))
    chosen = _at(spec, "current", "value")
    values = [_text(each) for each in (chosen if isinstance(chosen, list) else [chosen])]
    return Variable(
        kind=kind.lower().removesuffix("variable"),
        query=inputs.get(query, query),
        current=tuple(inputs.get(value, value) for value in values if value and not value.startswith("$__")),
        has_all=_is_set(spec, "includeAll"),
        all_value=_text(spec, "allValue"),
        regex=_text(spec, "regex"),
    )


def _at(data: Any, *keys: str) -> Any:
    for key in keys:
        data = data.get(key) if isinstance(data, dict) else None
    return data


def _list(data: Any, *keys: str) -> list[dict[str, Any]]:
    found = _at(data, *keys)
    return [each for each in found if isinstance(each, dict)] if isinstance(found, list) else []


def _text(data: Any, *keys: str) -> str:
    if isinstance(found := _at(data, *keys), float):
        return repr(found).removesuffix(".0")
    return found if isinstance(found, str) else ""


def _is_set(data: Any, key: str) -> bool:
    return _at(data, key) in (True, "true")  # YAML's scalars are read as text
