"""Reads what a person types or pastes into a search box, and tests series against it."""

import json
import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import NamedTuple

_MATCHER = re.compile(r"""([\w.]+|"[^"]+")\s*(=~|!~|!=|=)\s*("(?:[^"\\]|\\.)*"|'[^']*')""")
_BETWEEN_WORDS = re.compile(r"[\s,{}…]+")
_AS_GLOB = {".*": "*", ".+": "?*", ".": "?", r"\.": ".", "[": "[[]", "*": "[*]", "?": "[?]"}
_WILDCARD = re.compile("|".join(map(re.escape, _AS_GLOB)))


class _Matcher(NamedTuple):
    name: str
    operator: str
    value: str
    typed: str

    def accepts(self, value: str) -> bool:
        """Of a regular expression only `|`, `.`, `.*` and `.+` are read, so that none can take long."""
        if "~" in self.operator:
            glob = _WILDCARD.sub(lambda found: _AS_GLOB[found[0]], self.value)
            found = any(fnmatchcase(value, each) for each in glob.strip("()").split("|"))
        else:
            found = value == self.value
        return found != self.operator.startswith("!")


class SeriesQuery:
    """PromQL matchers such as `pod="web-1"`, and words that must occur in a series' `name=value` pairs."""

    def __init__(self, text: str, kpi: str) -> None:
        self._matchers = [
            _Matcher(_unquoted(found[1]), found[2], _unquoted(found[3]), found[0].lower())
            for found in _MATCHER.finditer(text)
        ]
        words = [word for word in _BETWEEN_WORDS.split(_MATCHER.sub(" ", text).lower()) if word]
        # The page writes the KPI's name before a series' labels, so copied text often begins with it.
        has_prefix = words[:1] == [kpi.lower()] and (len(words) > 1 or self._matchers)
        self._words = words[1:] if has_prefix else words

    def __bool__(self) -> bool:
        return bool(self._matchers or self._words)

    def accepts(self, labels: Mapping[str, str]) -> bool:
        text = " ".join(f"{name}={value}" for name, value in labels.items()).lower()
        # What looks like a matcher may be a part of a label's value.
        return all(word.strip("\"'") in text or _is_begun(word, text) for word in self._words) and all(
            each.accepts(labels.get(each.name, "")) or (each.name not in labels and each.typed in text)
            for each in self._matchers
        )

    def whole_words(self, labels: Mapping[str, str]) -> int:
        """How many words are a whole value or pair. That ranks `pod=web-1` before `pod=web-10`."""
        whole = {part.lower() for name, value in labels.items() for part in (value, f"{name}={value}")}
        return sum(word in whole for word in self._words)


def _is_begun(word: str, text: str) -> bool:
    """Whether `word` is a matcher that is still being typed, such as `pod="we`, and fits so far."""
    return '="' in word and word.replace('="', "=") in text


def _unquoted(text: str) -> str:
    if text[0] not in "\"'":
        return text
    try:
        return str(json.loads(text))
    except ValueError:
        return text[1:-1]
