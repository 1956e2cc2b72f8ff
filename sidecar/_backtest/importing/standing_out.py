"""Decides whether a series stood out during a span. It does no I/O."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from sidecar._domain.detections import Detections
from sidecar._domain.settings import DAY, WEEK, Period
from sidecar._domain.track import Track

_AVERAGED = 15  # points at most
_MOST_BANDS = 5  # so that one wild point does not make a lasting departure
_LEAST_BANDS = 0.5
_MARGIN = 1.5  # over the largest departure of a usual day


def stood_out(track: Track, scored: Detections, window: Period) -> bool:
    """Whether the series was flagged, or departed for longer and further than it does on a usual day.

    The second kind matters most, because an incident that the sidecar would have missed teaches most.
    """
    during = track.columns(*window)
    if during.start == during.stop or scored.flag[0, during].any():
        return during.start < during.stop
    week = track.columns(window[0] - WEEK, window[1])
    with np.errstate(all="ignore"):
        off = scored.value[0, week] - scored.expected[0, week]
        band = np.where(off > 0, scored.upper[0, week], scored.lower[0, week]) - scored.expected[0, week]
        bands = np.clip(np.nan_to_num(off / np.abs(band)), -_MOST_BANDS, _MOST_BANDS) * ~scored.muted[0, week]
    length, first = min(_AVERAGED, during.stop - during.start), during.start - week.start
    before, inside = (
        np.abs(uniform_filter1d(part, length, mode="constant")) for part in np.split(bands, [first])
    )
    day = max(1, DAY // track.step)
    if not (days := len(before) // day):
        return False
    usual = np.median(before[-days * day :].reshape(days, day).max(axis=1))
    return bool(inside.max() > max(_LEAST_BANDS, _MARGIN * usual))
