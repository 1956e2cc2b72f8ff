"""The summary, as the terminal and the report both show it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from sidecar._backtest.html import Cells
from sidecar._backtest.run import Result
from sidecar._domain.detections import REASONS
from sidecar._domain.runs import runs
from sidecar._domain.settings import DAY, WEEK, Preference, Settings, joined
from sidecar._formatting.text import counted
from sidecar._formatting.units import format_duration, format_value
from sidecar._kernels.compiled import F64
from sidecar._learning import metrics
from sidecar._learning.metrics import ANOMALY, NORMAL, UNKNOWN, Counts
from sidecar._learning.model import AlertRates

_HEADINGS = ("Points", "Alerts", "False", "Faults", "Missed", "Precision", "Recall", "F1")


@dataclass(frozen=True)
class Summary:
    results: Sequence[Result]
    settings: Settings
    remarks: Sequence[str]  # how it was trained, and what was assumed about the input
    unit: str = ""
    rates: AlertRates | None = None
    subject: str = "series"  # what each result describes: a series or a group
    title: str = ""
    query: str = ""

    @cached_property
    def labelled(self) -> bool:
        return any((result.labels != UNKNOWN).any() for result in self.results)

    def figures(self, results: Sequence[Result]) -> dict[str, str]:
        """The totals of some results, by heading. With no labels, there are only points and alerts."""
        pairs = list(zip(_HEADINGS, _row(results, self.settings.preference), strict=True))
        return dict(pairs if self.labelled else pairs[:2])


def moment(time: float, zone: str) -> str:
    return f"{datetime.fromtimestamp(time, ZoneInfo(zone)):%Y-%m-%d %H:%M}"


def total(results: Sequence[Result]) -> Counts:
    return sum((result.counts for result in results), Counts())


def knows_normal(results: Sequence[Result]) -> bool:
    """Whether any time is labelled normal. Without that no alert is false, and precision means nothing."""
    return any((result.labels == NORMAL).any() for result in results)


def worst_first(results: Sequence[Result]) -> list[Result]:
    def mistakes(counts: Counts) -> tuple[int, int]:
        return counts.false_alerts + counts.incidents - counts.caught, counts.alerts

    return sorted(results, key=lambda result: mistakes(result.counts), reverse=True)


def _row(results: Sequence[Result], preference: Preference) -> list[str]:
    counts = total(results)
    points = sum(len(result.times) for result in results)
    falsifiable = knows_normal(results)
    labelled = falsifiable or counts.incidents
    precision, recall = (
        counts.precision(preference.per) if falsifiable else None,
        counts.recall(preference.per),
    )
    f1 = None if precision is None or recall is None else counts.f1(preference.per)
    return [
        *(f"{n:,}" for n in (points, counts.alerts)),
        f"{counts.false_alerts:,}" if falsifiable else "-",
        *(f"{n:,}" if labelled else "-" for n in (counts.incidents, counts.incidents - counts.caught)),
        *("-" if share is None else f"{share:.2f}" for share in (precision, recall, f1)),
    ]


def delays(results: Sequence[Result]) -> F64:
    """The seconds from the start of each labelled fault to its first flag, if it has one."""
    found = []
    for result in results:
        starts, ends = runs(result.labels == ANOMALY)
        flags = np.append(np.flatnonzero(result.flags), len(result.flags))
        firsts = flags[np.searchsorted(flags, starts)]
        found.append(result.times[firsts[firsts < ends]] - result.times[starts[firsts < ends]])
    return np.concatenate(found)


def time_to_detect(results: Sequence[Result]) -> str:
    """The median over the incidents that were flagged."""
    return format_duration(round(np.median(each))) if len(each := delays(results)) else "-"


def conclusions(summary: Summary) -> list[str]:
    results, preference = summary.results, summary.settings.preference
    counts, falsifiable = total(results), knows_normal(results)
    sentences = [
        f"This is a replay, and nothing was sent: there would have been {counted(counts.alerts, 'alert')}."
    ]
    if counts.alerts and max(result.counts.seconds for result in results) >= DAY:
        weeks = counts.seconds / WEEK
        rate = f"That is {counts.alerts / weeks:.2f} a week for a {summary.subject}"
        false = f", of which {counts.false_alerts / weeks:.2f} are known to be false" if falsifiable else ""
        together = f" All together raise {_per_week(results):.2f} a week." * (len(results) > 1)
        sentences.append(f"{rate}{false}.{together}")
    if not summary.labelled:
        return [*sentences, "With no labels in the replayed time, accuracy cannot be measured."]
    if len(each := delays(results)):
        longest = format_duration(round(each.max()))
        sentences.append(
            f"Time to detect: a median of {time_to_detect(results)}, and at most {longest}, "
            f"for the {len(each):,} of {counted(counts.incidents, 'fault')} that flagged at all."
        )
    wanted = f"precision {preference.precision:g} and recall {preference.recall:g}, per {preference.per},"
    state = {True: "is met", False: "is not met", None: "cannot be measured: too little is labelled"}
    met = counts.meets(preference)
    sentences.append(f"The preference of {wanted} {state[None if met and not falsifiable else met]}.")
    if counts.unjudged_alerts:
        sentences.append(
            f"Alerts in unlabelled time, which precision leaves out: {counts.unjudged_alerts:,}."
        )
    return sentences


def _per_week(results: Sequence[Result]) -> float:
    """Alerts a week for all the results together, over the time that any of them covers."""
    covered = joined((int(result.times[0]), int(result.times[-1])) for result in results)
    return total(results).alerts * WEEK / max(1, sum(last - first for first, last in covered))


def budgets(summary: Summary) -> Cells:
    """What each budget would have given in the training share. Empty if no budget was asked for."""
    if (rates := summary.rates) is None:
        return []
    asked = summary.settings.preference.alerts_per_week or 0
    by_budget = {each.budget: each.per_week for each in rates.options} | {asked: rates.per_week}
    rows = [
        [f"{budget:g}{', in use' * (budget == asked)}", f"{rate:.1f}"]
        for budget, rate in sorted(by_budget.items())
    ]
    return [["Budget", "Alerts a week"], *rows, ["none", f"{rates.unbudgeted:.1f}"]]


def strongest_alerts(summary: Summary, limit: int) -> Cells:
    """The `limit` strongest alerts, in order of time. The table is empty if there is no alert.

    Scores saturate, so they cannot rank large departures. Alerts are taken in turn by their distance from
    the expected value, and by that distance against their own series' noise. So the list has the highest
    peak, and the alerts of a small series are not crowded out by those of a large one.
    """
    found, absolute, relative = [], [], []
    for result in summary.results:
        starts, ends = metrics.alerts(result.flags)
        distances = _distances(result)
        noise = float(distances.mean()) or 1.0
        for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
            found.append((result, start, end))
            absolute.append(distances[start:end].max())
            relative.append(absolute[-1] / noise)
    in_turn = np.column_stack([np.argsort(np.negative(by), kind="stable") for by in (absolute, relative)])
    chosen = [found[number] for number in list(dict.fromkeys(in_turn.ravel().tolist()))[:limit]]
    rows = [_alert(summary, *each) for each in sorted(chosen, key=lambda each: each[0].times[each[1]])]
    first = "Strongest alerts" if len(found) > limit else "Alerts"
    return [[first, summary.subject.title(), "Lasted", "Value", "Usual", "Reason"], *rows] if rows else []


def peak_of(result: Result, start: int, end: int) -> int:
    """The flagged row of an alert that is furthest from its expected value."""
    rows = slice(start, end)
    return start + int(np.where(result.flags[rows], _distances(result, rows), -1).argmax())


def _distances(result: Result, rows: slice = slice(None)) -> F64:
    """How far each value is from the expected one. For a group, it is the number of flagged series."""
    expected = 0 if result.expected is None else result.expected[rows]
    return np.minimum(np.nan_to_num(np.abs(result.values[rows] - expected)), np.finfo(np.float32).max)


def _alert(summary: Summary, result: Result, start: int, end: int) -> list[str]:
    lasted = format_duration(round(result.times[end - 1] - result.times[start]) + result.series.step)
    when = [moment(result.times[start], summary.settings.timezone), result.series.title, lasted]
    if result.expected is None or result.why is None:
        return [*when, f"{np.nanmax(result.values[start:end]):.0f} flagged", "-", "-"]
    peak = peak_of(result, start, end)
    value, usual = (
        format_value(float(each[peak]), summary.unit) for each in (result.values, result.expected)
    )
    return [*when, value, usual, REASONS[result.why[peak]]]
