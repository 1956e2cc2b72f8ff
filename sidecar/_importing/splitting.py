"""Rewrites a panel's query for one host into a query that gives a series for each host.

`sum(load{instance="$host"}) / scalar(count(cpus{instance="$host"}))` must become
`sum by (instance) (load) / on (instance) group_left () count by (instance) (cpus)`. Each label that a
variable chose is carried up the tree: aggregations keep it, and operators pair their sides by it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from sidecar._importing.candidate import or_zero
from sidecar._importing.variables import SPLIT_BY, Unresolved
from sidecar._promql.tree import (
    ALL_LABELS,
    SET_OPERATORS,
    Aggregate,
    Binary,
    Call,
    Matching,
    Node,
    Number,
    Selector,
    Text,
    with_operands,
)

ZERO = Call("vector", (Number(0.0),))


class _Split(NamedTuple):
    node: Node
    carried: frozenset[str] = frozenset()  # the labels to split by that this node's series have
    added: frozenset[str] = frozenset()  # the carried labels that the original query had aggregated away
    was_scalar: bool = False  # it was inside scalar(), and so applies to every series of the other side


def split(tree: Node, keep_labels: Sequence[str] = (), absent: Iterable[str] = ()) -> Node:
    """Split the query by the labels that `variables` marked, and by `keep_labels`.

    `absent` lists marked labels that the metrics do not have, such as `cluster` at a site with one cluster.
    """
    return _Splitter(frozenset(keep_labels), frozenset(absent)).visit(tree).node


class _Splitter(NamedTuple):
    kept: frozenset[str]
    absent: frozenset[str]

    def visit(self, node: Node) -> _Split:
        if isinstance(node, Number | Text):
            return _Split(node)
        if isinstance(node, Selector):
            return self._selector(node)
        parts = [self.visit(operand) for operand in node.operands]
        if isinstance(node, Binary):
            return self._paired(node, parts)
        if isinstance(node, Call) and node.function == "scalar":
            if parts[0].carried - self.kept:
                return parts[0]._replace(added=parts[0].carried, was_scalar=True)
            return _Split(Call("scalar", (split(node.operands[0], (), self.absent),)))
        if len(parts) > 1 and any(part.was_scalar for part in parts):
            raise Unresolved("it passes scalar() of one host to a function, so it cannot cover every host")
        main = next((part for part in parts if part.carried), _Split(node))
        if isinstance(node, Call) and node.function == "vector" and main.was_scalar:
            return main._replace(was_scalar=False)
        if isinstance(node, Call) and node.function.startswith("absent") and main.carried - self.kept:
            raise Unresolved("absent() cannot give a series for each host")
        changed = with_operands(node, (part.node for part in parts))
        return _aggregate(changed, main) if isinstance(changed, Aggregate) else main._replace(node=changed)

    def _paired(self, node: Binary, parts: list[_Split]) -> _Split:
        """Split a binary operation. A side that many series share, like a total, ignores `keep_labels`."""
        paired = _binary(node, *parts)
        group = paired.node.matching.group if isinstance(paired.node, Binary) else ""
        if not self.kept or not (group or node.operator in ("and", "unless")):
            return paired
        shared = 0 if group == "group_right" else 1
        parts[shared] = self._replace(kept=frozenset()).visit(node.operands[shared])
        return _binary(node, *parts)

    def _selector(self, node: Selector) -> _Split:
        marked = {each.value for each in node.matchers if each.label == SPLIT_BY}
        matchers = (each for each in node.matchers if each.label != SPLIT_BY and each[1:] != ("=~", ".*"))
        bare = replace(node, matchers=tuple(dict.fromkeys(matchers)))
        if not bare.metric and not any(each.needs_label for each in bare.matchers):
            raise Unresolved("without its variables it would read every metric")
        return _Split(bare, frozenset(marked - self.absent) | self.kept)


def _aggregate(node: Aggregate, inner: _Split) -> _Split:
    labels = set(node.labels)
    lost = inner.carried & labels if node.without else inner.carried - labels
    new = _less(node.labels, lost) if node.without else (*node.labels, *sorted(lost))
    keeps_series = node.function in ("topk", "bottomk", "limitk", "limit_ratio")
    added = inner.added if keeps_series else inner.added | lost
    return _Split(replace(node, labels=new), inner.carried, added)


def _binary(node: Binary, left: _Split, right: _Split) -> _Split:
    node = replace(node, operands=(left.node, right.node))
    if node.operator == "/" and left.added and left.carried == right.carried and node.matching == ALL_LABELS:
        match left.node:
            case Binary("or", (part, fallback)) if fallback == ZERO:  # vector(0) has no labels to match
                node = or_zero(replace(node, operands=(part, right.node)))
    if _is_scalar(left.node) or _is_scalar(right.node) or right.node == ZERO:
        return (right if _is_scalar(left.node) else left)._replace(node=node)

    both, matching = left.carried & right.carried, node.matching
    if left.was_scalar or right.was_scalar:
        # The result takes the labels of the side that was a vector. If both sides were scalars, it takes
        # those of the side that has more labels.
        many = left if right.was_scalar and (not left.was_scalar or left.carried >= right.carried) else right
        group = "group_left" if many is left else "group_right"
        return many._replace(node=replace(node, matching=Matching(True, tuple(sorted(both)), group)))

    if matching.on:
        labels = (*matching.labels, *sorted(both - set(matching.labels)))
        extra_left, extra_right = left.carried - set(labels), right.carried - set(labels)
    else:
        extra_left, extra_right = left.added - right.carried, right.added - left.carried
        labels = (*_less(matching.labels, both), *sorted(extra_left | extra_right))
    group = matching.group
    if not group and node.operator not in SET_OPERATORS and bool(extra_left) != bool(extra_right):
        group = "group_left" if extra_left else "group_right"
    node = replace(node, matching=Matching(matching.on, labels, group, _less(matching.copied, set(labels))))
    if group or node.operator in SET_OPERATORS:
        return (right if group == "group_right" else left)._replace(node=node)
    if not matching.on and extra_left and extra_right:
        raise Unresolved("its two sides use different variables, so it cannot cover every host")
    if matching.on:
        return _Split(node, (left.carried | right.carried) & set(labels), both - set(matching.labels))
    return _Split(node, left.carried | right.carried, left.added | right.added)


def _is_scalar(node: Node) -> bool:
    if isinstance(node, Call):
        return node.function in ("scalar", "time", "pi")
    return not isinstance(node, Selector | Aggregate) and all(map(_is_scalar, getattr(node, "operands", ())))


def _less(labels: Iterable[str], unwanted: frozenset[str] | set[str]) -> tuple[str, ...]:
    return tuple(label for label in labels if label not in unwanted)
