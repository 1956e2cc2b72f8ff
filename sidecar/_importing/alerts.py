"""Turns alerting rules into candidates: `expr > 0.05` becomes a KPI on `expr` with that bound.

A guard is a further condition that a rule joins on with `and` or `unless`, such as `and traffic > 1`.
"""

import math
import operator
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from sidecar._config.kpi import LABEL_NAME, MAX_LABELS, RESERVED_LABELS
from sidecar._discovery.offer import Skipped
from sidecar._domain.settings import DAY
from sidecar._formatting.units import format_duration
from sidecar._importing.candidate import (
    CONSTANT,
    Candidate,
    counting_from_zero,
    flattened,
    kpi_name,
    one_line,
    unreadable,
)
from sidecar._promql.parser import parse
from sidecar._promql.tree import (
    COMPARISONS,
    Aggregate,
    Binary,
    Call,
    Negation,
    Node,
    Number,
    Selector,
    calls,
    walk,
)
from sidecar._rulefiles import Rule

_MIRRORED = {">": "<", ">=": "<=", "<": ">", "<=": ">=", "==": "==", "!=": "!="}
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": math.pow}
_FINAL_THRESHOLD = re.compile(r"(.+?) ?([<>]=?) ?(-?[\d.]+(?:e[-+]?\d+)?)")
_TEMPLATE = re.compile(r"\{\{(.*?)\}\}")
_TINY = 1e-9
_NUDGE = 2e-7  # relative; just above the precision of the 32-bit floats that bounds are compared in


class _Condition(NamedTuple):
    """A rule, or one side of its `or`. It fires if `value` is out of bounds and every guard holds."""

    value: Node
    low: float | None = None
    high: float | None = None
    guards: tuple[Binary, ...] = ()  # each `and` or `unless` node; its right operand is the guard
    when_absent: bool = False


def from_rules(rules: Iterable[Rule]) -> list[Candidate | Skipped]:
    """A candidate for each rule, or the reason why the rule is skipped.

    Of several rules with the same query, only the first will be enabled. So they are sorted: those whose
    threshold can become `bounds` come first, and among those the one that would fire soonest.
    """
    found = [each for rule in rules for each in _from_rule(rule)]
    first_of: dict[object, int] = {}

    def order(numbered: tuple[int, Candidate | Skipped]) -> tuple[int, bool, float]:
        number, each = numbered
        if isinstance(each, Skipped):
            return number, False, 0
        bounds = {**each.optional, **each.entry}.get("bounds", {})
        room = bounds.get("max", 0) - bounds.get("min", 0)
        return first_of.setdefault(each.identity, number), bool(each.optional), room

    return [each for _, each in sorted(enumerate(found), key=order)]


def _from_rule(rule: Rule) -> Iterator[Candidate | Skipped]:
    if not rule.is_alert:
        yield Skipped(rule.name, "it is a recording rule")
    elif reason := unreadable(rule.expr):
        yield Skipped(rule.name, reason)
    elif not (tree := parse(rule.expr)):
        yield _from_dialect(rule)
    elif not any(isinstance(node, Selector) for node, _ in walk(tree)):
        yield Skipped(rule.name, CONSTANT)
    elif conditions := _merged(_conditions(tree)):
        yield from (_from_condition(rule, condition) for condition in conditions)
    else:
        yield Skipped(rule.name, "it does not compare a value with a threshold")


def _from_dialect(rule: Rule) -> Candidate | Skipped:
    """Convert a rule that cannot be parsed. It must be a single condition that ends in its threshold."""
    found = _FINAL_THRESHOLD.fullmatch(text := flattened(rule.expr))
    if (
        not found
        or re.search(r"(?i)\b(and|or|unless|if|ifnot)\b", text)
        or not isinstance(limit := parse(found[3]), Number)
    ):
        return Skipped(rule.name, "it is not plain PromQL, and does not end in a single threshold")
    return _candidate(rule, found[1], None, _compared(limit, found[2], limit.value))


def _conditions(node: Node) -> list[_Condition]:
    match node:
        case Binary("or", (left, right)):
            return _conditions(left) + _conditions(right)
        case Binary("and" | "unless", (left, _)):
            return [each._replace(guards=(*each.guards, node)) for each in _conditions(left)]
        case Call("absent" | "absent_over_time", (inner,)):
            present = inner if node.function == "absent" else Call("present_over_time", (inner,))
            return [_Condition(Aggregate("count", (present,)), when_absent=True)]
        case Binary(sign, (left, right), returns_bool=False) if sign in COMPARISONS:
            if (limit := _constant(right)) is not None:
                return [_compared(left, sign, limit)]
            if (limit := _constant(left)) is not None:
                return [_compared(right, _MIRRORED[sign], limit)]
            return [_compared(replace(node, operator="-"), sign, 0.0)]
    return []


def _compared(value: Node, sign: str, limit: float) -> _Condition:
    """Turn a comparison into bounds. A value equal to a bound does not flag, so `>=` and `<=` shift it."""
    hair = max(abs(limit) * _NUDGE, _TINY)
    match sign:
        case ">" | ">=":
            return _Condition(value, high=float(f"{limit - hair * (sign == '>='):.12g}"))
        case "<" | "<=":
            return _Condition(value, low=float(f"{limit + hair * (sign == '<='):.12g}"))
        case "!=":
            return _Condition(value, limit, limit)
    if limit == 0 and not (
        isinstance(value, Binary) and value.operator == "-"
    ):  # a difference may be negative, so a lower bound cannot stand for `== 0`
        return _Condition(value, low=1.0 if _counts_targets(value) else _TINY)
    return _Condition(Binary("==", (value, Number(limit)), returns_bool=True), high=0.0)


def _counts_targets(node: Node) -> bool:
    match node:
        case Aggregate("sum" | "min" | "max" | "count", (inner,)) | Binary("==" | ">", (inner, Number())):
            return _counts_targets(inner)
    return isinstance(node, Selector) and bool(re.search(r"(^|_)(up|success)$", node.metric))


def _constant(node: Node) -> float | None:
    """The value of an expression such as `14.4 * 0.001`."""
    match node:
        case Number(value):
            return value if math.isfinite(value) else None
        case Negation((inner,)):
            return _constant(Binary("*", (Number(-1.0), inner)))
        case Binary(sign, (left, right)) if sign in _ARITHMETIC:
            first, second = _constant(left), _constant(right)
            try:
                return (
                    None
                    if first is None or second is None
                    else _constant(Number(_ARITHMETIC[sign](first, second)))
                )
            except (ArithmeticError, ValueError):
                return None
    return None


def _merged(conditions: list[_Condition]) -> list[_Condition]:
    """`x > 5 or x < -5` is one KPI with two bounds, unless each side has steady guards of its own."""
    merged: dict[object, _Condition] = {}
    for each in conditions:
        key = each.value, tuple(guard.operands[1] for guard in _steady_guards(each))
        first = merged.setdefault(key, each)
        lows = [limit for limit in (first.low, each.low) if limit is not None]
        highs = [limit for limit in (first.high, each.high) if limit is not None]
        merged[key] = first._replace(low=max(lows, default=None), high=min(highs, default=None))
    return list(merged.values())


def _steady_guards(condition: _Condition) -> list[Binary]:
    """The guards that also hold in normal times, such as "the disk is writable" or "there is traffic".

    A guard on a trend, or on the same threshold over another window, holds only during a fault. If the query
    kept such a guard, it would return nothing in normal times, and the KPI would have no baseline.
    """

    def is_steady(guard: Binary) -> bool:
        test = guard.operands[1]
        same_limit = any(each[1:3] == condition[1:3] for each in _conditions(test))
        return guard.operator == "unless" or not (
            same_limit or calls(test, "predict_linear", "deriv", "delta")
        )

    return list(filter(is_steady, condition.guards))


def _from_condition(rule: Rule, condition: _Condition) -> Candidate:
    """If a guard had to be dropped, `bounds` would fire more often than the rule, so it is a comment."""
    condition = condition._replace(value=counting_from_zero(condition.value))
    guarded, steady = condition.value, _steady_guards(condition)
    for guard in steady:
        guarded = replace(guard, operands=(guarded, guard.operands[1]))
    candidate = _candidate(rule, str(guarded), guarded, condition, exact=len(steady) == len(condition.guards))
    if not steady:
        return candidate
    return replace(
        candidate, fallback=_candidate(rule, str(condition.value), condition.value, condition, False)
    )


def _candidate(
    rule: Rule, query: str, tree: Node | None, condition: _Condition, exact: bool = True
) -> Candidate:
    limits = {"min": condition.low, "max": condition.high}
    bounds = {
        key: int(limit) if limit.is_integer() else limit for key, limit in limits.items() if limit is not None
    }
    direction = "both" if len(bounds) == 2 else "up" if "max" in bounds else "down"
    labels = _named({name: text for name, text in rule.labels.items() if "{{" not in text}, RESERVED_LABELS)
    keys: dict[str, Any] = {
        "direction": direction,
        "min_duration": rule.duration and format_duration(min(rule.duration, DAY)),
        "min_deviation": _min_deviation(condition),
        "bounds": exact and bounds,
        "missing": condition.when_absent and "alert",
        "labels": labels,
        "annotations": _named({name: _untemplated(text) for name, text in rule.annotations.items()}),
    }
    entry = {
        "name": kpi_name(rule.name, tree),
        "query": query,
        **{key: each for key, each in keys.items() if each},
    }
    remarks = ["the rule has further conditions, so its threshold is a comment"] * (not exact)
    if rule.duration > DAY:
        remarks.append(f"its `for` of {format_duration(rule.duration)} became 1d, the longest min_duration")
    if dropped := [name for name in rule.labels if name not in labels and rule.labels[name]]:
        remarks.append(f"without the templated or reserved labels {', '.join(dropped)}")
    routing = sorted((name, text) for name, text in labels.items() if name != "severity")
    optional = {"bounds": bounds} if bounds and not exact else {}
    return Candidate(rule.name, entry, tree, (query, direction, tuple(routing)), "; ".join(remarks), optional)


def _min_deviation(condition: _Condition) -> float | str:
    """Usually a twentieth of the rule's threshold: a smaller departure is not worth a page."""
    low, high = condition.low, condition.high
    if high is not None or low is None:
        return float(f"{high / 20:.2g}") if high and high > 0 else 0.0
    if _counts_targets(condition.value):
        return "100%"  # a rolling restart lowers the count, so only the rule's own threshold may flag
    for whole in (1, 100):
        if 0.9 * whole <= low < whole:  # a share of successes, such as 99.9%
            return float(f"{(whole - low) / 20:.2g}")
    return "10%"


def _named(texts: Mapping[str, str], reserved: tuple[str, ...] = ()) -> dict[str, str]:
    """The labels or annotations that the configuration accepts, each on one line."""
    names = (name for name in texts if LABEL_NAME.fullmatch(name) and not name.startswith("__"))
    usable = [(name, one_line(texts[name])) for name in names if name not in reserved]
    return dict([pair for pair in usable if pair[1]][:MAX_LABELS])


def _untemplated(text: str) -> str:
    """A KPI's annotations are fixed text, so `{{ $labels.instance }}` becomes `<instance>`."""

    def placeholder(template: re.Match[str]) -> str:
        named = re.search(r"(?:\$labels|\.Labels)\.(\w+)|[$.]([Vv]alue)\b", template[1])
        return f"<{named[1] or 'value'}>" if named else ""

    return _TEMPLATE.sub(placeholder, one_line(text, 2048))
