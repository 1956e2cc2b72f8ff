"""Parses PromQL with promql-parser."""

import re
from datetime import timedelta
from functools import lru_cache
from typing import Any

import promql_parser as library

from sidecar._config.kpi import QUERY_TOKEN
from sidecar._promql.tree import (
    Aggregate,
    Binary,
    Call,
    Matcher,
    Matching,
    Negation,
    Node,
    Number,
    Selector,
    Subquery,
    Text,
    literal,
)

# The library's time grows with the square of the nesting, and very deep nesting overflows its stack.
_MAX_OPERATIONS = 200
_MAX_DEPTH = 100
_OPERATION = re.compile(r"[-+*/%^(<>\[]|[=!]=|\b(?:and|or|unless|atan2)\b", re.IGNORECASE)

_MATCH_OPERATORS = {"Equal": "=", "NotEqual": "!=", "Re": "=~", "NotRe": "!~"}
_GROUPS = {"ManyToOne": "group_left", "OneToMany": "group_right"}
_DURATION_UNITS = {"d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000, "ms": 1}


@lru_cache(maxsize=256)
def parse(query: str) -> Node | None:
    """The query's tree, or None if the query is invalid, huge, or in a dialect such as MetricsQL."""
    if has_open_quote(query):
        return None
    code = QUERY_TOKEN.sub(lambda token: "" if token[0][0] in "\"'`#" else token[0], query)
    if len(_OPERATION.findall(code)) > _MAX_OPERATIONS:
        return None
    try:
        return _node(library.parse(QUERY_TOKEN.sub(_without_backticks, query)), 0)
    except (ValueError, OverflowError):
        return None


def has_open_quote(query: str) -> bool:
    """Whether a quote is never closed. It stops there, as tokenizing the rest would take quadratic time."""
    return any(token[0] in ('"', "'", "`") for token in QUERY_TOKEN.finditer(query))


def _without_backticks(token: re.Match[str]) -> str:
    """Rewrite a raw string in double quotes, because the library misreads its backslashes as escapes."""
    return literal(token[0][1:-1]) if token[0][0] == "`" and token[0][1:] else token[0]


def _node(expr: Any, depth: int) -> Node:
    def inner(operand: Any) -> Node:
        return _node(operand, depth + 1)

    if depth > _MAX_DEPTH:
        raise ValueError("the query is nested too deeply")
    match expr:
        case library.ParenExpr():
            return inner(expr.expr)
        case library.NumberLiteral():
            return Number(expr.val)
        case library.StringLiteral():
            return Text(expr.val)
        case library.VectorSelector():
            return _selector(expr, "")
        case library.MatrixSelector():
            return _selector(expr.vector_selector, _duration(expr.range))
        case library.SubqueryExpr():
            return Subquery(
                (inner(expr.expr),), f"{_duration(expr.range)}:{_duration(expr.step)}", _shift(expr)
            )
        case library.UnaryExpr():
            return Negation((inner(expr.expr),))
        case library.Call():
            return Call(expr.func.name, tuple(map(inner, expr.args)))
        case library.AggregateExpr():
            operands = tuple(inner(each) for each in (expr.param, expr.expr) if each is not None)
            grouping = expr.modifier
            without = grouping is not None and _name(grouping.type) == "Without"
            return Aggregate(str(expr.op), operands, tuple(grouping.labels) if grouping else (), without)
        case library.BinaryExpr():
            returns_bool = expr.modifier is not None and expr.modifier.return_bool
            return Binary(
                str(expr.op), (inner(expr.lhs), inner(expr.rhs)), _matching(expr.modifier), returns_bool
            )
    raise ValueError("the library has an expression that the tree lacks")


def _selector(expr: Any, window: str) -> Selector:
    if expr.matchers.or_matchers:
        raise ValueError("`or` between matchers is MetricsQL")
    found = [
        Matcher(each.name, _MATCH_OPERATORS[_name(each.op)], each.value) for each in expr.matchers.matchers
    ]
    name = next((each for each in found if each[:2] == ("__name__", "=")), None)
    metric = name.value if name else expr.name or ""
    return Selector(metric, tuple(each for each in found if each is not name), window, _shift(expr))


def _matching(modifier: Any) -> Matching:
    if modifier is None:
        return Matching()
    if modifier.fill_values.lhs is not None or modifier.fill_values.rhs is not None:
        raise ValueError("the tree has no place for `fill`")
    pairing = modifier.matching
    return Matching(
        on=pairing is not None and _name(pairing.type) == "Include",
        labels=tuple(pairing.labels) if pairing else (),
        group=_GROUPS.get(_name(modifier.card), ""),
        copied=tuple(modifier.group_labels or ()),
    )


def _shift(expr: Any) -> str:
    text = f" offset {_duration(expr.offset)}" if expr.offset else ""
    if (at := expr.at) is None:
        return text
    return f"{text} @ {at.at.timestamp() if at.at else _name(at.type).lower() + '()'}"


def _duration(span: timedelta | None) -> str:
    if not span:
        return ""
    milliseconds = round(span.total_seconds() * 1000)
    unit = next(unit for unit, size in _DURATION_UNITS.items() if milliseconds % size == 0)
    return f"{milliseconds // _DURATION_UNITS[unit]}{unit}"


def _name(member: object) -> str:
    """The library's enumerations print as Type.Member, and have no `name`."""
    return str(member).rpartition(".")[2]
