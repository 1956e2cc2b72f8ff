"""Decides which candidates become KPIs, which become comments, and which are skipped.

A duplicate panel and a query that the server refuses are skipped. A query becomes a comment if it has no
data, only NaN or too many series. So does a panel's query that reads a counter without `rate()`, uses `@` or
a long `offset`, or has been constant for an hour and measures neither failures nor health.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

from pydantic import ValidationError

from sidecar._check.counters import doubts
from sidecar._config import KpiConfig
from sidecar._config.messages import dotted, findings
from sidecar._config.values import parse_duration
from sidecar._discovery.offer import Offer, Section, Skipped
from sidecar._discovery.server import MAX_SERIES, Server, Trial
from sidecar._domain.settings import HOUR
from sidecar._formatting.units import format_duration
from sidecar._importing.candidate import Candidate, zero_filled
from sidecar._importing.panels import FAILURE, HEALTH
from sidecar._importing.splitting import split
from sidecar._importing.variables import Unresolved
from sidecar._promql.tree import Node, Selector, Subquery, walk
from sidecar._sources.base import SourceError

MOST_PER_DASHBOARD = 32

# Once a dashboard has all its KPIs, the queries beyond this many become comments without being tried.
_MOST_TRIED = 400
_SERVER_FAULTS = ("unreachable", "tls", "auth", "rate_limited")  # no query is to blame for these
_NO_DATA = "Prometheus has no data for it"


class Chooser:
    """Tries each candidate on the server. Without a server, it judges a candidate by its text alone."""

    def __init__(self, server: Server | None, labels_to_keep: Callable[[Node], Sequence[str]]) -> None:
        self._server = server
        self._labels_to_keep = labels_to_keep
        self._seen: dict[object, str] = {}  # the title of the first candidate with each identity

    def section(self, title: str, found: Iterable[Candidate | Skipped], is_dashboard: bool) -> Section:
        section, used = Section(title, []), 0
        for number, each in enumerate(found):
            is_full = is_dashboard and used >= MOST_PER_DASHBOARD
            if isinstance(each, Candidate):
                server = None if is_full and number > _MOST_TRIED else self._server
                outcome = self._outcome(each, server, is_dashboard, is_full)
            else:
                outcome = each
            if isinstance(outcome, Skipped):
                section.skipped.append(outcome)
            else:
                section.offers.append(outcome)
                used += outcome.used
        return section

    def _outcome(
        self, candidate: Candidate, server: Server | None, is_panel: bool, is_full: bool
    ) -> Offer | Skipped:
        if first := self._seen.get(candidate.identity):
            reason = f"it has the same query as {first}"
            if is_panel or _fault(candidate):
                return Skipped(candidate.title, reason)
            # Keep a duplicate rule as a comment, because the team may prefer its threshold or severity.
            return Offer(candidate.entry, reason, used=False, optional=candidate.optional)
        if fault := _fault(candidate):
            return Skipped(candidate.title, fault)
        self._seen[candidate.identity] = candidate.title
        trial = None
        if server:
            try:
                candidate, trial = _tried(candidate, server, with_history=not is_full)
                if not is_panel:
                    candidate, trial = self._with_kept_labels(candidate, trial, server)
            except SourceError as error:
                if error.reason in _SERVER_FAULTS:
                    raise SourceError(error.reason, _message(error)) from None
                return Skipped(candidate.title, f"its query failed: {_message(error)}")
        objection = _echo(candidate.tree) * is_panel or _objection(candidate, trial, is_panel)
        if not objection and is_full:
            objection = f"the dashboard already has {MOST_PER_DASHBOARD} KPIs"
        if not objection and is_panel:
            objection = next(iter(doubts(candidate.entry["query"], server.source if server else None)), "")
        size = f"{trial.series} series" if trial else "not tried"
        remark = objection or "; ".join(filter(None, [size, candidate.remark]))
        labels = trial.label_sets if trial else frozenset()
        return Offer(candidate.entry, remark, not objection, labels, candidate.optional)

    def _with_kept_labels(self, rule: Candidate, trial: Trial, server: Server) -> tuple[Candidate, Trial]:
        """Add labels such as `team` to a rule's `by (...)`, so that it shares incidents with other KPIs.

        A label is added only if the number of series stays the same, because the rule's threshold would not
        fit a part of a series. A total that has no labels is left alone.
        """
        if not rule.tree or not trial.series or not all(trial.label_sets):
            return rule, trial
        kept = [name for name in self._labels_to_keep(rule.tree) if name not in rule.entry.get("labels", ())]
        tree, taken = rule.tree, list[str]()
        for name in kept:
            with suppress(Unresolved, SourceError):
                other = rule.with_tree(split(tree, [*taken, name]))
                if other.tree == rule.tree or _fault(other):
                    continue
                if (found := server.trial(other.entry["query"])).series == trial.series:
                    rule, trial = other, trial._replace(label_sets=found.label_sets)
                    taken.append(name)
        return rule, trial


def _echo(tree: Node | None) -> str:
    """The reason to disable a query that reads another time, such as last week's line, or else ''."""
    shifts = [node.shift for node, _ in walk(tree) if isinstance(node, Selector | Subquery)] if tree else []
    for words in map(str.split, shifts):
        if "@" in words:
            return "it uses @, whose meaning depends on the time range of a chart"
        if words and parse_duration(words[1].removeprefix("-")) >= HOUR:
            return f"it has `offset {words[1]}`, so it would flag each fault again that much later"
    return ""


def _fault(candidate: Candidate) -> str:
    """The reason why the configuration would refuse the entry, or an empty string."""
    if not candidate.entry["query"].isprintable():
        return "its query has a control character"
    try:
        KpiConfig.model_validate(candidate.entry)
    except ValidationError as error:
        location, message = next(findings(error, KpiConfig))
        return f"{dotted(location)}: {message}"
    return ""


def _tried(candidate: Candidate, server: Server, with_history: bool) -> tuple[Candidate, Trial]:
    """Try the candidate and its other forms. Return the form with the most series, and its result."""
    trial = server.trial(candidate.entry["query"])
    if candidate.tree and (filled := zero_filled(candidate.tree)) != candidate.tree:
        better = candidate.with_tree(filled)
        if not _fault(better) and (other := server.trial(str(filled))).series > trial.series:
            candidate, trial = better, other
    if not trial.series and candidate.fallback:
        other_form = _tried(candidate.fallback, server, with_history)
        return other_form if other_form[1].series else (candidate, trial)
    if with_history and 0 < trial.series <= MAX_SERIES:
        history = server.trial(candidate.entry["query"], with_history=True)
        trial = trial._replace(
            has_numbers=trial.has_numbers or history.has_numbers, flat_for=history.flat_for
        )
    return candidate, trial


def _objection(candidate: Candidate, trial: Trial | None, is_panel: bool) -> str:
    if not trial:
        return ""
    if not trial.series:
        return _NO_DATA
    if trial.series > MAX_SERIES:
        return f"it has more than {MAX_SERIES:,} series: aggregate it, or raise `max_series`"
    if not trial.has_numbers:
        return "its values are all NaN or infinite"
    text = f"{candidate.title} {candidate.entry['query']}".lower()
    if not is_panel or FAILURE.search(text) or HEALTH.search(text):
        return ""
    return f"it has been constant for {format_duration(trial.flat_for)}" if trial.flat_for >= HOUR else ""


def _message(error: SourceError) -> str:
    return str(error).removeprefix("KPI trial: ")
