"""Says what a new model changes, by replaying it and the one before on the same points."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from sidecar._compiled import Mask
from sidecar._engine.classifier import Classifier
from sidecar._learning import metrics
from sidecar._learning.auto.labelled import LabelledSeries
from sidecar._learning.metrics import ANOMALY, NORMAL, UNKNOWN
from sidecar._learning.model import Model
from sidecar._settings import WEEK
from sidecar._text import counted


def describe_effect(
    series: Sequence[LabelledSeries], old: Model, new: Model, starter: Classifier, all_series: int
) -> str:
    if not series:
        had_labels = "auto" in old.memory and "auto" not in new.memory
        return "what the labels taught is undone, and the starter model's alerts are back" * had_labels
    since = max(each.study.track.end for each in series) - WEEK
    marked: Counter[tuple[int, bool, bool, str]] = Counter()
    fired = gone = added = 0
    for each in series:
        before, after = (_flags(each, model.classifier_for(each.key, starter)) for model in (old, new))
        marked.update(_marked_events(each, before, after))
        recent = each.study.times >= since
        was, now = metrics.alerts(before & recent), metrics.alerts(after & recent)
        fired += len(was[0])
        gone += int(np.sum(~metrics.caught(after, *was, len(after))))
        added += int(np.sum(~metrics.caught(before, *now, len(before))))
    read = len({each.key for each in series})
    where = f" (on {read} of {all_series} series)" if read < all_series else ""
    return "; ".join([*_on_marked(marked), _on_alerts(fired, gone, added) + where])


def _flags(series: LabelledSeries, classifier: Classifier) -> Mask:
    study = series.study
    flags = study.flags_by(classifier) if classifier.inputs == "features" else study.flags()
    for span in study.excused:
        flags[study.within(span.start, span.end)] = False
    return flags


def _marked_events(series: LabelledSeries, before: Mask, after: Mask) -> list[tuple[int, bool, bool, str]]:
    """Each one's verdict, whether it flagged and flags, and its shape."""
    events, study = series.events, series.study
    was, now = (metrics.caught(flags, events.start, events.stop, len(flags)) for flags in (before, after))
    rises = study.feature("side")[series.peaks(np.abs(study.feature("raw.departure")))] > 0
    each = zip(
        events.verdict.tolist(),
        was.tolist(),
        now.tolist(),
        np.where(rises, "bursts", "dips").tolist(),
        strict=True,
    )
    return [event for event in each if event[0] != UNKNOWN]


def _on_marked(marked: Counter[tuple[int, bool, bool, str]]) -> list[str]:
    def like(*change: object) -> tuple[str, int]:
        shapes = {event[3]: count for event, count in marked.items() if event[:3] == change}
        return " and ".join(sorted(shapes)), sum(shapes.values())

    said = []
    for change, mark, result in (
        ((NORMAL, True, False), "normal", "no longer flag"),
        ((ANOMALY, False, True), "as an incident", "now flag"),
        ((NORMAL, True, True), "normal", "still flag: another verdict on their like may settle it"),
        (
            (ANOMALY, True, False),
            "as an incident",
            "no longer flag, as they look like what was marked normal",
        ),
    ):
        shapes, count = like(*change)
        if count:
            said.append(f"{shapes} like the {'one' if count == 1 else count} marked {mark} {result}")
    return said


def _on_alerts(fired: int, gone: int, added: int) -> str:
    alerts = f"last week's {counted(fired, 'alert')}"
    if gone:
        return f"{gone} of {alerts} would not have fired" + f", and {counted(added, 'new one')} would" * bool(
            added
        )
    if added:
        return f"{counted(added, 'more alert')} would have fired last week, beside the {fired} that did"
    return (
        f"{alerts} would have been the same" if fired else "last week had no alert, and would have none now"
    )
