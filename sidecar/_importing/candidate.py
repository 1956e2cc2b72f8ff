"""A KPI that a panel or a rule could become, before it has been tried on the server."""

import re
import unicodedata
from dataclasses import dataclass, field, replace
from typing import Any

from sidecar._config.kpi import QUERY_TOKEN
from sidecar._promql.parser import has_open_quote
from sidecar._promql.tree import (
    ALL_LABELS,
    COMPARISONS,
    SET_OPERATORS,
    Aggregate,
    Binary,
    Node,
    Number,
    Selector,
    metrics,
    rewritten,
    selectors,
    walk,
)

MAX_QUERY = 16_384
MAX_TEXT = 1024  # the configuration's limit for a label or an annotation
TOO_LONG = f"its query is longer than {MAX_QUERY:,} characters"
CONSTANT = "it is a constant"


@dataclass(frozen=True)
class Candidate:
    title: str  # the panel's title or the rule's name, for messages
    entry: dict[str, Any]
    tree: Node | None  # the parsed query, or None if it is not plain PromQL
    identity: object  # equal for candidates that are duplicates
    remark: str = ""
    optional: dict[str, Any] = field(default_factory=dict)  # keys that are offered as comments
    fallback: "Candidate | None" = None  # another form of the query, used if this one has no data

    def with_tree(self, tree: Node) -> "Candidate":
        return replace(self, entry={**self.entry, "query": str(tree)}, tree=tree)


def unreadable(query: str) -> str:
    """The reason why the query cannot be parsed safely, or an empty string."""
    if len(query) > MAX_QUERY:
        return TOO_LONG
    return "its query has a quote that is not closed" * has_open_quote(query)


def kpi_name(title: str, tree: Node | None) -> str:
    """`CPU Busy` and `CPUBusy` both give cpu_busy. A title with no Latin letters gives the metric's name."""
    for text in (title, *metrics(tree)):
        plain = unicodedata.normalize("NFKD", text[:200]).encode("ascii", "ignore").decode()
        if " " not in plain:
            plain = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", plain)
        if re.search("[A-Za-z]", plain):
            return "_".join(re.findall(r"[a-z0-9]+", plain.lower().replace("i/o", "io")))[:60].rstrip("_")
    return "kpi"


def one_line(text: str, limit: int = MAX_TEXT) -> str:
    """Text from a file, without line breaks or control characters."""
    return "".join(filter(str.isprintable, " ".join(text[: 4 * limit].split())))[:limit]


def flattened(query: str) -> str:
    """The query on one line and without its comments. It need not be valid PromQL."""
    pieces, position = [], 0
    for token in QUERY_TOKEN.finditer(query):
        if not token[0].startswith("#"):
            pieces += [" " * (token.start() > position), token[0]]
            position = token.end()
    return "".join(pieces).strip()


def zero_filled(tree: Node) -> Node:
    """Rewrite each ratio like `errors / requests` so that it is 0, not absent, before the first error."""

    def fill(node: Node) -> Node:
        if not isinstance(node, Binary) or node.operator != "/" or node.matching != ALL_LABELS:
            return node
        part, whole = node.operands
        if len(parts := selectors(part)) == 1 and len(wholes := selectors(whole)) == 1:
            same_form = rewritten(part, _unnarrowed) == rewritten(whole, _unnarrowed)
            if same_form and set(parts[0].matchers) > set(wholes[0].matchers):
                return or_zero(node)
        return node

    return rewritten(tree, fill)


def counting_from_zero(tree: Node) -> Node:
    """`count(up == 1)` is absent when it should be 0, so it becomes `sum(up == bool 1)`.

    A count inside another aggregation is left alone, because an outer count would count the new zeros.
    """
    match tree:
        case Aggregate("count", (Binary(sign, (_, Number()), returns_bool=False) as test,)) if (
            sign in COMPARISONS
        ):
            return replace(tree, function="sum", operands=(replace(test, returns_bool=True),))
        case Binary(sign, (left, right)) if sign not in SET_OPERATORS:
            return replace(tree, operands=(counting_from_zero(left), counting_from_zero(right)))
    return tree


def or_zero(ratio: Binary) -> Binary:
    """Turn `a / b` into `(a or 0 * b) / b`.

    That writes `b` twice. If `b` already has an `or`, the ratio is left alone, so that nested ratios do not
    double the query's length at each level.
    """
    part, whole = ratio.operands
    if any(isinstance(node, Binary) and node.operator == "or" for node, _ in walk(whole)):
        return ratio
    return replace(ratio, operands=(Binary("or", (part, Binary("*", (Number(0.0), whole)))), whole))


def _unnarrowed(node: Node) -> Node:
    return replace(node, matchers=()) if isinstance(node, Selector) else node
