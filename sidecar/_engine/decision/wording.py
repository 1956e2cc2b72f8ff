"""Says, in an SRE's words, which features raised a score."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from sidecar._compiled import F32, F64
from sidecar._engine.decision.reasons import classify
from sidecar._engine.features.pipeline import Rows
from sidecar._engine.model.classifier import Classifier
from sidecar._settings import DAY, HOUR, Settings
from sidecar._track import Track
from sidecar._verdicts import REASON

_MOST = 4
_TELLING = 0.2  # of the distance from the expected value: a smaller distance explains nothing

# The start of a feature's name, and the topic that it speaks of. The first match counts.
_TOPICS = (
    (("fleet",), "fleet"),
    (("frozen",), "frozen"),
    (("overdue",), "overdue"),
    (("creeping",), "drift"),
    (("at_hour", "hour_run", "new_for_hour"), "for_hour"),
    (("unheard_of", "rarity", "event"), "worse"),
    (("jitter", "ma_of_diff", "bursts"), "jitter"),
    (("repeats", "zero"), "flat"),
    (("gap",), "gap"),
    (("age", "days", "side", "coarse", "hourly", "step_seconds", "smoothness"), "history"),
    (("run",), "run"),
    (("echo", "near_echo", "week_echo", "beyond"), "unseen"),
    (("step.max",), "onset"),
    (("step", "diff_slot"), "step"),
    (("median10", "seasonal10", "simple_ma", "weighted_ma", "arima", "ewma", "holt_winters"), "minutes"),
    (("median60", "seasonal60", "past_hour", "for_hour"), "hour"),
    (("svd", "wavelet"), "shape"),
    (("shift", "level", "threshold"), "level"),
    (("seasonal", "plain", "diff", "tsd", "historical", "muninn"), "days"),
)
_DESCRIPTIONS = {
    "fleet": "surprise of the KPI's other series",
    "frozen": "a noisy value that stands still",
    "overdue": "a regular job that has not run",
    "drift": "slow change over days",
    "for_hour": "distance against this hour's own noise",
    "worse": "size and length against earlier bursts",
    "jitter": "jitter against its usual level",
    "flat": "repeated or zero values",
    "gap": "a gap just before",
    "history": "length of history and side of the departure",
    "run": "time outside the usual range",
    "unseen": "whether earlier days had the same departure",
    "onset": "the sharpest of the last jumps",
    "step": "jump from the point before",
    "minutes": "distance from the last few points",
    "hour": "distance from the last 60 points",
    "shape": "unusual recent shape",
    "level": "distance from the last hours' level",
    "days": "distance from this time on earlier days",
    "other": "another detector",
}


@dataclass(frozen=True)
class Reason:
    text: str
    weight: float  # its share of all that raised the score


def describe_feature(name: str) -> str:
    return _DESCRIPTIONS[_topic(name)]


def reasons(track: Track, settings: Settings, classifier: Classifier, rows: Rows) -> list[Reason]:
    """For the last of `rows`. The forests' own contributions choose and order the reasons."""
    row = rows.columns[:, -1]
    raised: dict[str, float] = defaultdict(float, {"days": 1.0} if classifier.inputs == "muninn" else {})
    for name, share in zip(rows.names, classifier.contributions(row, rows.names), strict=True):
        raised[_topic(name)] += float(share)
    sentences = _sentences(track, rows)
    if "side" in rows.names:  # the reason that goes out with the flag comes first
        kind = list(REASON)[classify(rows.columns[:, -1:], rows.names)[0]]
        if kind in sentences:
            raised[kind] = 1.01 * max(1e-3, *raised.values())
    raised = {topic: share for topic, share in raised.items() if share > 0 and sentences.get(topic) != ""}
    total = sum(raised.values())
    found = [
        Reason(sentences.get(topic) or _DESCRIPTIONS[topic], share / total)
        for topic, share in sorted(raised.items(), key=lambda item: -item[1])[:_MOST]
        if share >= 0.05 * total
    ]
    return _rules_broken(track, settings) + found


def _topic(name: str) -> str:
    return next((topic for starts, topic in _TOPICS if name.startswith(starts)), "other")


def _rules_broken(track: Track, settings: Settings) -> list[Reason]:
    value = track.values[-1]
    if settings.missing == "alert" and np.isnan(value):
        return [Reason("no data, which this KPI is set to alert on", 1.0)]
    if settings.lower_bound is not None and value < settings.lower_bound:
        return [Reason(f"below the configured minimum of {settings.lower_bound:g}", 1.0)]
    if settings.upper_bound is not None and value > settings.upper_bound:
        return [Reason(f"above the configured maximum of {settings.upper_bound:g}", 1.0)]
    return []


def _sentences(track: Track, rows: Rows) -> dict[str, str]:
    """The topics that have a figure to give. An empty sentence would only confuse, and is left out."""
    at, feature = int(rows.at[-1]), dict(zip(rows.names, rows.columns[:, -1].tolist(), strict=True))
    value = float(np.nan_to_num(track.values[at]))
    before = track.values[:at][np.isfinite(track.values[:at])]
    if not len(before):
        return {"history": ""}
    days = min(7, len(before) * track.step // DAY)
    earlier = (
        f"this time on the last {days} days"
        if days > 1
        else "this time yesterday"
        if days
        else "its level so far"
    )
    found = {
        "days": _against(value, float(rows.expected[-1]), earlier),
        "history": "",
        "shape": "its recent shape is unlike its usual one",
        "fleet": "it moved with other series of this KPI, or far more than they did",
    }
    off = value - float(rows.expected[-1])
    for topic, count in (("step", 1), ("minutes", 10), ("hour", 60), ("level", max(DAY // track.step, 1))):
        window = before[-count:]
        level, span = float(np.median(window)), _duration(len(window) * track.step).removeprefix("1 ")
        what = f"the last {span}" if count > 1 else "the point before"
        found[topic] = _against(value, level, what) if abs(value - level) >= _TELLING * abs(off) else ""
    found["onset"] = _onset(np.append(before[-30:], value), off, track.step)
    if "side" in feature:
        found["jitter"] = f"{feature['jitter8.typical']:.1f} times as jittery as usual"
        found["flat"] = "at exactly zero" if value == 0 else "its values repeat, or stopped repeating"
        found["gap"] = "just after a gap in the data"
        found["run"] = (
            f"outside its usual range for {_duration(max(1, int(feature['run.length'])) * track.step)}"
        )
        alike = round(feature["near_echo"] * feature["days"])
        unseen = f"{alike or 'none'} of {feature['days']:.0f} earlier days had the like around this time"
        found["unseen"] = unseen if feature["days"] > 1 else ""
        found |= _special_sentences(track, feature, value, float(rows.expected[-1]), before)
    return found


def _special_sentences(
    track: Track, feature: dict[str, float], value: float, expected: float, before: F32
) -> dict[str, str]:
    moved = np.flatnonzero(before != np.float32(value))
    still = _duration((len(before) - 1 - int(moved.max(initial=-1))) * track.step)
    size, record = feature["at_hour.daily"], feature["rarity.record"]
    worse = ""
    if 1.35 < record < 100:
        worse = f"{record:.1f} times the largest burst of this length in four weeks"
    elif feature["event.length"] > 1 and not feature["rarity.precedents"]:
        lasted = _duration(int(feature["event.length"]) * track.step)
        worse = f"no departure this large has lasted {lasted} in four weeks"
    return {
        "frozen": f"its value has not changed for {still}, though it is usually noisy",
        "overdue": f"a regular job, which takes it to about {expected:.3g}, has not run",
        "drift": f"a slow change: {_against(value, expected, 'the trend that it left three days ago')}",
        "for_hour": f"{size:.1f} times as far out as it strays at this time of day" if size > 1 else "",
        "worse": worse,
        "labelled": "as large as an incident that was labelled",
    }


def _onset(values: F32 | F64, off: float, step: int) -> str:
    """The sharpest of the last jumps towards the side of `off`, unless it is this point's own."""
    jump = int(np.argmax(np.diff(values) * np.sign(off)))
    ago = len(values) - 2 - jump
    size = _against(float(values[jump + 1]), float(values[jump]), "the point before")
    return f"jumped to {size}, {_duration(ago * step)} ago" if ago else ""


def _against(value: float, reference: float, what: str) -> str:
    if value == reference:
        return f"level with {what}"
    side = "above" if value > reference else "below"
    share = abs(value - reference) / abs(reference) if reference else np.inf
    if share > 1000 or value * reference < 0:
        return f"{abs(value - reference):.3g} {side} {what}"
    if share >= 2:
        return f"{value / reference:.1f} times the value of {what}"
    return f"{100 * share:.{0 if share >= 0.1 else 1 if share >= 0.001 else 4}f}% {side} {what}"


def _duration(seconds: int) -> str:
    size, unit = (
        (HOUR, "hour")
        if seconds >= 2 * HOUR or seconds == HOUR
        else (60, "minute")
        if seconds >= 60
        else (1, "second")
    )
    count = round(seconds / size)
    return f"{count} {unit}{'s' * (count != 1)}"
