"""Raises a KPI's threshold until its recent history would have given about `alerts_per_week` alerts."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sidecar._domain.parallel import Run
from sidecar._domain.settings import DAY, WEEK, Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.decision.flags import Decider
from sidecar._engine.marks import shapes_baseline
from sidecar._engine.model.classifier import Classifier, Exemption, expit, logit
from sidecar._engine.replay import join, row_pieces
from sidecar._kernels.compiled import F64
from sidecar._learning import metrics
from sidecar._learning.auto.labelled import LabelledSeries
from sidecar._learning.auto.regions import never_silenced
from sidecar._learning.auto.replayed import excluded_spans
from sidecar._learning.model import AlertRates, BudgetOption, Model

_LONGEST_WARM_UP, _WARM_UP_SHARE = WEEK, 0.25  # the start of a history, whose alerts are not counted
LOOKBACK = 4 * WEEK + _LONGEST_WARM_UP
_LEAST_HISTORY = 4 * DAY
_RAISES = np.arange(0, 12, 0.05)  # how far the threshold may be raised, in log-odds
_HIGHEST = 14.0  # the highest threshold in log-odds; above it, a float32 score has too few digits
_OPTIONS = (1, 2, 5, 10, 20, 50)


@dataclass(frozen=True)
class Recent:
    """The recent history of a sample of a KPI's `series`. The tracks can be read only once."""

    tracks: Iterable[Track]
    series: int
    bias: float = 1.0  # how many times as often the sample alerts as the KPI's average series


@dataclass(frozen=True)
class _CountingJob:
    track: Track
    spans: Sequence[Span]
    settings: Settings
    classifier: Classifier


def within_budget(
    model: Model,
    labelled: Sequence[LabelledSeries],
    recent: Recent,
    spans: Sequence[Span],
    settings: Settings,
    starter: Classifier,
    incumbent: Model,
    run: Run,
) -> tuple[Model, str]:
    """The model with its threshold raised to the budget, and a remark for the operator.

    If `recent` has too little history, the threshold is raised by as much as the incumbent's was.
    """
    budget, faults = settings.preference.alerts_per_week or 0.0, never_silenced(labelled)

    def exempting(key: str | None) -> Classifier:
        classifier = model.classifier_for(key or "", starter)
        return replace(classifier, exemption=Exemption(logit(classifier.threshold), faults.of(key)))

    default = exempting(None)
    own = {key: exempting(key) for key in {*model.by_series, *(s.key for s in labelled if s.key in faults)}}
    curve = _curve(recent, spans, settings, lambda key: own.get(key, default), run)
    if curve is not None:
        lift, rates = float(_RAISES[_nearest(curve, budget)]), _rates(curve, budget, default)
    elif incumbent.rates:
        lift, rates = incumbent.memory["budget"], incumbent.rates
    else:
        return model, f"the budget waits for {_LEAST_HISTORY // DAY} days of history"
    model = replace(model, rates=rates, memory={**model.memory, "budget": lift})
    if not lift and rates.per_week <= budget:
        return model, f"its {rates.per_week:.1f} alerts a week are within the budget of {budget:g}"
    by_series = {key: _raised(own[key], lift) for key in sorted(own)}
    remark = (
        f"the budget of {budget:g} takes it from {rates.unbudgeted:.1f} to {rates.per_week:.1f} alerts a week"
    )
    if rates.per_week > 1.5 * budget:
        remark += "; gross departures, broken bounds and departures like labelled faults always flag"
    return replace(model, default=_raised(default, lift), by_series=by_series), remark


def alert_rates(
    recent: Recent, spans: Sequence[Span], settings: Settings, model: Model, starter: Classifier
) -> AlertRates | None:
    """The alert rates that various budgets would give a KPI that has no budget."""
    unlimited = replace(settings, preference=replace(settings.preference, alerts_per_week=np.inf))
    return within_budget(model, [], recent, spans, unlimited, starter, Model(), map)[0].rates


def warm_up_seconds(history: int) -> int:
    """How much of the start of `history` seconds is left out of the count.

    A new series flags more than it will once its daily pattern is known.
    """
    return min(_LONGEST_WARM_UP, int(_WARM_UP_SHARE * history))


def _raised(classifier: Classifier, lift: float) -> Classifier:
    """The hold level stays, so that an alert that still fires lasts as long as it did."""
    return replace(classifier, threshold=float(expit(min(logit(classifier.threshold) + lift, _HIGHEST))))


def _nearest(curve: F64, budget: float) -> int:
    return 0 if curve[0] <= budget else int(np.argmin(np.abs(curve - budget)))


def _rates(curve: F64, budget: float, classifier: Classifier) -> AlertRates:
    options = []
    for option in sorted({*_OPTIONS, budget} - {np.inf}):
        at = _nearest(curve, option)
        options.append(BudgetOption(option, float(curve[at]), _raised(classifier, _RAISES[at]).threshold))
    return AlertRates(float(curve[_nearest(curve, budget)]), float(curve[0]), tuple(options))


def _curve(
    recent: Recent,
    spans: Sequence[Span],
    settings: Settings,
    classifier_of: Callable[[str], Classifier],
    run: Run,
) -> F64 | None:
    """The whole KPI's alerts a week at each of the raises."""
    marks = list(filter(shapes_baseline, spans))
    jobs = (
        _CountingJob(
            track.between(track.end - LOOKBACK, track.end),
            [span for span in marks if span.covers(track.key)],
            replace(settings, step=track.step),
            classifier_of(track.key),
        )
        for track in recent.tracks
        if track.end - track.start >= _LEAST_HISTORY
    )
    counts = list(run(_count, jobs))
    weeks = sum(seconds for _, seconds in counts) / WEEK
    return (
        np.sum([alerts for alerts, _ in counts], axis=0) * recent.series / recent.bias / weeks
        if weeks
        else None
    )


def _count(job: _CountingJob) -> tuple[F64, int]:
    """One series' alerts at each of the raises, and the seconds in which they were counted."""
    track, exemption = job.track, job.classifier.exemption
    unexempt = replace(job.classifier, exemption=None)
    level, hold = logit(unexempt.threshold), logit(unexempt.hold)
    pieces, margins = [], []
    for rows in row_pieces(track, job.settings, job.spans):
        margin = unexempt.margin(rows.columns, rows.names)
        if exemption:
            margin[exemption.holds(margin, rows.columns, rows.names)] = np.inf
        margins.append(margin)
        pieces.append(replace(rows, columns=rows.columns[:, :0].copy()))
    decider, margin = Decider(join(pieces), track, job.settings), np.concatenate(margins)
    warm_up = warm_up_seconds(track.end - track.start) // track.step
    counted = np.arange(len(track.values)) >= warm_up
    for span in excluded_spans(track, job.spans, job.settings):
        counted[track.columns(span.start, span.end)] &= span.kind == "holiday"

    def alerts_at(step: int) -> int:
        flags = decider.flags(margin, min(level + _RAISES[step], _HIGHEST), hold)
        return int(np.count_nonzero(counted[metrics.alerts(flags)[0]]))

    return _by_bisection(alerts_at, len(_RAISES)), (len(counted) - warm_up) * track.step


def _by_bisection(count_at: Callable[[int], int], size: int) -> F64:
    """A falling count at each of `size` steps. Between two steps with equal counts, none is evaluated."""
    counts, ranges = np.empty(size), [(0, size - 1)]
    counts[0], counts[-1] = count_at(0), count_at(size - 1)
    while ranges:
        low, high = ranges.pop()
        if counts[low] == counts[high]:
            counts[low:high] = counts[low]
        elif (middle := (low + high) // 2) > low:
            counts[middle] = count_at(middle)
            ranges += (low, middle), (middle, high)
    return counts
