"""The nodes of a PromQL query. `str` of a node is valid PromQL.

promql-parser's own nodes cannot be changed, and it prints strings without escaping them, so `parse`
converts them to these. Parentheses are not nodes: they are written where precedence needs them.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

METRIC_NAME = re.compile(r"[A-Za-z_:][\w:]*", re.ASCII)
LABEL_NAME = re.compile(r"[A-Za-z_]\w*", re.ASCII)

COMPARISONS = ("==", "!=", ">", ">=", "<", "<=")
SET_OPERATORS = ("and", "or", "unless")
_LEVELS = (("or",), ("and", "unless"), COMPARISONS, ("+", "-"), ("*", "/", "%", "atan2"), ("^",))
_PRECEDENCE = {operator: level for level, operators in enumerate(_LEVELS) for operator in operators}


def literal(text: str) -> str:
    """The text as a PromQL string on one line."""
    written = json.dumps(text, ensure_ascii=False)
    return "".join(
        each if each.isprintable() else ascii(each)[1:-1].replace(r"\x", r"\u00") for each in written
    )


def regex_escaped(text: str) -> str:
    return re.sub(r"[\\.+*?()|\[\]{}^$]", r"\\\g<0>", text)


def label_list(names: Iterable[str]) -> str:
    return ", ".join(name if LABEL_NAME.fullmatch(name) else literal(name) for name in dict.fromkeys(names))


class Matcher(NamedTuple):
    label: str
    operator: str
    value: str

    def __str__(self) -> str:
        return f"{label_list([self.label])}{self.operator}{literal(self.value)}"

    @property
    def needs_label(self) -> bool:
        """Whether only series that have the label can match."""
        has_empty_branch = "~" in self.operator and bool(re.search(r"(^|\|)(\.\*)?(\||$)", self.value))
        return (not self.value or has_empty_branch) == self.operator.startswith("!")


@dataclass(frozen=True)
class Number:
    value: float

    def __str__(self) -> str:
        return repr(self.value).removesuffix(".0")


@dataclass(frozen=True)
class Text:
    value: str

    def __str__(self) -> str:
        return literal(self.value)


@dataclass(frozen=True)
class Selector:
    metric: str  # empty unless the selector names exactly one metric
    matchers: tuple[Matcher, ...] = ()
    window: str = ""  # such as 5m
    shift: str = ""  # its `offset` and `@`, each after a space

    def __str__(self) -> str:
        name = self.metric if METRIC_NAME.fullmatch(self.metric) else ""
        named = [Matcher("__name__", "=", self.metric)] if self.metric != name else []
        inside = ", ".join(map(str, [*named, *self.matchers]))
        return name + f"{{{inside}}}" * bool(inside) + f"[{self.window}]" * bool(self.window) + self.shift

    def narrowed(self, *matchers: Matcher) -> "Selector":
        return replace(self, matchers=(*self.matchers, *matchers))


@dataclass(frozen=True)
class Call:
    function: str
    operands: tuple["Node", ...]

    def __str__(self) -> str:
        return f"{self.function}({', '.join(map(str, self.operands))})"


@dataclass(frozen=True)
class Aggregate:
    function: str
    operands: tuple["Node", ...]  # the vector is last, after a parameter such as topk's
    labels: tuple[str, ...] = ()
    without: bool = False

    def __str__(self) -> str:
        grouping = f" {'without' if self.without else 'by'} ({label_list(self.labels)}) "
        inside = ", ".join(map(str, self.operands))
        return f"{self.function}{grouping * bool(self.labels or self.without)}({inside})"


@dataclass(frozen=True)
class Subquery:
    operands: tuple["Node"]
    window: str  # such as 1h:5m
    shift: str = ""

    def __str__(self) -> str:
        return f"({self.operands[0]})[{self.window}]{self.shift}"


@dataclass(frozen=True)
class Negation:
    operands: tuple["Node"]

    def __str__(self) -> str:
        inner = self.operands[0]
        return f"-({inner})" if isinstance(inner, Binary | Negation) else f"-{inner}"


class Matching(NamedTuple):
    """How a binary operator pairs the series of its two sides."""

    on: bool = False  # True for `on (labels)`, and False for `ignoring (labels)`
    labels: tuple[str, ...] = ()
    group: str = ""  # group_left or group_right
    copied: tuple[str, ...] = ()  # the labels in the brackets of group_left or group_right

    def __str__(self) -> str:
        pairing = f" {'on' if self.on else 'ignoring'} ({label_list(self.labels)})"
        return pairing * any(self) + f" {self.group} ({label_list(self.copied)})" * bool(self.group)


ALL_LABELS = Matching()


@dataclass(frozen=True)
class Binary:
    operator: str
    operands: tuple["Node", "Node"]
    matching: Matching = ALL_LABELS
    returns_bool: bool = False

    def __str__(self) -> str:
        operator = f"{self.operator}{' bool' * self.returns_bool}{self.matching}"
        return f"{self._side(0)} {operator} {self._side(1)}"

    def _side(self, index: int) -> str:
        side = self.operands[index]
        if isinstance(side, Binary):
            tighter = _PRECEDENCE[side.operator] - _PRECEDENCE[self.operator]
            bare = tighter > 0 or (tighter == 0 and index == 0 and self.operator != "^")
        else:
            is_negative = isinstance(side, Negation) or (isinstance(side, Number) and side.value < 0)
            bare = not (is_negative and self.operator == "^")
        return str(side) if bare else f"({side})"


Node = Number | Text | Selector | Call | Aggregate | Subquery | Negation | Binary


def walk(node: Node, functions: tuple[str, ...] = ()) -> Iterator[tuple[Node, tuple[str, ...]]]:
    """Every node from left to right, with the functions and aggregations around it, the innermost last."""
    yield node, functions
    inside = (*functions, node.function) if isinstance(node, Call | Aggregate) else functions
    for operand in getattr(node, "operands", ()):
        yield from walk(operand, inside)


def rewritten(node: Node, change: Callable[[Node], Node]) -> Node:
    """The tree with `change` applied to every node, operands first."""
    if not isinstance(node, Number | Text | Selector):
        node = with_operands(node, [rewritten(operand, change) for operand in node.operands])
    return change(node)


def with_operands(node: Call | Aggregate | Subquery | Negation | Binary, operands: Iterable[Node]) -> Node:
    return replace(node, operands=tuple(operands))  # type: ignore[arg-type]


def selectors(node: Node | None) -> list[Selector]:
    """The selectors that name one metric, without their windows and offsets."""
    found = (each for each, _ in walk(node) if isinstance(each, Selector)) if node else ()
    return [Selector(each.metric, each.matchers) for each in found if each.metric]


def metrics(node: Node | None) -> list[str]:
    return list(dict.fromkeys(each.metric for each in selectors(node)))


def calls(node: Node, *functions: str) -> bool:
    return any(isinstance(each, Call | Aggregate) and each.function in functions for each, _ in walk(node))
