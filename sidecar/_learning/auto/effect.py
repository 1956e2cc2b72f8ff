"""Describes what a new model changes, by comparing its flags with the previous model's."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sidecar._domain.settings import WEEK
from sidecar._engine.model.classifier import Classifier
from sidecar._formatting.text import counted
from sidecar._kernels.compiled import Mask
from sidecar._learning import metrics
from sidecar._learning.auto.labelled import LabelledSeries
from sidecar._learning.metrics import ANOMALY, NORMAL, UNKNOWN
from sidecar._learning.model import Model


class _Change(NamedTuple):
    verdict: int
    shape: str
    flagged: bool  # under the previous model
    flags: bool  # under the new one


def describe_effect(
    series: Sequence[LabelledSeries], old: Model, new: Model, starter: Classifier, all_series: int
) -> str:
    if not series:
        had_labels = "auto" in old.memory and "auto" not in new.memory
        return "what the labels taught is undone, and the starter model's alerts are back" * had_labels
    since = max(each.replayed.track.end for each in series) - WEEK
    changes: list[_Change] = []
    fired = gone = added = 0
    for each in series:
        before, after = (_flags(each, model.classifier_for(each.key, starter)) for model in (old, new))
        changes += _changes(each, new.classifier_for(each.key, starter), before, after)
        recent = each.replayed.times >= since
        was, now = metrics.alerts(before & recent), metrics.alerts(after & recent)
        fired += len(was[0])
        gone += int(np.sum(~metrics.caught(after, *was, len(after))))
        added += int(np.sum(~metrics.caught(before, *now, len(before))))
    read = len({each.key for each in series})
    where = f" (on {read} of {all_series} series)" if read < all_series else ""
    return "; ".join([*_on_labels(changes), _on_alerts(fired, gone, added) + where])


def _flags(series: LabelledSeries, classifier: Classifier) -> Mask:
    replayed = series.replayed
    flags = replayed.flags_by(classifier) if classifier.inputs == "features" else replayed.flags()
    for span in replayed.excluded:
        flags[replayed.within(span.start, span.end)] = False
    return flags


def _changes(series: LabelledSeries, classifier: Classifier, before: Mask, after: Mask) -> list[_Change]:
    """How each event changes. An unlabelled one counts as normal if a normal label covers its shape."""
    events, replayed = series.events, series.replayed
    was, now = (metrics.caught(flags, events.start, events.stop, len(flags)) for flags in (before, after))
    peaks, verdict = series.peaks(np.abs(replayed.feature("raw.departure"))), events.verdict.copy()
    if classifier.correction:
        columns, names = replayed.rows.columns[:, peaks], replayed.rows.names
        verdict[classifier.correction.harmless.contain(columns, names, was & (verdict == UNKNOWN))] = NORMAL
    shapes = np.where(replayed.feature("side")[peaks] > 0, "bursts", "dips")
    return list(map(_Change, verdict.tolist(), shapes.tolist(), was.tolist(), now.tolist()))


def _on_labels(changes: Sequence[_Change]) -> Iterator[str]:
    for shape in ("bursts", "dips"):
        own = [each for each in changes if each.shape == shape]
        harmless = [each.flags for each in own if each.verdict == NORMAL and each.flagged]
        like = f"{shape} like those marked normal"
        if harmless and not any(harmless):
            yield f"{like} no longer flag"
        elif harmless and all(harmless):
            yield f"{like} still flag: another verdict on one may settle it"
        elif harmless:
            yield f"{harmless.count(False)} of {len(harmless)} {like} no longer flag"
        moved = Counter(each.flags for each in own if each.verdict == ANOMALY and each.flags != each.flagged)
        if moved[True]:
            yield f"{shape} like {counted(moved[True], 'marked fault')} now flag"
        if moved[False]:
            yield f"{shape} like {counted(moved[False], 'marked fault')} no longer flag"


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
