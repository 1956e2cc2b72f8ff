"""Rebuilds the history that a series inherited, so that a replay scores it about as the service did."""

import numpy as np

from sidecar._domain.settings import DAY, HOUR
from sidecar._domain.siblings import RECENT, choose_sibling, role_of
from sidecar._domain.track import Track
from sidecar._service.cycle.windows import summed_seconds
from sidecar._sources.series import series_labels
from sidecar._state.history import History

_REMEMBERED = 2 * DAY
_GENERATIONS = 30


def with_predecessors(track: Track, history: History, query: str) -> Track:
    """The track, preceded by the points of the chain of siblings that it inherited from."""
    series, role, step = history.series(), role_of(series_labels(track.key)), track.step
    if role is None or track.start < (history.end or 0) - _REMEMBERED:
        return track
    roles = {key: role_of(series_labels(key)) or ("", "") for key in series}
    relatives = [series[key] for key, each in roles.items() if each[0] == role[0]]
    relatives = [each for each in relatives if roles[each.key] == role and each.key != track.key] or relatives
    ramp = -int(-summed_seconds(query) // step)
    start, values = track.start, track.values
    for _ in range(_GENERATIONS):
        older = [each.key for each in relatives if each.first < start and each.last >= start - HOUR]
        before = history.read(older, start - HOUR - RECENT * step, start - step).values
        points = [row[np.isfinite(row)][-RECENT:] for row in before]
        usable = [row for row, each in enumerate(points) if len(each) == RECENT]
        if not usable or not len(own := values[ramp:][np.isfinite(values[ramp:])]):
            break
        chosen = choose_sibling(np.array([points[row] for row in usable]), float(own[0]), presumed_alike=True)
        if chosen is None:
            break
        key = older[usable[chosen]]
        earlier = history.read([key], max(series[key].first, track.start - _REMEMBERED), start - step)
        start, values = earlier.start, np.concatenate([earlier.values[0], values])
        values[earlier.values.shape[1] :][:ramp] = np.nan
        if start <= track.start - _REMEMBERED + step:
            break
    added = len(values) - len(track.values)
    fleet = None if track.fleet is None else np.pad(track.fleet, [(added, 0), (0, 0)], constant_values=np.nan)
    return Track(track.key, start, step, values, fleet)
