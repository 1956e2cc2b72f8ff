"""The summary, as the terminal and the report both show it."""

from collections.abc import Sequence

from sidecar._backtest.run import Result
from sidecar._learning.metrics import NORMAL, Counts
from sidecar._settings import WEEK, Preference

HEADINGS = ("Points", "Alerts", "False", "Incidents", "Missed", "Precision", "Recall", "F1")


def total(results: Sequence[Result]) -> Counts:
    return sum((result.counts for result in results), Counts())


def knows_normal(results: Sequence[Result]) -> bool:
    """If not, no alert could have been counted as false, and precision means nothing."""
    return any((result.labels == NORMAL).any() for result in results)


def worst_first(results: Sequence[Result]) -> list[Result]:
    def mistakes(counts: Counts) -> tuple[int, int]:
        return counts.false_alerts + counts.incidents - counts.caught, counts.alerts

    return sorted(results, key=lambda result: mistakes(result.counts), reverse=True)


def row(results: Sequence[Result], preference: Preference) -> list[str]:
    """The figures under HEADINGS, for some series together."""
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


def conclusions(results: Sequence[Result], preference: Preference) -> list[str]:
    counts = total(results)
    wanted = f"precision {preference.precision:g} and recall {preference.recall:g}, per {preference.per},"
    state = {True: "is met", False: "is not met", None: "cannot be measured: too little is labelled"}
    met, falsifiable = counts.meets(preference), knows_normal(results)
    sentences = [f"The preference of {wanted} {state[None if met and not falsifiable else met]}."]
    if counts.seconds:
        weeks = counts.seconds / WEEK
        false = f", of which {counts.false_alerts / weeks:.2f} are known to be false" if falsifiable else ""
        sentences.append(f"A series raises {counts.alerts / weeks:.2f} alerts a week{false}.")
    if counts.unjudged_alerts:
        sentences.append(
            f"Alerts in unlabelled time, which precision leaves out: {counts.unjudged_alerts:,}."
        )
    return sentences
