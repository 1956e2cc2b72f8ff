"""Turns scores into flags: threshold and hold level, the KPI's own rules, and the duration filter."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecar._domain.settings import Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.features.pipeline import Rows
from sidecar._engine.features.records import Records
from sidecar._kernels.compiled import F32, F64, I64, Mask, kernel

U8 = NDArray[np.uint8]

LINGER = 120  # seconds for which a flag stays up, so that a scrape sees it
_GAP = 300  # seconds without a point after which a flag falls
# The least time that the expected value gets to take in a change. It moves by whole hours.
_CATCH_UP = 3 * 3600
_REBOUND = 10  # points after a spike on the barred side, in which a return from it does not flag
_WORSE = 1.35  # times its peak, at which an alert that a verdict has ended flags again
_MOST_SHARE = 10.0  # a larger share of the expected value says only that the expected value was near 0
_FLAPPING, _FLAPPING_POINTS = 900, 3  # seconds, and points, for which that verdict outlasts the alert
_FAR = 2.0  # in band widths: a series this far out keeps its flag up, whatever its score
_AWAY = 0.5  # and one this far out has not yet come back
_LASTING = 6  # points outside the band, after which an alert stays up until the series is back
_PAUSE = 4  # for so many points in a row
_RECOVERED = 0.25  # of the alert's peak: a series inside its band and nearer than this has recovered
_FADED = 0.1  # and nearer than this, its value does not hold the flag even outside the band
_AFTERMATH = 60  # points for which the features of sudden change still see a recovery as a jump
_SETTLING, _MAINTENANCE = 1, 2  # as in marks.py

_BARRED, _BACK, _HALF_OUT, _OUT, _FAR_OUT, _FORCED, _ABSENT = range(7)

MEMO = np.dtype(
    [(name, "i8") for name in ("began", "last_point", "raised_until", "below", "barred_at", "barred_below")]
    + [("outside", "i8"), ("back", "i8")]  # points of the running alert
    + [("far_at", "i8")]  # the time of an alert's last point far outside the band
    + [("dismissed_from", "i8"), ("dismissed_until", "i8")]  # when a verdict has ended it
    + [("peak", "f8"), ("peak_share", "f8")]  # of the running or the dismissed alert; the first is signed
)
# What a point says, apart from its score: one of the kinds above, and its distance from the expected value.
EVIDENCE = np.dtype([("kind", "u1"), ("off", "f4"), ("share", "f4")], align=True)


def new_state(count: int) -> dict[str, NDArray[Any]]:
    return {"decision": np.zeros(count, MEMO)}


def evidence(rows: Rows, values: F32, settings: Settings, far_holds: bool | Mask) -> Records:
    """What each row's point, whose value is in `values`, says for or against a flag."""
    off = values - rows.expected
    size = np.abs(off)
    reach = np.where(off > 0, rows.band[0], rows.band[1])
    kind = np.full(len(off), _BACK, np.uint8)
    kind += size >= _AWAY * reach
    kind += (size >= reach) & far_holds
    kind += (size >= _FAR * reach) & far_holds
    kind[~rows.warm | barred(off, rows.expected, settings)] = _BARRED
    found = np.empty(len(off), EVIDENCE)
    with np.errstate(all="ignore"):
        found["kind"], found["off"], found["share"] = kind, off, size / np.abs(rows.expected)
    return found


def barred(off: F32 | F64, expected: F32 | F64, settings: Settings) -> Mask:
    """The departures that `direction` or `min_deviation` keep from flagging."""
    found = np.abs(off) < np.maximum(settings.min_deviation, settings.min_deviation_share * np.abs(expected))
    if settings.direction != "both":
        found |= off <= 0 if settings.direction == "up" else off >= 0
    return np.asarray(found)


def forced(values: F32, absent: Mask, settings: Settings) -> Mask:
    """The points that flag whatever the model says."""
    found = absent & (settings.missing == "alert")
    if settings.lower_bound is not None:
        found |= np.isfinite(values) & (values < np.float32(settings.lower_bound))
    if settings.upper_bound is not None:
        found |= np.isfinite(values) & (values > np.float32(settings.upper_bound))
    return found


def on_grid(found: Records, series: I64, at: I64, force: Mask) -> Records:
    """Rows' evidence as [S, T], with the gaps put back."""
    grid = np.zeros(force.shape, EVIDENCE)
    grid["kind"] = _ABSENT
    grid[series, at] = found
    grid["kind"][force] = _FORCED
    return grid


def decide(
    memos: Any,
    start: int,
    scores: F32,
    found: Records,
    marks: U8,
    threshold: F32,
    hold: F32,
    settings: Settings,
) -> tuple[Mask, Mask]:
    """Advance `memos` over [S, T] scores, evidence and marks. Gives the flags, and the muted points.

    The score of a point that has recovered from an alert is lowered to `hold`, in place.
    """
    flags, muted = np.zeros((2, *scores.shape), np.bool_)
    timing = float(settings.min_duration), float(settings.adapt_after)
    _decide(memos, start, settings.step, scores, found, marks, threshold, hold, *timing, flags, muted)
    return flags, muted


def dismiss(memos: Any, keys: Sequence[str], verdicts: Sequence[Span], now: int) -> None:
    """End each running alert that one of the `verdicts` touches, and bring back one whose verdict is gone."""
    dismissed = memos["dismissed_until"] > now
    for row in np.flatnonzero((memos["began"] > 0) | dismissed).tolist():
        memo = memos[row]
        since = memo["dismissed_from" if dismissed[row] else "began"]
        if not any(
            s.end >= since and s.start <= memo["last_point"] and s.covers(keys[row]) for s in verdicts
        ):
            memo["dismissed_until"] = 0
        elif not dismissed[row]:
            memo["dismissed_from"], memo["dismissed_until"], memo["raised_until"] = since, now + _FLAPPING, 0


class Decider:
    """Decides one track again and again, for different scores and levels."""

    def __init__(self, rows: Rows, track: Track, settings: Settings, far_holds: bool = True) -> None:
        values = track.values[None]
        absent = np.isnan(values) & np.maximum.accumulate(np.isfinite(values), axis=1)
        points = np.nan_to_num(track.values[rows.at])
        self._evidence = on_grid(
            evidence(rows, points, settings, far_holds),
            np.zeros_like(rows.at),
            rows.at,
            forced(values, absent, settings),
        )
        self._at, self._start, self._settings = rows.at, track.start, settings

    def flags(self, scores: F32 | F64, threshold: float, hold: float) -> Mask:
        grid = np.zeros(self._evidence.shape, np.float32)
        grid[0, self._at] = scores
        levels = np.array([threshold], np.float32), np.array([hold], np.float32)
        marks = np.zeros(grid.shape, np.uint8)
        return decide(np.zeros(1, MEMO), self._start, grid, self._evidence, marks, *levels, self._settings)[
            0
        ][0]


@kernel
def _decide(
    memos: Any,
    start: int,
    step: int,
    scores: F32,
    found: Records,
    marks: U8,
    threshold: F32,
    hold: F32,
    min_duration: float,
    adapt_after: float,
    flags: Mask,
    muted: Mask,
) -> None:
    patience = max(_GAP, 2 * step)
    for s in range(len(memos)):
        memo = memos[s]
        for t in range(scores.shape[1]):
            time, score = start + t * step, scores[s, t]
            point = found[s, t]
            kind, below, dismissed = point.kind, int(point.off < 0), time < memo.dismissed_until
            if time - memo.last_point > patience + step:
                memo.began = 0
            if marks[s, t] & _MAINTENANCE or (marks[s, t] & _SETTLING and kind != _FORCED):
                memo.began, memo.raised_until, muted[s, t] = 0, 0, True
                continue
            if kind != _ABSENT:
                waiting = memo.last_point - memo.began < min_duration
                memo.last_point = time
                overdue = time - memo.began - min_duration - adapt_after if memo.began else -1.0
                adapting = overdue >= 0 and kind != _FORCED
                if adapting and (
                    kind <= _BACK or below != memo.below or overdue > max(adapt_after, _CATCH_UP)
                ):
                    memo.began, adapting = 0, False
                held = _is_held(memo, point)
                memo.below = below
                if _has_recovered(memo, point) and time - memo.far_at <= _AFTERMATH * step:
                    score, scores[s, t] = -np.inf, min(score, hold[s])
                if kind == _BARRED and score >= threshold[s]:
                    memo.barred_at, memo.barred_below = time, below
                elif kind <= _OUT and below != memo.barred_below and time - memo.barred_at <= _REBOUND * step:
                    kind = _BARRED  # the return from a spike on the barred side is no fault on this one
                if adapting:
                    pass  # the same change must not page again while the expected value catches up with it
                elif kind == _FORCED or (kind != _BARRED and score >= threshold[s]):
                    if dismissed and _is_worse(memo, point):
                        memo.began, memo.dismissed_until, dismissed = 0, 0, False
                    if not memo.began and not dismissed:
                        memo.peak = memo.peak_share = 0
                    memo.began = memo.began or time
                elif not held and (
                    kind == _BARRED
                    or score < hold[s]
                    or (waiting and kind == _BACK)
                    or _has_recovered(memo, point)
                ):
                    memo.began = 0
                lasted, muted[s, t] = time - memo.began, adapting or dismissed or kind == _BARRED
                if memo.began and kind == _FAR_OUT:
                    memo.far_at = time
                if memo.began and not dismissed:
                    memo.peak = point.off if abs(point.off) > abs(memo.peak) else memo.peak
                    memo.peak_share = max(memo.peak_share, point.share)
                if memo.began and dismissed:
                    memo.dismissed_until = time + max(_FLAPPING, _FLAPPING_POINTS * step)
                elif (
                    memo.began
                    and lasted >= min_duration
                    and (kind == _FORCED or lasted < min_duration + adapt_after)
                ):
                    memo.raised_until = time + max(LINGER, step)
            elif memo.began and time - memo.last_point <= patience and memo.raised_until >= time:
                memo.raised_until = max(memo.raised_until, time + step)
            flags[s, t] = time < memo.raised_until


@kernel
def _is_held(memo: Any, point: Any) -> bool:
    """Whether the value keeps a running alert up. One that has lasted must not flap at the band's edge."""
    away = _HALF_OUT <= point.kind < _FORCED and point.off * memo.peak > 0 and not _has_recovered(memo, point)
    away &= abs(point.off) >= _FADED * abs(memo.peak)
    memo.outside = memo.outside + (away and point.kind >= _OUT) if memo.began else 0
    memo.back = 0 if away else memo.back + 1
    lasting = memo.outside >= _LASTING and memo.back < _PAUSE and point.kind != _BARRED
    return (away and point.kind == _FAR_OUT) or lasting


@kernel
def _has_recovered(memo: Any, point: Any) -> bool:
    return point.kind < _OUT and abs(point.off) < _RECOVERED * abs(memo.peak)


@kernel
def _is_worse(memo: Any, point: Any) -> bool:
    """Both the absolute and the relative departure must grow, or the point must change sides.

    Either departure alone can rise just because traffic follows its daily curve.
    """
    larger = abs(point.off) > _WORSE * abs(memo.peak)
    larger &= not point.share < _WORSE * min(memo.peak_share, _MOST_SHARE)
    return larger or point.off * memo.peak < 0
