"""Says why a point was not flagged, and what would change that.

A setting, a label or a budget is named as the cause only if the point is flagged in a replay without it.
That keeps the answer true however the engine combines them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sidecar._domain.runs import runs
from sidecar._domain.settings import DAY, HOUR, Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.scheduled import scheduled_spans
from sidecar._formatting.units import format_duration
from sidecar._kernels.compiled import Mask
from sidecar._labels.label import Label
from sidecar._learning.model import Model
from sidecar._starter import load_starter
from sidecar._web.describe import Json
from sidecar._web.replay import Conditions, Replay

_RECENT = 3 * HOUR  # An alert or a label may explain a point for this long after it ends.


class _Obstacle(NamedTuple):
    """Something that may keep a point from being flagged."""

    cause: str
    text: str
    remove: Callable[[Conditions], Conditions]


def why_not_flagged(
    track: Track, conditions: Conditions, point: Json, flags: Mask, labels: Sequence[Label]
) -> Json:
    """Explains `point`, the last of `track`, as `{cause, text}`. `flags` are the track's own."""
    by_id = {label.id: label for label in labels}
    cause, text = (
        _in_maintenance(conditions, track.end, by_id)
        or _unscored(conditions.settings, point)
        or _held_back(track, conditions, point, by_id)
        or _adapted(conditions.settings, flags)
        or _low_score(conditions.settings, point)
    )
    return {"cause": cause, "text": text}


def _in_maintenance(conditions: Conditions, time: int, labels: dict[str, Label]) -> tuple[str, str] | None:
    if any(span.kind == "maintenance" for span in scheduled_spans(conditions.settings, time, time)):
        return "maintenance", (
            "This time is in one of the KPI's `maintenance` windows, where nothing is flagged. "
            "Shorten or remove the window to be alerted at this time."
        )
    for span in conditions.spans:
        if span.kind == "maintenance" and span.start <= time <= span.end:
            return "maintenance", (
                f"This time was marked as maintenance{_by(span, labels)}, so nothing in it is flagged. "
                "Remove that label to have it judged like any other time."
            )
    return None


def _unscored(settings: Settings, point: Json) -> tuple[str, str] | None:
    if point["score"] is not None and np.isfinite(point["score"]):
        return None
    if np.isfinite(point["value"]) or settings.missing != "ignore":
        return "warming_up", (
            "The series had too little history at this time to be scored. Scoring starts by itself once "
            "there is enough. Set `bounds` to catch known limits from the first point."
        )
    return "missing", (
        "The query returned no value at this time, and `missing` is `ignore`. "
        "Set `missing: alert` to flag gaps, or `missing: zero` to score them as zero."
    )


def _held_back(
    track: Track, conditions: Conditions, point: Json, labels: dict[str, Label]
) -> tuple[str, str] | None:
    """The fewest obstacles that must go for the point to be flagged. The first of them is the cause."""

    def is_flagged(without: Sequence[_Obstacle]) -> bool:
        changed = conditions
        for obstacle in without:
            changed = obstacle.remove(changed)
        return bool(without) and bool(Replay.begin(track, changed).columns["flag"][-1])

    needed = list(_obstacles(conditions, point, labels))
    # Labels may also have made the model more sensitive, so the trained model is tried before the starter
    # model.
    if not is_flagged(needed):
        needed.append(_LEARNT)
        if conditions.classifier is load_starter() or not is_flagged(needed):
            return None
    for obstacle in reversed(needed):
        if is_flagged(rest := [each for each in needed if each is not obstacle]):
            needed = rest
    return needed[0].cause, " Also: ".join(each.text for each in needed)


def _obstacles(conditions: Conditions, point: Json, labels: dict[str, Label]) -> Iterator[_Obstacle]:
    settings, time = conditions.settings, point["time"]
    if settings.direction != "both":
        kept, ignored = ("rises", "drop") if settings.direction == "up" else ("drops", "rise")
        text = (
            f"The KPI has `direction: {settings.direction}`, so only {kept} are flagged, and not a {ignored} "
            "or the return from one. Set `direction: both` to flag this too."
        )
        yield _Obstacle("direction", text, _with_settings(direction="both"))
    if settings.min_deviation or settings.min_deviation_share:
        off, share = abs(point["value"] - point["expected"]), settings.min_deviation_share
        size = f"{off / abs(point['expected']):.1%}" if share and point["expected"] else f"{off:.4g}"
        least = f"{100 * share:g}%" if share else f"{settings.min_deviation:g}"
        text = (
            f"The value is {size} away from the expected one, and the KPI's `min_deviation` is {least}. "
            "Lower `min_deviation` to flag a departure of this size."
        )
        if _is_usual(point):
            text = (
                f"This value is within its expected range, but without the KPI's `min_deviation` of {least} "
                "it would be part of an alert. Lower `min_deviation` to get that alert."
            )
        yield _Obstacle("min_deviation", text, _with_settings(min_deviation=0.0, min_deviation_share=0.0))
    if settings.min_duration:
        text = (
            "The departure had not lasted for the KPI's `min_duration` of "
            f"{format_duration(settings.min_duration)}. Lower `min_duration` to flag it sooner."
        )
        yield _Obstacle("min_duration", text, _with_settings(min_duration=0.0))
    if any(span.kind == "holiday" for span in scheduled_spans(settings, time, time)):
        text = (
            "This day is one of the KPI's `holidays`, on which a different pattern is expected. "
            "Remove the day from `holidays` to judge it as an ordinary day."
        )
        yield _Obstacle("holidays", text, _with_settings(holidays=()))
    yield from _verdicts(conditions, time, labels)
    if (budget := settings.preference.alerts_per_week) and conditions.classifier.exemption:
        text = (
            f"The budget `accuracy.alerts_per_week: {budget:g}` has raised the threshold to "
            f"{_scores(point)[1]}, and this point scores {_scores(point)[0]}. Raise or remove the budget to "
            "flag it, or mark it as a real anomaly, since the budget never silences points like those."
        )
        unbudgeted = Model(conditions.classifier).lent or conditions.classifier
        yield _Obstacle("alerts_per_week", text, lambda given: replace(given, classifier=unbudgeted))


def _verdicts(conditions: Conditions, time: int, labels: dict[str, Label]) -> Iterator[_Obstacle]:
    """The labels that end an alert directly, without any training."""
    texts = {
        "normal": "This alert was marked as a false alarm{}, which ended it. Change or remove that verdict "
        "to bring it back. It is also flagged again if it gets clearly worse.",
        "changed": "A change was marked here{}, so the new level is taken as normal. Remove that label to "
        "compare this time with the old level again.",
    }
    reach = {"normal": conditions.settings.adapt_after + _RECENT, "changed": 7 * DAY}
    for kind, text in texts.items():
        near = [s for s in conditions.spans if s.kind == kind and s.start <= time <= s.end + reach[kind]]
        if near:
            latest = max(near, key=lambda span: span.start)
            yield _Obstacle("verdict", text.format(_by(latest, labels)), _without_spans(near))


_LEARNT = _Obstacle(
    "verdict",
    "Earlier verdicts have taught the model that departures like this one are normal. Without them it "
    "would be flagged. Mark it as a real anomaly, or remove those verdicts, to flag such departures again.",
    lambda given: replace(given, classifier=load_starter()),
)


def _adapted(settings: Settings, flags: Mask) -> tuple[str, str] | None:
    starts, ends = runs(flags)
    if not len(starts) or (len(flags) - ends[-1]) * settings.step > _RECENT:
        return None
    if (ends[-1] - starts[-1] + 1) * settings.step < settings.adapt_after:
        return None
    return "adapt_after", (
        f"The series was flagged for {format_duration(settings.adapt_after)}, the KPI's `adapt_after`, "
        "and its new level was then accepted as normal. Raise `adapt_after` to keep such an alert firing."
    )


def _low_score(settings: Settings, point: Json) -> tuple[str, str]:
    score, threshold = _scores(point)
    cure = "If it was a real anomaly, mark it as one, and the model learns to flag similar points."
    if keys := " and ".join(f"`{key}`" for key in _ruled_out_by(settings, point)):
        cure = f"Even with a higher score, the KPI's {keys} would keep it from being flagged."
    if point["score"] >= point["threshold"]:
        return (
            "score",
            f"Its score of {score} did not stay above the threshold of {threshold} for long. {cure}",
        )
    where = "The value is within its expected range, and its" if _is_usual(point) else "Its"
    return "score", f"{where} score of {score} is below the threshold of {threshold}. {cure}"


def _is_usual(point: Json) -> bool:
    return bool(point["lower"] <= point["value"] <= point["upper"])


def _ruled_out_by(settings: Settings, point: Json) -> Iterator[str]:
    """The keys that exclude this departure whatever it scores, so that no verdict could make it flag."""
    if _is_usual(point):
        return
    off = point["value"] - point["expected"]
    if (settings.direction == "up" and off < 0) or (settings.direction == "down" and off > 0):
        yield "direction"
    if abs(off) < max(settings.min_deviation, settings.min_deviation_share * abs(point["expected"])):
        yield "min_deviation"


def _with_settings(**changes: object) -> Callable[[Conditions], Conditions]:
    return lambda given: replace(given, settings=replace(given.settings, **changes))  # type: ignore[arg-type]


def _without_spans(spans: Sequence[Span]) -> Callable[[Conditions], Conditions]:
    gone = set(spans)
    return lambda given: replace(given, spans=tuple(span for span in given.spans if span not in gone))


def _by(span: Span, labels: dict[str, Label]) -> str:
    label = labels.get(span.id)
    return f" by {label.author}" if label and label.author else ""


def _scores(point: Json) -> tuple[str, str]:
    """The point's score and its threshold, with as many digits as it takes to tell them apart."""
    score, threshold = point["score"], point["threshold"]
    digits = next((each for each in range(2, 7) if round(score, each) != round(threshold, each)), 7)
    return f"{score:.{digits}f}", f"{threshold:.{digits}f}"
