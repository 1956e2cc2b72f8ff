"""`method: auto`: corrects the starter model by the labels, then raises its threshold to the budget.

Every training starts from the starter model. The previous model is used only to describe what changed.
"""

from collections.abc import Sequence

import numpy as np

from sidecar._domain.parallel import Run
from sidecar._domain.settings import Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.model.classifier import Classifier
from sidecar._formatting.text import counted
from sidecar._kernels.compiled import Mask
from sidecar._learning.auto.budget import Recent, within_budget
from sidecar._learning.auto.effect import describe_effect
from sidecar._learning.auto.fit import Fit, fit
from sidecar._learning.auto.labelled import LabelledSeries, read_labels
from sidecar._learning.auto.replayed import replay_tracks
from sidecar._learning.auto.threshold import estimate
from sidecar._learning.metrics import ANOMALY, NORMAL, UNKNOWN, count
from sidecar._learning.model import Model, Outcome
from sidecar._learning.truth import narrowed, teaches


def train_auto(
    tracks: Sequence[Track],
    spans: Sequence[Span],
    settings: Settings,
    starter: Classifier,
    incumbent: Model,
    run: Run,
    recent: Recent,
) -> Outcome:
    labelled = any(map(teaches, spans))
    reading = read_labels(replay_tracks(tracks, spans, settings, starter, run) if labelled else [], spans)
    if any(np.any(each.events.verdict != UNKNOWN) for each in reading.series):
        model, reason = _learnt(fit(reading.series, starter, settings.preference, run), settings)
    elif labelled:
        model, reason = Model(), "the starter model stays, because no labelled event came near to flagging"
    else:
        model, reason = Model(), "there are no labels to learn from, so the starter model scores"
    if settings.preference.alerts_per_week:
        marks = narrowed(spans, reading.affected)
        model, remark = within_budget(model, reading.series, recent, marks, settings, starter, incumbent, run)
        reason = f"{reason}; {remark}"
    effect = describe_effect(reading.series, incumbent, model, starter, recent.series)
    adopted = bool(model.classifiers or incumbent.classifiers)
    return Outcome(model, adopted, reason, reading.unused, reading.affected, effect)


def _learnt(found: Fit, settings: Settings) -> tuple[Model, str]:
    flags = [
        [(scored.series, scored.flags(part.choice.level)) for scored in part.members] for part in found.parts
    ]
    helped = sum(sum(_errors(s, new) - _errors(s, s.replayed.flags()) for s, new in own) < 0 for own in flags)
    accuracy = estimate([pair for own in flags for pair in own], settings.preference)
    shared = found.shared
    what = "a correction with trees" if any(part.forests for part in found.parts) else "a small correction"
    reason = (
        f"learnt {what} from {counted(shared.count(ANOMALY), 'fault')} "
        f"and {counted(shared.count(NORMAL), 'harmless event')}"
    )
    model = Model(found.default, found.by_series, accuracy, {"auto": {"helped": helped}})
    return model, "; ".join(filter(None, [reason, shared.choice.limit]))


def _errors(series: LabelledSeries, flags: Mask) -> int:
    counts = count(series.labels, flags, delay=len(flags))
    return counts.incidents - counts.caught + counts.false_alerts
