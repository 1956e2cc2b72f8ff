"""The tracks that a KPI is trained on. Their size is bounded, however wide or old the KPI is."""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from sidecar._config import Config, KpiConfig
from sidecar._domain.settings import DAY, HISTORY, WEEK, Settings
from sidecar._domain.track import Span, Track
from sidecar._kernels.compiled import F32
from sidecar._learning.auto.budget import LOOKBACK, Recent, warm_up_seconds
from sidecar._learning.truth import teaches
from sidecar._retraining.archiving import MOST_SERIES, excerpts_of
from sidecar._state.archive import Excerpt
from sidecar._state.blocks import Blocks
from sidecar._state.files import StateError
from sidecar._state.folder import KpiState, StateFolder
from sidecar._state.rows import read_tracks

_LABELLED_POINTS = 5_000_000
_UNLABELLED_POINTS = 500_000
_UNLABELLED_SERIES = 5
_ADS_POINTS = 4_000_000  # ADS learns from the unlabelled series
_UNLABELLED_SECONDS = 2 * WEEK
_ALERTS_READ = 10_000  # the newest in the log, to weigh the series by
_QUIET_WEIGHT = 0.1  # of the average series' weight: a series that has not alerted may still be drawn

NO_POINTS = "the sidecar has no points from its time"
NO_ROOM = "newer labels already fill the training set"

Interval = tuple[int, int]


@dataclass(frozen=True)
class TrainingSet:
    tracks: list[Track]
    left_out: dict[str, str]  # why a span has no track, by its id


@dataclass(frozen=True)
class _Source:
    """One series of one history."""

    history: str
    step: int
    key: str


class _Plan:
    """Stretches of series to read. Those that overlap are joined, so no point is counted twice."""

    def __init__(self) -> None:
        self.intervals: dict[_Source, list[Interval]] = {}
        self.groups: dict[_Source, str] = {}
        self.points = 0

    def add(self, source: _Source, group: str, interval: Interval, most: int) -> bool:
        """Add a stretch, unless the plan would then exceed `most` points. The first one always fits."""
        before = self.intervals.get(source, [])
        after = _joined([*before, interval], source.step)
        points = self.points + _points(after, source.step) - _points(before, source.step)
        if self.points and points > max(most, self.points):
            return False
        self.intervals[source], self.groups[source], self.points = after, group, points
        return True


def gather(
    state: KpiState, excerpts: Sequence[Excerpt], spans: Sequence[Span], settings: Settings
) -> TrainingSet:
    """Every label gets its likeliest series before any gets its second; newer labels go first."""
    spans = sorted(filter(teaches, spans), key=lambda span: -span.end)
    choices = [_excerpts_for(span, excerpts, state.identity) for span in spans]
    plan, served = _Plan(), set()
    for rank in zip_longest(*choices):
        for span, each in zip(spans, rank, strict=True):
            if each and plan.add(
                _Source(each.history, each.step, each.key),
                each.group,
                (each.start, each.end),
                _LABELLED_POINTS,
            ):
                served.add(span.id)
    if served:
        _add_recent(plan, state, settings)
    reasons = {span.id: NO_ROOM if choice else NO_POINTS for span, choice in zip(spans, choices, strict=True)}
    return TrainingSet(
        list(_read(plan, state)), {id_: why for id_, why in reasons.items() if id_ not in served}
    )


def sample(keys: Iterable[str]) -> list[str]:
    """The keys in a pseudo-random order, which stays the same as other series come and go."""
    return sorted(keys, key=lambda key: (zlib.crc32(key.encode(errors="replace")), key))


def recent_sample(state: KpiState, points: int) -> Recent:
    """As many of the series that report now as fit in `points`. They are read as they are used.

    A few noisy series often give most of a KPI's alerts, and a small uniform sample would miss them or
    multiply them. So a series is drawn in proportion to the alerts in its log, and the bias is reported.
    """
    history = state.history
    end = history.end or 0
    start = max(history.start or end, end - LOOKBACK)
    keys = sample(key for key, each in history.series().items() if each.last >= end - DAY)
    room = max(1, points * history.step // max(end - start, 1))
    if len(keys) <= room:
        return Recent(history.tracks(keys, start, end), len(keys))
    alerts = state.alerts.between(start + warm_up_seconds(end - start), limit=_ALERTS_READ)
    logged = Counter(alert.key for alert in alerts if not alert.fleet)
    weights = np.array([logged[key] for key in keys], np.float64)
    weights += _QUIET_WEIGHT * weights.mean() or 1
    # A weighted draw: the keys are in random order, and each one's position is scaled by its weight.
    drawn = np.argsort(-np.log1p(-(np.arange(len(keys)) + 0.5) / len(keys)) / weights, kind="stable")[:room]
    tracks = history.tracks([keys[index] for index in drawn], start, end)
    return Recent(tracks, len(keys), float(weights[drawn].mean() / weights.mean()))


def labelled_history(config: Config, kpi: KpiConfig) -> tuple[list[Track], list[Span]]:
    """Each series' stored history, and the KPI's labels. Safe while the service runs."""
    state = StateFolder.attach(config.state_dir).kpi(kpi, config.prometheus)
    keys = sorted(state.history.series())
    tracks = list(state.history.tracks(keys))
    if not tracks:
        raise StateError(
            f"{config.state_dir} has no history of KPI {kpi.name} with its present query and step; "
            "let `kpi-sidecar run` backfill it first"
        )
    return tracks, stored_spans(config, {kpi.name: keys})[kpi.name]


def stored_spans(config: Config, keys_of: dict[str, list[str]]) -> dict[str, list[Span]]:
    """The labels as the service last saw them. Grafana is not asked."""
    # Imported here, so that the training process starts without loading an HTTP client.
    from sidecar._labels.book import LabelBook
    from sidecar._labels.store import LabelStore

    with closing(LabelStore(config.state_dir)) as store, closing(LabelBook(store, config)) as book:
        return {name: book.spans(name, keys) for name, keys in keys_of.items()}


def _excerpts_for(span: Span, excerpts: Sequence[Excerpt], identity: str) -> list[Excerpt]:
    """The excerpts that were kept for the span, or else any that overlap it.

    All come from one history, which is the present one unless an older one has more before the label.
    """
    own, fitting = excerpts_of(span, excerpts)
    chosen = own or fitting[-MOST_SERIES:]
    if not chosen:
        return []
    # After an edit of the query, Prometheus may hold too little before the label to learn from.
    context = {each.history: 0 for each in chosen}
    for each in chosen:
        context[each.history] = max(context[each.history], min(WEEK, span.start - each.start))
    history = max(reversed(context), key=lambda name: (context[name], name == identity))
    return [each for each in chosen if each.history == history]


def _add_recent(plan: _Plan, state: KpiState, settings: Settings) -> None:
    """Add the rest of the labelled series' history, and a few series that nobody labelled."""
    series, step = state.history.series(), state.history.step
    oldest, end = state.history.start, state.history.end
    if oldest is None or end is None:
        return

    def add(key: str, seconds: int, most: int) -> bool:
        interval = max(oldest, series[key].first, end - seconds), end
        return plan.add(_Source(state.identity, step, key), series[key].group, interval, most)

    labelled = [each.key for each in plan.intervals if each.history == state.identity and each.key in series]
    for key in labelled:
        add(key, HISTORY, _LABELLED_POINTS)
    others = sample(series.keys() - set(labelled))
    most = plan.points + (_ADS_POINTS if settings.method == "ads" else _UNLABELLED_POINTS)
    for key in others if settings.method == "ads" else others[:_UNLABELLED_SERIES]:
        add(key, _UNLABELLED_SECONDS, most)


def _read(plan: _Plan, state: KpiState) -> Iterator[Track]:
    batches: dict[tuple[str, int, Interval], dict[str, str]] = {}
    for source, intervals in plan.intervals.items():
        for interval in intervals:
            batches.setdefault((source.history, source.step, interval), {})[source.key] = plan.groups[source]
    for (history, step, (start, end)), groups in batches.items():
        layers = _Layers(
            state.archive.blocks(history, step), state.history.blocks if history == state.identity else None
        )
        yield from read_tracks(layers.read, groups, start, end, step, state.history.missing)


@dataclass(frozen=True)
class _Layers:
    archive: Blocks
    history: Blocks | None

    def read(self, keys: Sequence[str], start: int, end: int) -> F32:
        values = self.archive.read(keys, start, end)
        if self.history:
            newer = self.history.read(keys, start, end)
            np.copyto(values, newer, where=~np.isnan(newer))
        return values


def _joined(intervals: Iterable[Interval], step: int) -> list[Interval]:
    joined: list[Interval] = []
    for start, end in sorted(intervals):
        if joined and start <= joined[-1][1] + step:
            joined[-1] = joined[-1][0], max(end, joined[-1][1])
        else:
            joined.append((start, end))
    return joined


def _points(intervals: Iterable[Interval], step: int) -> int:
    return sum((end - start) // step + 1 for start, end in intervals)
