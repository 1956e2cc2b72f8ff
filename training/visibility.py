"""Measures how far a departure stands out from a series' recent days, with no help from the engine.

This decides which points of a planted fault are labelled as one, and which of a real series' own
events are too striking to be called normal.
"""

import numpy as np

from sidecar._domain.settings import DAY, HOUR
from sidecar._kernels.compiled import F64, Mask
from training.scene import Scene, trailing_mean, widened

DAYS = 14
_QUARTER = 900
_JUMP_POINTS = 20
_STAY = 240  # seconds after which a jump is no longer a spike
_NEAR_HOURS = [-2, -1, 0, 1, 2, 3]  # around the hour in which a fault starts
_NEAR_DISCOUNT = 1.8  # a few hours of each day show less of the noise than whole days do
_JUMP_DISCOUNT = 1.8
_SMALL_VALUE = 0.2  # of the mean: a share of a smaller value than this means little
_LEAST_NEAR_SHARE = 0.2  # of the usual value


class Yardstick:
    """Looks at a departure in several views: single points, means over longer times, a share, and a jump."""

    def __init__(self, scene: Scene) -> None:
        self._scene, self._hour = scene, scene.points(HOUR)
        quarter = max(3, scene.points(_QUARTER))
        self._widths = sorted({1, 3, quarter, 3 * quarter, max(3 * quarter, scene.points(2 * HOUR))})
        self._stay = max(1, scene.points(_STAY))
        self._lasting = np.array([*(width >= quarter for width in self._widths), True, False])
        self.clean = scene.values.copy()  # without the faults that are planted later
        self.usual = _usual(scene.values, scene.points(DAY))
        size = np.abs(np.nan_to_num(self.usual))
        self._quarter, self._to_share = quarter, 1 / (1 + size / (_SMALL_VALUE * size.mean() or np.inf))
        self._views = np.nan_to_num(self._viewed(scene.values - self.usual, 0))
        # When the second day begins, it is the usual value that jumps, and not the series.
        self._views[-1, scene.points(DAY) :][: _JUMP_POINTS + 3] = 0
        hours = np.arange(0, len(scene.values), self._hour)
        # [side, view, hour]. The second copy also holds the faults that have been planted so far.
        self._worst = np.maximum([np.maximum.reduceat(sign * self._views, hours, 1) for sign in (1, -1)], 0)
        self._worst_with_planted = self._worst.copy()

    def noise(self, at: int) -> tuple[float, float]:
        """How far single points stray on the third worst day before `at`: all day, and around this hour."""
        (up, near_up), (down, near_down) = (self._bars(self._worst[side], at) for side in (0, 1))
        calmer, louder = sorted([up[0], down[0]])
        return float(min(louder, 3 * calmer) or louder), float(max(near_up[0], near_down[0]))

    def strength(self, at: int, change: F64, counting_planted: bool) -> tuple[F64, F64]:
        """For each point of a change from `at` on, its size against the third worst day.

        Gives the greatest of all views, and the greatest of those that last a quarter of an hour or more.
        """
        side = int(change.sum() < 0)
        sign, where = 1 - 2 * side, slice(at, at + len(change))
        added = sign * self._viewed(change, at)
        size = np.minimum(added, added + sign * self._views[:, where])
        all_day, near = self._bars((self._worst_with_planted if counting_planted else self._worst)[side], at)
        all_day[-1] *= _JUMP_DISCOUNT
        least = 1e-4 * np.abs(added).max(axis=1) + 1e-300
        ratios = size / np.maximum(all_day, least)[:, None]
        soon = np.arange(len(change)) < 2 * self._hour
        soon &= np.abs(change) > _LEAST_NEAR_SHARE * np.abs(self.usual[where])
        ratios = np.maximum(ratios, soon * size / np.maximum(_NEAR_DISCOUNT * near, least)[:, None])
        if at < 24 * self._hour:  # a gradual change on the first day may be the daily curve
            return ratios[-1], ratios[-1]
        # A jump that has stayed is plain even while the daily curve is too little known for the other views.
        stayed = np.maximum.accumulate(ratios[-1]) * (np.arange(len(change)) >= self._stay)
        return ratios.max(axis=0), np.maximum(ratios[self._lasting].max(axis=0), stayed)

    def note(self, at: int, change: F64) -> None:
        side = int(change.sum() < 0)
        worst = self._worst_with_planted[side, :, at // self._hour]
        np.maximum(worst, np.abs(self._viewed(change, at)).max(axis=1), out=worst)

    def striking(self, times: float, lasting: bool) -> Mask:
        """The series' own departures that pass so many `times` its second worst earlier day."""
        day = 24 * self._hour
        found, views = np.zeros(self._views.shape, np.bool_), self._lasting | (not lasting)
        for first in range(day, found.shape[1], day):
            for side, sign in enumerate((1, -1)):
                bars = self._bars(self._worst[side], first, rank=2)[0]
                found[:, first : first + day] |= (
                    sign * self._views[:, first : first + day] > times * bars[:, None]
                )
        found = found[views].any(axis=0)
        return widened(widened(found[::-1], self._widths[2])[::-1], self._widths[2])

    def _bars(self, worst: F64, at: int, rank: int = 3) -> tuple[F64, F64]:
        """For each view, the day of that `rank`: over whole days, and around this hour."""
        hour = at // self._hour
        days = min(DAYS, hour // 24)
        if not days:
            return 1.5 * worst[:, : max(hour, 1)].max(axis=1), np.full(len(worst), np.inf)
        by_day = worst[:, hour - 24 * days : hour].reshape(len(worst), days, 24)
        place = -min(rank, 1 + days // 3)
        near = np.sort(by_day[:, :, _NEAR_HOURS].max(axis=2))[:, place]
        ranked = np.sort(by_day.max(axis=2))
        all_day = np.where(ranked[:, place] > 0, ranked[:, place], ranked[:, -1])  # rare events count too
        return all_day, np.maximum(near, all_day * (near == 0)) if days >= 4 else np.full(len(worst), np.inf)

    def _viewed(self, departure: F64, at: int) -> F64:
        """[view, point], for a departure that begins at point `at` and is 0 before it."""
        pad = max(self._widths[-1], _JUMP_POINTS + 3)
        values = np.r_[np.zeros(pad), departure]
        shares = np.r_[np.zeros(pad), departure * self._to_share[at : at + len(departure)]]
        before = np.r_[np.zeros(3), trailing_mean(values, _JUMP_POINTS)][: len(values)]
        means = (trailing_mean(values, width) for width in self._widths)
        return np.array([*means, trailing_mean(shares, self._quarter), values - before])[:, pad:]


def _usual(values: F64, day: int) -> F64:
    """The middle one of three: the last seven days' median at this time, last week, and the week before.

    In the second week there are only two, and the one that was nearer over the last hours counts.
    """

    def earlier(days: int) -> F64:
        return np.r_[np.full(days * day, np.nan), values][: len(values)]

    ranked = np.sort([earlier(days) for days in range(1, 8)], axis=0)
    known, columns = np.isfinite(ranked).sum(axis=0), np.arange(len(values))
    daily = (ranked[(known - 1) // 2, columns] + ranked[known // 2, columns]) / 2
    so_far = np.nancumsum(values) / np.maximum(np.cumsum(np.isfinite(values)), 1)
    daily = np.where(known > 0, daily, so_far)
    week, fortnight = earlier(7), earlier(14)
    middle = np.clip(daily, np.minimum(week, fortnight), np.maximum(week, fortnight))
    by_week, by_day = (trailing_mean(np.abs(values - each), max(1, day // 8)) for each in (week, daily))
    return np.where(np.isnan(middle), np.where(2 * by_week < by_day, week, daily), middle)
