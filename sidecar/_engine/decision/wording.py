"""Says, in an SRE's words, which features raised a score."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from sidecar._domain.detections import REASON, REASONS
from sidecar._domain.settings import DAY, HOUR, Settings
from sidecar._domain.track import Track
from sidecar._engine.decision.reasons import classify
from sidecar._engine.features.pipeline import Rows
from sidecar._engine.model.classifier import Classifier
from sidecar._kernels.compiled import F32, F64

_MOST = 4  # reasons
_LEAST_WEIGHT = 0.05  # of all that raised the score
_FIRST = 1.01  # times the greatest weight, which puts the flag's own reason first
_TINY_WEIGHT = 1e-3
_WEEK_DAYS, _MINUTE = 7, 60
_WINDOWS = {"step": 1, "minutes": 10, "hour": 60}  # the points that each of these topics looks back over
_ONSET_POINTS = 30
_RECORDS = (
    1.35,
    100,
)  # A smaller ratio to the largest burst is not worth mentioning, and a greater one means that there was none
_HUGE_SHARE = 1000  # from this share on, a distance is given in the series' unit
_DECIMALS = ((0.1, 0), (0.001, 1), (0, 4))  # of a percentage, from each share on
_TELLING = 0.2  # A distance below this share of the distance from the expected value explains nothing.

# Maps the start of a feature's name to its topic. The first match counts.
_TOPICS = (
    (("fleet",), "fleet"),
    (("frozen",), "frozen"),
    (("overdue",), "overdue"),
    (("creeping",), "drift"),
    (("at_hour", "hour_run"), "for_hour"),
    (("rarity", "event"), "worse"),
    (("jitter", "ma_of_diff"), "jitter"),
    (("zeros",), "zeros"),
    (("range",), "range"),
    (("seasonal_area",), "lasting"),
    (("run",), "run"),
    (("echo", "near_echo", "week_echo", "beyond"), "unseen"),
    (("step.max",), "onset"),
    (("step.", "diff_slot"), "step"),
    (("median10", "simple_ma", "weighted_ma", "arima", "ewma", "holt_winters"), "minutes"),
    (("median60", "seasonal60", "for_hour"), "hour"),
    (("svd", "wavelet"), "shape"),
    (("level", "threshold"), "level"),
    (("seasonal", "plain", "agreed", "relative", "diff", "tsd", "historical", "muninn"), "days"),
)


@dataclass(frozen=True)
class Reason:
    text: str
    weight: float  # its share of all that raised the score


def reasons(track: Track, settings: Settings, classifier: Classifier, rows: Rows) -> list[Reason]:
    """The reasons for the last of `rows`, chosen and ordered by each feature's contribution to the score."""
    row = rows.columns[:, -1]
    raised: dict[str, float] = defaultdict(float, {"days": 1.0} if classifier.inputs == "muninn" else {})
    for name, share in zip(rows.names, classifier.contributions(row, rows.names), strict=True):
        raised[_topic(name)] += float(share)
    sentences = _sentences(track, rows)
    if "side" in rows.names:  # the reason that goes out with the flag comes first
        kind = list(REASON)[classify(rows.columns[:, -1:], rows.names)[0]]
        kind = {"unusual": "days", "sudden": "hour"}.get(kind, kind)
        if kind in sentences:
            raised[kind] = _FIRST * max(_TINY_WEIGHT, *raised.values())
    raised = {topic: share for topic, share in raised.items() if share > 0 and sentences.get(topic)}
    total = sum(raised.values())
    found = [
        Reason(sentences[topic], share / total)
        for topic, share in sorted(raised.items(), key=lambda item: -item[1])[:_MOST]
        if share >= _LEAST_WEIGHT * total
    ]
    return _rules_broken(track, settings) + found


def _topic(name: str) -> str:
    """A feature's topic. Features that describe the series and not the point, such as its age, have none."""
    return next((topic for starts, topic in _TOPICS if name.startswith(starts)), "")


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
    """A true sentence for each topic. A topic with nothing true to say has an empty one, and is left out."""
    at, feature = int(rows.at[-1]), dict(zip(rows.names, rows.columns[:, -1].tolist(), strict=True))
    value = float(np.nan_to_num(track.values[at]))
    before = track.values[:at][np.isfinite(track.values[:at])]
    if not len(before):
        return {}
    days = min(_WEEK_DAYS, len(before) * track.step // DAY)
    earlier = (
        f"this time on the last {days} days"
        if days > 1
        else "this time yesterday"
        if days
        else "its level so far"
    )
    found = {
        "days": _against(value, float(rows.expected[-1]), earlier),
        "shape": "its recent shape is unlike its usual one",
        "fleet": "it moved with other series of this KPI, or far more than they did",
    }
    off = value - float(rows.expected[-1])
    for topic, count in (_WINDOWS | {"level": max(DAY // track.step, 1)}).items():
        window = before[-count:]
        level, span = float(np.median(window)), _duration(len(window) * track.step).removeprefix("1 ")
        what = f"the last {span}" if count > 1 else "the point before"
        found[topic] = _against(value, level, what) if abs(value - level) >= _TELLING * abs(off) else ""
    found["onset"] = _onset(np.append(before[-_ONSET_POINTS:], value), off, track.step)
    if "side" not in feature:  # one of the papers' methods
        return found | {"jitter": "its jitter is unlike its usual one"}
    jitter, run = feature["jitter8.typical"], int(feature["run.length"])
    found["jitter"] = f"{jitter:.1f} times as jittery as usual" if jitter > 1 else ""
    found["run"] = f"outside its usual range for {_duration(run * track.step)}" if run else ""
    days, alike = int(feature["days"]), round(feature["near_echo"] * feature["days"])
    if days > 1 and 2 * alike < days:
        found["unseen"] = (
            f"something similar happened at this time on only {alike} of {days} earlier days"
            if alike
            else f"nothing similar happened at this time on {days} earlier days"
        )
    if feature["range.past_record"] > 0:
        found["range"] = f"{'higher' if off > 0 else 'lower'} than on any recent day"
    return found | _special_sentences(track, feature, value, float(rows.expected[-1]), before)


def _special_sentences(
    track: Track, feature: dict[str, float], value: float, expected: float, before: F32
) -> dict[str, str]:
    moved = np.flatnonzero(before != np.float32(value))
    still = _duration((len(before) - 1 - int(moved.max(initial=-1))) * track.step)
    size, record = feature["at_hour.daily"], feature["rarity.record"]
    worse = ""
    if _RECORDS[0] < record < _RECORDS[1]:
        worse = f"{record:.1f} times the largest burst of this length in recent history"
    elif feature["event.length"] > 1 and not feature["rarity.precedents"]:
        lasted = _duration(int(feature["event.length"]) * track.step)
        worse = f"no departure this large has lasted {lasted} in recent history"
    return {
        "frozen": f"its value has not changed for {still}, though it is usually noisy",
        "overdue": f"a regular job, which takes it to about {expected:.3g}, has not run",
        "drift": f"a slow change: {_against(value, expected, 'the trend that it left three days ago')}",
        "for_hour": f"{size:.1f} times its usual deviation at this time of day" if size > 1 else "",
        "worse": worse,
        "zeros": f"at exactly zero for {still}" if value == 0 and before[-1] == 0 else "",
        "lasting": REASONS[REASON["lasting"]]
        if feature["seasonal_area.daily"] > 1 and feature["seasonal_mean30.daily"] > 1
        else "",
        "labelled": "as large as a fault that was labelled",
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
    if share > _HUGE_SHARE or value * reference < 0:
        return f"{abs(value - reference):.3g} {side} {what}"
    if share >= 2:
        return f"{value / reference:.1f} times the value of {what}"
    decimals = next(count for least, count in _DECIMALS if share >= least)
    return f"{share:.{decimals}%} {side} {what}"


def _duration(seconds: int) -> str:
    size, unit = (
        (HOUR, "hour")
        if seconds >= 2 * HOUR or seconds == HOUR
        else (_MINUTE, "minute")
        if seconds >= _MINUTE
        else (1, "second")
    )
    count = round(seconds / size)
    return f"{count} {unit}{'s' * (count != 1)}"
