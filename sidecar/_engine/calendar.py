"""The local time of each step on a grid, correct across clock changes."""

from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from sidecar._domain.settings import DAY, HOUR
from sidecar._kernels.compiled import I64, Mask

ERA = 64 * DAY  # clock changes are looked up, and cached, this much at a time


@dataclass(frozen=True)
class Calendar:
    """The local times of T consecutive steps."""

    times: I64  # [T] Unix seconds
    day_seconds: I64  # [T] since local midnight
    weekdays: I64  # [T] Monday is 0
    lags: I64  # [T, days] steps back to the same local time 1, 2, ... days earlier
    changing: Mask  # [T] within an hour of a clock change


def calendar(zone: str, start: int, step: int, count: int, days: int) -> Calendar:
    """The KPIs that score the same step share its calendar, so do not write to the arrays."""
    return (_shared_calendar if count == 1 else _calendar)(zone, start, step, count, days)


def _calendar(zone: str, start: int, step: int, count: int, days: int) -> Calendar:
    times = start + step * np.arange(count, dtype=np.int64)
    back = DAY * np.arange(1, days + 1)
    eras = range((start - (days + 1) * DAY) // ERA, (int(times[-1]) + HOUR) // ERA + 1)
    changes, offsets = np.array([pair for era in eras for pair in zone_offsets(zone, era)]).T

    def offset(at: I64) -> I64:
        return offsets[np.searchsorted(changes, at, side="right") - 1]

    now = offset(times)
    if (offsets == offsets[0]).all():
        seconds = back[None]
    else:
        guess = times[:, None] - back
        seconds = back - now[:, None] + offset(guess + now[:, None] - offset(guess))
    lags = np.empty((count, days), np.int64)
    lags[:] = np.rint(seconds / step)
    day, day_seconds = np.divmod(times + now, DAY)
    return Calendar(times, day_seconds, (day + 3) % 7, lags, offset(times - HOUR) != offset(times + HOUR))


_shared_calendar = lru_cache(maxsize=64)(_calendar)


@lru_cache(maxsize=1024)
def zone_offsets(zone: str, era: int) -> list[tuple[int, int]]:
    """The zone's offset from UTC at the era's start and after each change in it."""
    info = ZoneInfo(zone)

    def offset(time: int) -> int:
        shift = datetime.fromtimestamp(time, info).utcoffset()
        return int(shift.total_seconds()) if shift else 0

    found = [(era * ERA, offset(era * ERA))]
    for before in range(era * ERA, (era + 1) * ERA, DAY):
        after = before + DAY
        if offset(after) != found[-1][1]:
            while after - before > 1:
                middle = (before + after) // 2
                before, after = (middle, after) if offset(middle) == found[-1][1] else (before, middle)
            found.append((after, offset(after)))
    return found
