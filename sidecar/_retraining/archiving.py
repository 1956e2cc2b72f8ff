"""Chooses the series that each label is about, and copies them from the history to the archive."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from sidecar._domain.settings import DAY, HOUR, WEEK
from sidecar._domain.track import Span
from sidecar._learning.locate import search_window, shortlist
from sidecar._learning.truth import teaches
from sidecar._state.archive import Excerpt
from sidecar._state.catalogue import StoredSeries
from sidecar._state.files import StateUnwritable
from sidecar._state.folder import KpiState
from sidecar._state.history import History

BEFORE = 3 * WEEK  # so that the features with the longest memory are warm
AFTER = 12 * HOUR
MOST_SERIES = 20  # for one label
GRACE = WEEK  # a removed label's points are kept this long, so that the removal can be undone

_SCREEN_CONTEXT = DAY + 2 * HOUR
_SCREEN_LONGEST = 3 * DAY  # only the end of a longer label is screened
_SCREEN_POINTS = 8_000_000  # in memory at once
_SETTLING_STEPS = 10  # a label that was made before its end is trained on again this long after it


@dataclass(frozen=True)
class Archived:
    excerpts: list[Excerpt]  # including those that could not be saved
    again_at: int | None  # when the history reaches this time, a label has more points to archive


def archive_labels(state: KpiState, spans: Sequence[Span]) -> Archived:
    excerpts, series, end = state.archive.excerpts(), state.history.series(), state.history.end
    if end is None:
        return Archived(excerpts, 0 if any(map(teaches, spans)) else None)
    kept: dict[tuple[int, int], dict[str, Excerpt]] = {}
    for excerpt in excerpts:
        if excerpt.history == state.identity:
            kept.setdefault((excerpt.label_start, excerpt.label_end), {})[excerpt.key] = excerpt
    new: list[Excerpt] = []
    waits: list[int] = []
    for span in filter(teaches, spans):
        own = kept.setdefault((span.start, span.end), {})
        for excerpt in _missing(state, series, span, own, end):
            own[excerpt.key] = excerpt
            new.append(excerpt)
        waits += [span.end + _SETTLING_STEPS * state.history.step, span.end + AFTER]
    waits = [time for time in waits if time > end]
    try:
        state.archive.keep(new, state.history.blocks)
    except StateUnwritable:
        waits.append(end + HOUR)
    others = [excerpt for excerpt in excerpts if excerpt.history != state.identity]
    return Archived(
        others + [each for own in kept.values() for each in own.values()], min(waits, default=None)
    )


def prune_archive(state: KpiState, spans: Sequence[Span]) -> int | None:
    """Drop the excerpts that no label has needed for `GRACE`, and return when to prune again.

    A span that has no excerpts of its own needs every excerpt that overlaps it. Times are those of
    the history's last point.
    """
    excerpts, needed, now = state.archive.excerpts(), set(), state.history.end
    if now is None:
        return 0 if excerpts else None
    for span in filter(teaches, spans):
        own, fitting = excerpts_of(span, excerpts)
        needed.update(own or fitting)
    try:
        return state.archive.expire(set(excerpts) - needed, now, GRACE)
    except StateUnwritable:
        return now + HOUR


def excerpts_of(span: Span, excerpts: Sequence[Excerpt]) -> tuple[list[Excerpt], list[Excerpt]]:
    """The excerpts that were kept for this span, and all that overlap it on one of its series."""
    fitting = [
        each
        for each in excerpts
        if each.start <= span.end and each.end >= span.start and span.covers(each.key)
    ]
    return [each for each in fitting if (each.label_start, each.label_end) == (span.start, span.end)], fitting


def _missing(
    state: KpiState, series: Mapping[str, StoredSeries], span: Span, own: Mapping[str, Excerpt], end: int
) -> list[Excerpt]:
    """The excerpts that the span lacks, and longer versions of those that were cut off by the present."""
    history, step = state.history, state.history.step
    oldest, until = history.start or end, min(end, (span.end + AFTER) // step * step)
    if span.start > end or span.end < oldest:
        return []
    covered = [excerpt for excerpt in own.values() if span.covers(excerpt.key)]
    longer = [replace(each, end=until) for each in covered if each.end < until and each.key in series]
    # If the label was made during its incident, the incident may since have spread to other series.
    room = MOST_SERIES - sum(each.end >= min(span.end, end) for each in covered)
    if room <= 0 or len(covered) >= 2 * MOST_SERIES:
        return longer
    alive = [
        each.key
        for each in series.values()
        if span.covers(each.key) and each.first <= span.end and each.last >= span.start - HOUR
    ]
    for key in _likeliest(history, sorted(alive), span, end):
        if key not in own:
            start = max(oldest, series[key].first, (span.start - BEFORE) // step * step)
            longer.append(
                Excerpt(state.identity, step, key, series[key].group, start, until, span.start, span.end)
            )
    return longer


def _likeliest(history: History, keys: list[str], span: Span, end: int) -> list[str]:
    """The series that the label most likely means, the likeliest first.

    A KPI that is too wide for memory is screened in batches, and the best of each are screened again.
    """
    if len(keys) <= MOST_SERIES:
        return keys
    last = min(span.end, end)
    span = replace(span, start=max(span.start, last - _SCREEN_LONGEST), end=last, keys=None)
    first, last = span.start - _SCREEN_CONTEXT, min(end, search_window(span, history.step)[1])
    size = max(2 * MOST_SERIES, _SCREEN_POINTS * history.step // (last - first))
    best = []
    for index in range(0, len(keys), size):
        batch = keys[index : index + size]
        slab = history.read(batch, first, last)
        best += [batch[row] for row in shortlist(slab.values, slab.start, history.step, span, MOST_SERIES)]
    return best if len(keys) <= size else _likeliest(history, best, span, end)
