"""The alerts of a team's own rules: replayed over the history, or read from Prometheus's record of them."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from sidecar._backtest.evaluation.comparison import Replay
from sidecar._backtest.evaluation.history import SERVER_FAULTS, as_kpi
from sidecar._backtest.evaluation.paging import Alert
from sidecar._backtest.fetching import batches
from sidecar._backtest.incident_list import folded, label_values
from sidecar._backtest.series import OnShare
from sidecar._domain.runs import runs
from sidecar._domain.settings import HOUR, Period
from sidecar._formatting.text import counted, listed
from sidecar._rulefiles import Rule
from sidecar._sources.base import Source, SourceError
from sidecar._sources.series import series_key, series_labels

_DEFAULT_INTERVAL, _SHORTEST_INTERVAL = 60, 10  # seconds
_NOT_PAGING = ("info", "none")  # severities
_RECORDED = 'ALERTS{alertstate="firing", alertname!~"Kpi[A-Z].*", severity!~"info|none"}'
# A metric's name that has no matchers, range or offset. Strings are matched too, to skip their content.
_BARE_NAME = re.compile(r""""(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'|([\w:]++)(?!\s*(?:[{\[(@]|offset\b))""")
_DEEPEST_RECORDING = 3


def replay_rules(source: Source, rules: Sequence[Rule], period: Period, on_share: OnShare) -> Replay:
    alerting = [rule for rule in rules if rule.is_alert]
    paging = [rule for rule in alerting if rule.labels.get("severity", "").lower() not in _NOT_PAGING]
    absent = _never_recorded(source, rules, paging, period)
    replay, silent = Replay(), []
    for number, rule in enumerate(paging):
        try:
            found = list(_alerts_of(source, rule, _inlined(rule.expr, absent), period))
        except SourceError as error:
            if error.reason in SERVER_FAULTS:
                raise
            problem = str(error).removeprefix("KPI rule: ")
            replay.failures.append(f"The rule {rule.name} ({rule.place}) is left out: {problem}")
        else:
            replay.alerts += found
            silent += [rule.name] * all(alert.end <= period[0] for alert in found)
        on_share((number + 1) / len(paging))
    if skipped := len(alerting) - len(paging):
        replay.notes.append(f"left out {counted(skipped, 'rule')} of severity info or none.")
    if silent:
        replay.notes.append(f"{counted(len(silent), 'rule')} never fired: {listed(silent)}.")
    return replay


def recorded_alerts(source: Source, period: Period) -> Replay:
    """What really fired, by the series `ALERTS`. The sidecar's own alerts are left out."""
    replay = Replay()
    for key, times in _active(source, _RECORDED, _DEFAULT_INTERVAL, period[0] - HOUR, period[1]).items():
        labels = series_labels(key)
        name = labels.get("alertname", "")
        replay.alerts += [Alert(name, key, start, end, folded(labels.values())) for start, end in times]
    if not replay.alerts:
        replay.notes.append("Prometheus has recorded no firing alert in ALERTS for this period.")
    return replay


def _alerts_of(source: Source, rule: Rule, query: str, period: Period) -> Iterator[Alert]:
    """The replay starts early, so that an alert that was already firing is not taken for a new one."""
    step = max(_SHORTEST_INTERVAL, round(rule.interval or _DEFAULT_INTERVAL))
    start = period[0] - int(rule.duration + rule.keep_firing_for) - max(HOUR, 2 * step)
    own = {name: text for name, text in rule.labels.items() if "{{" not in text}
    for key, active in _active(source, query, step, max(0, start), period[1]).items():
        labels = series_labels(key)
        values = label_values(query, labels) | folded(own.values())
        for first, end in firing_times(active, step, rule.duration, rule.keep_firing_for):
            yield Alert(rule.name, series_key(labels | own | {"__name__": ""}), first, end, values)


def firing_times(active: Sequence[Period], step: int, wait: float, keep: float) -> list[Period]:
    """When a rule with `for: wait` and `keep_firing_for: keep` fires. Every end is exclusive."""
    wait, keep = (int(-(-seconds // step) * step) for seconds in (wait, keep))
    firing: list[Period] = []
    for start, end in active:
        if firing and start <= firing[-1][1]:
            firing[-1] = firing[-1][0], end + keep
        elif start + wait < end:
            firing.append((start + wait, end + keep))
    return firing


def _active(source: Source, query: str, step: int, start: int, end: int) -> dict[str, list[Period]]:
    """The times in which the query returned each series. Every end is exclusive."""
    found: dict[str, list[Period]] = defaultdict(list)
    for batch in batches(source, as_kpi("rule", query, step), start, end):
        for key, values in zip(batch.keys, batch.values, strict=True):
            times = found[key]
            for first, stop in (batch.start + step * np.column_stack(runs(~np.isnan(values)))).tolist():
                continues = times and times[-1][1] == first
                times.append((times.pop()[0] if continues else first, stop))
    return found


def _never_recorded(
    source: Source, rules: Sequence[Rule], paging: Sequence[Rule], period: Period
) -> dict[str, str]:
    """The expression of each recording rule that an alert needs, and that the server has no result of."""
    expressions = defaultdict(list)
    for rule in rules:
        if not rule.is_alert:
            expressions[rule.name].append(f"(\n{rule.expr}\n)")
    absent: dict[str, str] = {}
    queries = [rule.expr for rule in paging]
    while queries:
        for name in expressions.keys() & _BARE_NAME.findall(queries.pop()):
            expression = f"({' or '.join(expressions.pop(name))})"
            if not _active(source, f"count({name})", _DEFAULT_INTERVAL, period[0], period[0] + HOUR):
                absent[name] = expression
                queries.append(expression)
    return absent


def _inlined(query: str, expressions: Mapping[str, str]) -> str:
    for _ in range(_DEEPEST_RECORDING if expressions else 0):
        query = _BARE_NAME.sub(lambda found: expressions.get(found[1], found[0]), query)
    return query
