"""A fleet's series side by side, to draw an event."""

from collections.abc import Sequence

import numpy as np

from sidecar._domain.settings import HISTORY
from sidecar._service.service import Service
from sidecar._sources.series import series_labels
from sidecar._web.describe import Json, numbers
from sidecar._web.points import Buckets, middles
from sidecar._web.search import matching, surprises

_MOST_LINES = 40


def fleet_of(
    service: Service, name: str, pairs: Sequence[str], time: float, start: float, end: float, wanted: int
) -> Json:
    """The series to draw. A large fleet is sampled evenly, from the largest move to the smallest."""
    status = service.kpi(name)
    rows = matching(status, range(len(status.series)), pairs)
    surprise = surprises(service, status, rows, time)
    rows.sort(key=lambda row: -surprise.get(row, 0))
    sizes = list(surprise.values()) or [np.inf]
    # A driver moved more than the geometric mean of the fleet's median and its largest move.
    driving = {row for row, size in surprise.items() if size**2 > max(sizes) * np.median(sizes)}
    places = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_LINES)).round().astype(int)
    shown = [rows[place] for place in places]
    step, keys = status.config.step, [status.series.keys[row] for row in shown]
    first, last = max(start, service.now() - HISTORY), min(end, service.now())
    buckets = Buckets.over(-int(-first // step) * step, int(last // step) * step, step, wanted)
    lines = []
    if keys and buckets.count:
        values = service.values(name, keys, buckets.start, int(buckets.times[-1]))
        for row, key, line in zip(shown, keys, values, strict=True):
            points = middles(buckets.gather(line, buckets.start, buckets.times))
            lines.append({"labels": series_labels(key), "driver": row in driving, "values": numbers(points)})
    counts = {"total": len(rows), "drivers": len(driving)}
    return {"start": buckets.start, "interval": buckets.size * step, "series": lines} | counts
