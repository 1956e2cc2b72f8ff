"""Reads a KPI's labels: what is known of each point, and the verdict on each event."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sidecar._domain.runs import runs
from sidecar._domain.track import Span
from sidecar._kernels.compiled import F32, F64, I64, Mask
from sidecar._learning import metrics
from sidecar._learning.auto.replayed import ReplayedTrack
from sidecar._learning.locate import fault, search_window
from sidecar._learning.metrics import ANOMALY, NORMAL, UNKNOWN, Labels

_FAINTEST = -6.0  # log-odds from the starter model's threshold: nothing below this is an event
_CORE = 2.4  # an event includes the points this many log-odds below its peak, or below the threshold
_AFTERMATH = 3  # points after a fault that teach nothing
_LOOSE_DELAY = 30  # points in which a fault must be flagged, where nobody placed its start with care
# An anomaly label on several series means the most extreme one. It also means those that reach both this
# suspicion and this share of the most extreme one's.
_SUSPECT, _ALSO_AFFECTED = 1.3, 0.6
_CANNOT_FLAG = (
    "no model could flag it, because `direction` or `min_deviation` rules it out or the series was "
    "under an hour old; change that setting if such events should page"
)


@dataclass(frozen=True)
class Events:
    """A series' labelled faults, and the stretches that would alert at some threshold, as row numbers."""

    start: I64
    stop: I64
    deadline: I64  # a fault is caught by a flag before this
    verdict: Labels


@dataclass(frozen=True, eq=False)
class LabelledSeries:
    """Arrays have an entry for each of the replay's N points."""

    replayed: ReplayedTrack
    labels: Labels
    reviewed: Mask
    clear: Mask  # the points of faults that stand out
    ignored: Mask  # maintenance, holidays, and the loose edges of labels

    @property
    def key(self) -> str:
        return self.replayed.track.key

    @cached_property
    def events(self) -> Events:
        replayed = self.replayed
        faults = np.column_stack(runs(self.labels == ANOMALY))
        taken = self.ignored | (self.labels == ANOMALY)
        others = [
            core + start
            for start, stop in zip(*metrics.alerts(replayed.excess > _FAINTEST), strict=True)
            for core in np.column_stack(_cores(replayed.excess[start:stop]))
            if not taken[start + core[0] : start + core[1]].any()
        ]
        start, stop = np.vstack([faults, *others]).T
        # An event needs a kept row that may flag: every fit reads the event's highest log-odds.
        may_flag = replayed.kept[np.isfinite(replayed.excess[replayed.kept])]
        holds = np.less(*np.searchsorted(may_flag, [start, stop]))
        start, stop = start[holds], stop[holds]
        verdict = metrics.judge(self.labels, start, stop)
        loose = (verdict == ANOMALY) & ~self.reviewed[np.maximum(start - 1, 0)]
        deadline = np.minimum(stop, start + 1 + np.where(loose, _LOOSE_DELAY, metrics.DELAY))
        return Events(start, stop, deadline, verdict)

    @cached_property
    def event_rows(self) -> list[slice]:
        """Each event's rows among those that are kept."""
        edges = np.searchsorted(self.replayed.kept, [self.events.start, self.events.stop])
        return list(map(slice, *edges.tolist()))

    def peaks(self, margin: F64 | F32) -> I64:
        """The kept row at which each event's `margin` is highest. `margin` has a value for each kept row."""
        return np.array([rows.start + np.argmax(margin[rows]) for rows in self.event_rows], np.int64)


@dataclass(frozen=True)
class LabelReading:
    series: list[LabelledSeries]
    affected: dict[str, list[str]]  # by the id of each anomaly span
    unused: dict[str, str]


def _cores(margin: F64) -> tuple[I64, I64]:
    return metrics.alerts(margin >= min(margin.max(), 0) - _CORE)


def read_labels(replays: Sequence[ReplayedTrack], spans: Sequence[Span]) -> LabelReading:
    everything = [_reviewed(replayed, spans) for replayed in replays]
    marks = sorted(
        (span for span in spans if span.kind in ("normal", "anomaly")), key=lambda s: s.kind == "anomaly"
    )
    by_key = defaultdict(list)
    for series in everything:
        by_key[series.key].append(series)
    affected, unused = {}, {}
    for span in marks:
        covered = everything if span.keys is None else [s for key in sorted(span.keys) for s in by_key[key]]
        found = [(each, rows) for each in covered if len(rows := _find(each.replayed, span))]
        if not found:
            unused[span.id] = "no points are stored for that time; check its time and tags"
        elif span.kind == "normal":
            for series, rows in found:
                series.labels[_extent(series.replayed, span, rows)] = NORMAL
        else:
            affected[span.id], taught = _place_anomaly(found, span)
            if not taught:
                unused[span.id] = _CANNOT_FLAG
    for series in everything:
        for span in series.replayed.excluded:
            _ignore(series, series.replayed.within(span.start, span.end))
    return LabelReading(everything, affected, unused)


def _reviewed(replayed: ReplayedTrack, spans: Sequence[Span]) -> LabelledSeries:
    reviewed, clear, ignored = np.zeros((3, len(replayed.margin)), np.bool_)
    for span in spans:
        if span.kind == "reviewed" and span.covers(replayed.track.key):
            reviewed[replayed.within(span.start, span.end)] = True
    return LabelledSeries(
        replayed, np.where(reviewed, NORMAL, UNKNOWN).astype(np.int8), reviewed, clear, ignored
    )


def _find(replayed: ReplayedTrack, span: Span) -> I64:
    window = replayed.within(*search_window(span, replayed.track.step))
    times = replayed.track.start + replayed.track.step * replayed.rows.at[window]
    return window.start + np.flatnonzero(fault(span, replayed.track.step, times, replayed.suspicion[window]))


def _extent(replayed: ReplayedTrack, span: Span, rows: I64) -> slice:
    """All the rows that the label covers, loose edges included."""
    marked = replayed.within(span.start, span.end)
    if marked.stop == marked.start:
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return slice(min(marked.start, int(rows[0])), max(marked.stop, int(rows[-1]) + 1))


def _place_anomaly(found: list[tuple[LabelledSeries, I64]], span: Span) -> tuple[list[str], bool]:
    """Mark an anomaly on the series that it was in. Of the other series nothing is known.

    Returns those series' keys, and whether the label teaches anything. It does not if the KPI's settings
    rule the event out: learning to flag it would only lower the threshold for everything else.
    """
    peaks = [float(series.replayed.suspicion[rows].max()) for series, rows in found]
    affected, taught = set(), False
    for (series, rows), peak in zip(found, peaks, strict=True):
        extent = _extent(series.replayed, span, rows)
        _ignore(series, extent)
        flagged = series.replayed.excess[rows].max() >= 0
        if flagged or peak >= min(max(peaks), max(_ALSO_AFFECTED * max(peaks), _SUSPECT)):
            affected.add(series.key)
            if not flagged and _is_ruled_out(series.replayed, rows):
                continue
            taught = True
            # Whoever reviews a stretch is taken to have placed the edges in it with care.
            careful = series.reviewed[max(0, extent.start - 1) : extent.stop].all()
            inside = extent if careful else slice(rows[0], rows[-1] + 1)
            series.labels[inside], series.ignored[inside], series.clear[rows] = ANOMALY, False, True
            series.ignored[extent.stop : extent.stop + _AFTERMATH] = True
    return sorted(affected), taught


def _is_ruled_out(replayed: ReplayedTrack, rows: I64) -> bool:
    """Whether the point that lies farthest from its expected value may not flag."""
    departure = np.abs(replayed.track.values[replayed.rows.at[rows]] - replayed.rows.expected[rows])
    return not np.isfinite(replayed.excess[rows[np.argmax(np.nan_to_num(departure))]])


def _ignore(series: LabelledSeries, rows: slice) -> None:
    series.labels[rows], series.ignored[rows], series.clear[rows] = UNKNOWN, True, False
