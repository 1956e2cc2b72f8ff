"""The metrics and labels that a query reads. It goes by tokens, and is no PromQL parser."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import takewhile
from typing import NamedTuple

from sidecar._config.kpi import QUERY_TOKEN

METRIC_NAME = re.compile(r"[A-Za-z_:][\w:]*", re.ASCII)
LABEL_NAME = re.compile(r"[A-Za-z_]\w*", re.ASCII)

_LABEL_LISTS = {"by", "without", "on", "ignoring", "group_left", "group_right"}
_KEYWORDS = {"and", "or", "unless", "atan2", "bool", "offset", "inf", "nan", *_LABEL_LISTS}
_MATCHER = re.compile(rf"({LABEL_NAME.pattern})(=~|!~|!=|=)([\"'`].*)", re.DOTALL)


class Matcher(NamedTuple):
    label: str
    operator: str
    literal: str  # with its quotes

    def __str__(self) -> str:
        return "".join(self)

    @property
    def needs_label(self) -> bool:
        """Whether no series without the label can match."""
        value = self.literal[1:-1]
        allows_empty = not value or ("~" in self.operator and bool(re.search(r"(^|\|)(\.\*)?(\||$)", value)))
        return allows_empty == self.operator.startswith("!")


class Selector(NamedTuple):
    metric: str
    matchers: tuple[Matcher, ...] = ()
    functions: tuple[str, ...] = ()  # those around it, the innermost last

    def __str__(self) -> str:
        return self.metric + f"{{{', '.join(map(str, self.matchers))}}}" * bool(self.matchers)

    def narrowed(self, *matchers: Matcher) -> "Selector":
        return self._replace(matchers=(*self.matchers, *matchers))


def matcher(label: str, operator: str, value: str) -> Matcher:
    return Matcher(label, operator, json.dumps(value, ensure_ascii=False))


def selectors(query: str) -> Iterator[Selector]:
    """Those that name one metric."""
    tokens = ["", *(token for token, keyword in _tokens(query) if not keyword), ""]
    functions: list[str] = []
    closing = ""
    for at, (before, token, after) in enumerate(zip(tokens, tokens[1:], tokens[2:], strict=False), 1):
        if closing:
            closing = "" if token == closing else closing
        elif token == "(":
            functions.append(before.lower())
        elif token == ")":
            del functions[-1:]
        elif token == "[":
            closing = "]"
        elif token == "{":
            closing = "}"
            inside = list(_matchers(takewhile("}".__ne__, tokens[at + 1 :])))
            named = (each.literal[1:-1] for each in inside if each[:2] == ("__name__", "="))
            if _is_metric(name := next(named, before)):
                yield Selector(name, tuple(m for m in inside if m.label != "__name__"), tuple(functions))
        elif _is_metric(token) and after not in ("(", "{"):
            yield Selector(token, (), tuple(functions))


def grouping_labels(query: str) -> list[str]:
    """Those in `by (...)`."""
    inside = (token for token, keyword in _tokens(query) if keyword == "by")
    return list(
        dict.fromkeys(token for token in inside if token.lower() != "by" and LABEL_NAME.fullmatch(token))
    )


def _is_metric(token: str) -> bool:
    return bool(METRIC_NAME.fullmatch(token)) and token.lower() not in _KEYWORDS


def _matchers(tokens: Iterable[str]) -> Iterator[Matcher]:
    for text in "".join("\0" if token == "," else token for token in tokens).split("\0"):
        if found := _MATCHER.fullmatch(text):
            yield Matcher(*found.groups())


def _tokens(query: str) -> Iterator[tuple[str, str]]:
    """Without comments. Each token of a list of labels, such as `by (job)`, comes with the list's keyword."""
    tokens = [token for token in QUERY_TOKEN.findall(query) if not token.startswith("#")]
    keyword = ""
    for token, after in zip(tokens, [*tokens[1:], ""], strict=False):
        if not keyword and token.lower() in _LABEL_LISTS and after == "(":
            keyword = token.lower()
        yield token, keyword
        if token == ")":
            keyword = ""
