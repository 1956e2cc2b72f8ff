"""What each series did around one time of day on the last seven days."""

from collections.abc import Callable
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from sidecar._config import KpiConfig
from sidecar._kernels.compiled import F32, Mask
from sidecar._state.blocks import rows_in

AROUND = 1800  # seconds by which a daily pattern may be early or late
_DAYS = 7
_SERVES = 900  # seconds for which one reading of the earlier days stays valid
_MARGIN = 0.15  # a share of that day's range
_LEAP_STEPS, _LARGER = 5, 1.5


class EarlierDays:
    """Statistics of the earlier days. The arrays are [S, days], with NaN where a series had no point."""

    def __init__(
        self, kpi: KpiConfig, keys: list[str], time: int, read: Callable[[list[str], int, int], F32]
    ) -> None:
        self._keys, self._time = keys, time
        step, local = kpi.step, datetime.fromtimestamp(time, ZoneInfo(kpi.timezone))
        around, serves = max(1, AROUND // step), _SERVES // step
        days = []
        for day in range(1, _DAYS + 1):
            then = int((local - timedelta(day)).timestamp()) // step * step
            values = read(keys, then - around * step, min(time - step, then + (serves + around) * step))
            values[np.isinf(values)] = np.nan
            if kpi.missing == "zero":
                values[np.isnan(values) & ~np.isnan(values).all(axis=1, keepdims=True)] = 0
            near = values[:, around : around + serves + 1]
            days.append(
                [-_highest(-values), _highest(values), -_highest(-near), _highest(near), _leap(values)]
            )
        # The last row is blank. A series that is not known has the row number -1, and so gets that one.
        self._figures = np.pad(
            np.transpose(days, (1, 2, 0)), [(0, 0), (0, 1), (0, 0)], constant_values=np.nan
        )

    def covers(self, time: int) -> bool:
        return 0 <= time - self._time <= _SERVES

    def compare(self, keys: list[str], today: F32, reach: F32) -> tuple[Mask, Mask]:
        """Two masks: the series whose newest point is unlike the earlier days, and those like most days.

        A point is unlike them if it is outside every day's range, or if it is outside most days' range after
        a jump much larger than any of theirs. A series with no earlier days counts as unlike, because the
        full history would know no more about it.
        """
        low, high, near_low, near_high, leaps = self._figures[:, rows_in(self._keys, keys)]
        value, noise = today[:, -1:], reach[:, None]
        margin = _MARGIN * (high - low) + noise
        seen = (low - margin <= value) & (value <= high + margin)
        usual = (near_low - noise / 2 <= value) & (value <= near_high + noise / 2)
        leapt = _leap(today) > _LARGER * _highest(leaps)
        days = np.isfinite(low).sum(axis=1)
        unlike = ~seen.any(axis=1) | (leapt & (2 * usual.sum(axis=1) < days))
        return unlike, ~unlike & (2 * seen.sum(axis=1) >= days)


def _highest(values: F32) -> F32:
    return np.asarray(np.fmax.reduce(values, axis=1, initial=np.nan))


def _leap(values: F32) -> F32:
    """The largest change within a few steps."""
    lags = range(1, _LEAP_STEPS + 1)
    return _highest(np.column_stack([_highest(np.abs(values[:, lag:] - values[:, :-lag])) for lag in lags]))
