"""The report's charts, as inline SVG. Their size does not grow with a series' length."""

from collections.abc import Mapping, Sequence
from html import escape

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from sidecar._backtest.figures import Summary, moment
from sidecar._backtest.run import Result
from sidecar._domain.runs import runs
from sidecar._domain.settings import Period, Preference, Settings
from sidecar._domain.track import Track
from sidecar._engine.scheduled import scheduled_spans
from sidecar._formatting.units import format_value
from sidecar._kernels.compiled import F64, I64, Mask
from sidecar._learning import metrics
from sidecar._learning.metrics import ANOMALY, NORMAL, UNKNOWN, Counts, Labels

_VALUE_HEIGHT, _SCORE_TOP, _SCORE_HEIGHT, _HEIGHT = 100, 124, 30, 156
_FLAG_TOP, _FLAG_HEIGHT = 108, 9
_LANE = 18  # the height of one lane of pages
_ALERT_CLASSES = {ANOMALY: "true", NORMAL: "false", UNKNOWN: "unjudged"}
_THRESHOLDS = 1 / (1 + np.exp(np.linspace(-7, 4, 34)))
_SIDE, _MARGIN = 260, 44


def timeline(result: Result, rows: slice, width: int, summary: Summary) -> str:
    """Values with the calendar and the labelled faults behind them, then the alerts, then the scores."""
    times, values, labels = result.times[rows], result.values[rows], result.labels[rows]
    x = np.rint((times - times[0]) / max(times[-1] - times[0], 1) * width).astype(np.int64)
    heights, low, high = _heights(values)
    usual = max(3, 3 * np.median(np.diff(x))) if len(x) > 1 else 3
    level = _SCORE_TOP + round(_SCORE_HEIGHT * (1 - result.threshold))
    shapes = {
        **_calendar_bars(times, x, summary.settings),
        "incident": _bars(x, *runs(labels == ANOMALY), 0, _FLAG_TOP + _FLAG_HEIGHT),
        "value": _envelope(x, heights, usual),
        "score": _envelope(x, _SCORE_TOP + _SCORE_HEIGHT * (1 - result.scores[rows]), usual),
        "level": f"M0 {level}H{width}",
        **_alert_bars(result, rows, x),
    }
    scale = _scale(low, high, summary.unit)
    window = times[0], times[-1]
    return _frame(
        shapes, width, _HEIGHT, scale, window, summary.settings.timezone, "Values, alerts and scores"
    )


def page_timeline(
    window: Period,
    incidents: Sequence[Period],
    lanes: Mapping[str, Sequence[int]],
    zone: str,
    track: Track | None = None,
    unit: str = "",
) -> str:
    """Incidents as bands, with one series if it is given, and under it a lane of pages for each CSS class."""
    width, top = (300, _FLAG_TOP) if track else (900, _LANE - _FLAG_HEIGHT)

    def x(times: ArrayLike) -> I64:
        shares = (np.asarray(times, np.float64) - window[0]) / max(window[1] - window[0], 1)
        return np.rint(np.clip(shares, 0, 1) * width).astype(np.int64)

    height, edges = top + _LANE * len(lanes), x(incidents).ravel()
    firsts = np.arange(0, len(edges), 2)
    shapes, scale = {"incident": _bars(edges, firsts, firsts + 2, 0, height)}, ""
    if track:
        values = np.where(np.isfinite(track.values), track.values, np.nan).astype(np.float64)
        heights, low, high = _heights(values)
        shapes["value"] = _envelope(
            x(track.times), heights, max(3, 2 * width * track.step / (window[1] - window[0]))
        )
        scale = _scale(low, high, unit)
    for number, (kind, times) in enumerate(lanes.items()):
        rows = np.arange(len(times))
        shapes[kind] = _bars(x(times), rows, rows + 1, top + number * _LANE, _LANE - 4)
    return _frame(shapes, width, height, scale, window, zone, "Faults and pages")


def _heights(values: F64) -> tuple[F64, float, float]:
    """Where each value is drawn, and the lowest and the highest value."""
    limit = np.finfo(np.float32).max
    values = np.clip(values, -limit, limit)
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    shares = (values - low) / (high - low) if high > low else values * 0 + 0.5
    return 2 + _VALUE_HEIGHT * (1 - shares), float(low), float(high)


def _scale(low: float, high: float, unit: str) -> str:
    ends = [] if np.isnan(low) else [format_value(end, unit) for end in (high, low)]
    if len(set(ends)) == 1 and high > low:  # three digits do not tell them apart
        ends = [f"{high:.7g}", f"{low:.7g}"]
    return "".join(f"<span>{escape(end)}</span>" for end in ends)


def _frame(
    shapes: Mapping[str, str],
    width: int,
    height: int,
    scale: str,
    window: tuple[float, float],
    zone: str,
    name: str,
) -> str:
    """`shapes` has a path for each CSS class. The axes are HTML, so their text is not stretched."""
    paths = "".join(f'<path class="{kind}" d="{path}"/>' for kind, path in shapes.items() if path)
    ticks = "".join(
        f"<span>{moment(tick, zone)}</span>" for tick in np.linspace(*window, 4 if width > 500 else 2)
    )
    axis = f'<div class="y">{scale}</div>' if scale else ""
    return (
        f'<div class="chart{" bare" * (not scale)}">{axis}<svg viewBox="-2 0 {width + 4} {height}" '
        f'height="{height}" preserveAspectRatio="none" role="img" aria-label="{name}">{paths}</svg>'
        f'<div class="x">{ticks}</div></div>'
    )


def _calendar_bars(times: F64, x: I64, settings: Settings) -> dict[str, str]:
    spans, bars = scheduled_spans(settings, int(times[0]), int(times[-1])), {}
    for kind in ("holiday", "maintenance"):
        edges = np.array([(span.start, span.end + 1) for span in spans if span.kind == kind]).reshape(-1, 2)
        starts, ends = np.searchsorted(times, edges.T)
        bars[kind] = _bars(x, starts[starts < ends], ends[starts < ends], 0, _HEIGHT)
    return bars


def _alert_bars(result: Result, rows: slice, x: I64) -> dict[str, str]:
    """Alerts are judged whole, also where the chart shows only a part."""
    starts, ends = metrics.alerts(result.flags)
    judged = metrics.judge(result.labels, starts, ends)
    starts, ends = (np.clip(edge - (rows.start or 0), 0, len(x)) for edge in (starts, ends))
    bars = {}
    for label, name in _ALERT_CLASSES.items():
        chosen: Mask = (judged == label) & (ends > starts)
        bars[name] = _bars(x, starts[chosen], ends[chosen], _FLAG_TOP, _FLAG_HEIGHT)
    return bars


def _bars(x: I64, starts: I64, ends: I64, top: int, height: int) -> str:
    edges = dict.fromkeys(zip(x[starts].tolist(), x[ends - 1].tolist(), strict=True))
    return "".join(f"M{left - 1} {top}H{right + 2}v{height}H{left - 1}z" for left, right in edges)


def _envelope(x: I64, y: F64, widest: float) -> str:
    """A line through each column's highest and lowest point, so that a one-point spike stays visible."""
    x, y = x[~np.isnan(y)], np.rint(y[~np.isnan(y)]).astype(np.int64)
    if not len(x):
        return ""
    firsts = np.flatnonzero(np.diff(x, prepend=-1))
    tops, bottoms = np.minimum.reduceat(y, firsts), np.maximum.reduceat(y, firsts)
    falls = y[firsts] <= y[np.append(firsts[1:], len(y)) - 1]
    heights = np.where(falls, [tops, bottoms], [bottoms, tops]).T.ravel()
    points = np.column_stack([np.repeat(x[firsts], 2), heights])
    return "".join(map(_line, np.split(points, np.flatnonzero(np.diff(points[:, 0]) > widest) + 1)))


def _line(points: I64) -> str:
    """An SVG path through the points, which skips those that repeat or lie inside a flat stretch."""
    points = points[np.append(np.diff(points, axis=0).any(axis=1), True)]
    rises = np.diff(points[:, 1]) != 0
    moves = np.diff(np.vstack([points[:1], points[1:-1][rises[:-1] | rises[1:]], points[-1:]]), axis=0)
    return f"M{points[0, 0]} {points[0, 1]}l{msgspec.json.encode(moves.ravel().tolist())[1:-1].decode()}"


def sweep(results: Sequence[Result]) -> list[Counts]:
    """The counts if every point at or above a threshold were flagged, from the highest threshold down."""
    labelled = [result for result in results if (result.labels != UNKNOWN).any()]
    parts = [_thinned(result.labels, result.scores, _THRESHOLDS[-1]) for result in labelled]
    labels = np.concatenate([np.pad(each, (0, metrics.MERGE), constant_values=UNKNOWN) for each, _ in parts])
    scores = np.concatenate([np.pad(each, (0, metrics.MERGE)) for _, each in parts])
    counts = []
    for threshold in _THRESHOLDS[::-1]:
        labels, scores = _thinned(labels, scores, threshold)
        counts.append(metrics.count(labels, scores >= threshold))
    return counts[::-1]


def _thinned(labels: Labels, scores: F64, threshold: float) -> tuple[Labels, F64]:
    """Each quiet stretch is cut to the length that keeps two alerts apart, which changes no count."""
    rows = np.arange(len(labels))
    latest = np.maximum.accumulate(np.where((scores >= threshold) | (labels == ANOMALY), rows, 0))
    kept = rows - latest <= metrics.MERGE
    return labels[kept], scores[kept]


def precision_recall(swept: Sequence[Counts], actual: Counts, preference: Preference) -> str:
    def x(recall: float) -> float:
        return round(_MARGIN + _SIDE * recall, 1)

    def y(precision: float) -> float:
        return round(8 + _SIDE * (1 - precision), 1)

    left, bottom = x(preference.recall), y(preference.precision)
    parts = [f'<path class="wanted" d="M{left} {y(1)}H{x(1)}V{bottom}H{left}z"/>']
    for tick in (0, 0.25, 0.5, 0.75, 1):
        parts.append(f'<path class="grid" d="M{x(0)} {y(tick)}H{x(1)}M{x(tick)} {y(0)}V{y(1)}"/>')
        parts.append(f'<text x="{x(0) - 16}" y="{y(tick) + 4}">{tick}</text>')
        parts.append(f'<text x="{x(tick)}" y="{y(0) + 16}">{tick}</text>')
    for per in ("point", "alert"):
        pairs = [(counts.recall(per), counts.precision(per)) for counts in swept]
        points = " ".join(f"{x(r)},{y(p)}" for r, p in pairs if r is not None and p is not None)
        parts.append(f'<polyline class="per-{per}" points="{points}"/>')
    recall, precision = actual.recall(preference.per), actual.precision(preference.per)
    if recall is not None and precision is not None:
        parts.append(f'<circle class="actual" cx="{x(recall)}" cy="{y(precision)}" r="5"/>')
    parts.append(f'<text x="{x(0.5)}" y="{y(0) + 32}">recall</text>')
    parts.append(f'<text transform="translate(10 {y(0.5)}) rotate(-90)">precision</text>')
    frame = f'viewBox="0 0 {_MARGIN + _SIDE + 12} {_SIDE + 46}" role="img" aria-label="Precision and recall"'
    return f'<svg class="curve" {frame}>{"".join(parts)}</svg>'
