"""Replaces a dashboard's template variables in a query.

A variable that lets the viewer pick a host or a service is replaced by a pattern for all of its choices. Its
label is marked, so that `splitting` can give a series for each choice. Other variables take their saved
values.
"""

import re
from collections.abc import Mapping
from contextlib import suppress

from sidecar._config.values import parse_duration
from sidecar._importing.candidate import MAX_QUERY, TOO_LONG, unreadable
from sidecar._importing.dashboards import Variable
from sidecar._promql.parser import parse
from sidecar._promql.tree import Matcher, Text, literal, regex_escaped, selectors

# Marks travel in the query as matchers with these names, and are removed before the query is used.
SPLIT_BY = "__split_by__"  # its value is a label to split by
LISTED_BY = "__listed_by__"  # its value is the metric whose jobs or instances the viewer picks from
REFERENCE = re.compile(r"\$\{(\w+)(?::[^}]{0,50})?\}|\$([A-Za-z_]\w*)|\[\[(\w+)(?::\w+)?\]\]")

_MAX_VALUE = 2000
_STRING = r""""(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'|`[^`]*+`"""
_PART = re.compile(
    rf"""(?<![\w.])(?P<label>[\w.]++|"[\w.]++")\s*+(?P<operator>=~|!~|!=|=)\s*+(?P<value>{_STRING})"""
    rf"|(?P<string>{_STRING})|\[\s*+(?P<window>\$\{{\w+[^}}]{{0,50}}\}}|\$\w++|\[\[\w++\]\])(?=\s*+[:\]])"
    rf"|{REFERENCE.pattern}"
)
_IN_TITLE = re.compile(rf"(?P<lead>(?i:\b(?:of|for|on|in|at|to|from|by|per) ))?(?:{REFERENCE.pattern})")
_INTERVAL = re.compile(r"__(rate_interval|interval|range|auto\w*?)(_s|_ms)?")
_LABEL_VALUES = re.compile(r"\s*label_values\((.*),\s*([\w.]+)\s*\)\s*", re.DOTALL)
# Labels that name a place, such as a host or a service. A variable with an "All" option splits the query
# only if its label is one of these. For any other label, such as `code`, the KPI is the total.
PLACE = re.compile(
    r"(.*[_.])?(instance|host|hostname|node|nodename|server|job|service|app|application|namespace|cluster"
    r"|region|env|environment|deployment|workload)([_.]name)?"
)


class Unresolved(Exception):
    """The message says why the query cannot be used."""


class Resolver:
    def __init__(self, variables: Mapping[str, Variable], window: int) -> None:
        """`window` is the number of seconds that stands for Grafana's intervals."""
        self._variables = variables
        self._window = window

    def resolved(self, query: str, marked: bool = True) -> str:
        """Replace every variable in the query. The query must have no comments."""
        used = (self._variables.get(_name(reference)) for reference in REFERENCE.finditer(query))
        if len(query) + sum(min(each.longest_value, _MAX_VALUE) for each in used if each) > MAX_QUERY:
            raise Unresolved(f"with its variables, {TOO_LONG}")
        return _PART.sub(lambda part: self._part(part, marked), query)

    def title(self, text: str, query: str) -> str:
        """Replace the variables in a panel's title.

        A variable that the query uses as a plain value, such as a quantile, becomes that value. Any other is
        removed, since the KPI covers all its choices: "Errors of $service" becomes "Errors".
        """

        def shown(found: re.Match[str]) -> str:
            name = next(filter(None, found.groups()[1:]))
            with suppress(Unresolved):
                if name in plain and name in self._variables:
                    return (found["lead"] or "") + self._value(name)
            return ""

        if not REFERENCE.search(text):
            return text
        parts = () if unreadable(query) else _PART.finditer(query)
        plain = {_name(whole) for part in parts if (whole := REFERENCE.fullmatch(part[0]))}
        return re.sub(r"\(\W{0,9}\)|\[\W{0,9}\]", "", _IN_TITLE.sub(shown, text))

    def _part(self, part: re.Match[str], marked: bool) -> str:
        if not (reference := REFERENCE.search(part[0])):
            return part[0]
        if part["label"]:
            value = _unquoted(part["value"])
            found = self._matchers(Matcher(part["label"].strip('"'), part["operator"], value))
            return ", ".join(str(each) for each in found if marked or each.label not in (SPLIT_BY, LISTED_BY))
        if part["string"]:  # such as label_replace's "$1", or its "$name" for a named group
            return literal(REFERENCE.sub(self._value_if_known, _unquoted(part["string"])))
        if part["window"]:
            return f"[{self._window_of(_name(reference))}s"
        return self._value(_name(reference))

    def _matchers(self, matcher: Matcher) -> list[Matcher]:
        label, operator, value = matcher
        names = [name for name in map(_name, REFERENCE.finditer(value)) if not name.isdigit()]
        choices = [name for name in names if self._is_choice(name)]
        if not choices:
            return [matcher._replace(value=REFERENCE.sub(self._value_if_known, value))]
        if operator.startswith("!"):  # the viewer's choice of what to leave out
            return [Matcher(label, "=~", ".*")]
        pattern, position = "", 0
        for reference in [*REFERENCE.finditer(value), None]:
            between = value[position : reference.start() if reference else None]
            pattern += regex_escaped(between) if operator == "=" else between
            if reference:
                pattern, position = pattern + self._pattern(_name(reference)), reference.end()
        found = [Matcher(label, "=~", re.sub(r"^\^?(\.\*|\(\.\*\))+\$?$", ".*", pattern))]
        is_whole = bool(REFERENCE.fullmatch(value))
        variables = [self._variables.get(name, Variable("query", "")) for name in choices]
        if is_whole:
            found += _scope(variables[0], label)
        if not all(variable.has_all for variable in variables) or PLACE.fullmatch(label):
            found.append(Matcher(SPLIT_BY, "=", label))
        return found

    def _is_choice(self, name: str) -> bool:
        variable = self._variables.get(name)
        return variable.kind in ("query", "custom") if variable else not name.startswith("__")

    def _pattern(self, name: str) -> str:
        """A regular expression for every value that the variable can have."""
        if not self._is_choice(name):
            return self._value(name, may_be_empty=True)
        variable = self._variables.get(name)
        if variable and variable.kind == "custom" and (options := _options(variable)):
            # An option with a wildcard is meant as a pattern. Any other option is matched literally.
            return (
                f"({'|'.join(each if re.search('[*+|]', each) else regex_escaped(each) for each in options)})"
            )
        if variable and variable.has_all and variable.all_value not in ("", ".*"):
            return f"({variable.all_value[:_MAX_VALUE]})"
        return ".*"

    def _window_of(self, name: str) -> int:
        """The variable's range in seconds, but never so short that it misses time between two points."""
        with suppress(Unresolved, ValueError):
            return max(self._window, int(parse_duration(self._value(name))))
        return self._window

    def _value_if_known(self, reference: re.Match[str]) -> str:
        name = _name(reference)
        return self._value(name, may_be_empty=True) if name in self._variables else reference[0]

    def _value(self, name: str, may_be_empty: bool = False) -> str:
        if interval := _INTERVAL.fullmatch(name):
            return {"_s": f"{self._window}", "_ms": f"{self._window}000"}.get(interval[2], f"{self._window}s")
        if variable := self._variables.get(name):
            values = variable.current
            if variable.kind == "constant" or not values:
                typed = variable.kind in ("constant", "textbox", "text")
                values = (variable.query,) if typed else _options(variable)[:1]
            text = ",".join(values)
            if (text or may_be_empty) and len(text) <= _MAX_VALUE:
                return text
        raise Unresolved(f"the variable ${name} has no saved value")


def _scope(variable: Variable, label: str) -> list[Matcher]:
    """Matchers that limit the variable's label to the choices that the dashboard offers."""
    found = []
    if variable.kind == "query" and (listing := _LABEL_VALUES.fullmatch(variable.query[:_MAX_VALUE])):
        # An instance belongs to one job, so its job is the same in every metric. Other labels may not be.
        shared = (label, "job") if label == "instance" else (label,)
        for selector in selectors(parse(listing[1]))[:1] if listing[2] == label else ():
            found += [m for m in selector.matchers if m.label in shared and not REFERENCE.search(m.value)]
            found += [Matcher(LISTED_BY, "=", selector.metric)] * ("job" in shared)
    # A regex with a group picks a part of each value, and one without filters the values.
    if (regex := re.fullmatch(r"/([^(]{1,200})/", variable.regex)) and not REFERENCE.search(regex[1]):
        found.append(Matcher(label, "=~", f".*({regex[1]}).*"))
    return found


def _options(variable: Variable) -> tuple[str, ...]:
    """A custom variable's options, written `a, b` or `name : a, name : b`. `\\,` is a literal comma."""
    if variable.kind not in ("custom", "interval") or len(variable.query) > _MAX_VALUE:
        return ()
    options = (each.rpartition(" : ")[2].strip() for each in re.split(r"(?<!\\),", variable.query))
    return tuple(each.replace("\\,", ",") for each in options if each)


def _name(reference: re.Match[str]) -> str:
    return next(filter(None, reference.groups()))


def _unquoted(string: str) -> str:
    if isinstance(text := parse(string), Text):
        return text.value
    raise Unresolved("it has a string that is not valid PromQL")
