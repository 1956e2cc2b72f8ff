"""Series that are replaced before they have the history that a score needs."""

import time
from collections import Counter
from typing import NamedTuple

import numpy as np

from sidecar._config import KpiConfig
from sidecar._domain.settings import HOUR
from sidecar._domain.siblings import role_of
from sidecar._sources.base import Source
from sidecar._sources.series import series_labels

_WARM_UP_POINTS = 60  # or an hour, if that is less
_LOOKS = 12  # samples for each warm-up period
_WINDOW, _SHORT = 6, 2  # in warm-up periods


class Churn(NamedTuple):
    lifetime: int  # a series' usual lifetime, in seconds
    labels: list[str]  # the Prometheus labels whose values change
    has_siblings: bool  # whether a new series can inherit from a sibling


def churn(kpi: KpiConfig, source: Source) -> Churn | None:
    """None unless at least as many series came and went in the last hours as report now.

    Raises SourceError.
    """
    step = min(HOUR, _WARM_UP_POINTS * kpi.step) // _LOOKS
    end = int(time.time()) // step * step
    batch = source.fetch(kpi.model_copy(update={"step": step}), end - _WINDOW * _LOOKS * step, end)
    present = ~np.isnan(batch.values)
    # Ignore steps at which no series reported, such as those before the server started.
    present = present[:, present.any(axis=0)]
    if not present.size:
        return None
    first, last = present.argmax(axis=1), present.shape[1] - 1 - present[:, ::-1].argmax(axis=1)
    current = present[:, -1]
    brief = (first > 0) & ~current & (last - first < _SHORT * _LOOKS)
    if brief.sum() < max(2, current.sum()):
        return None
    series = [series_labels(key) for key in batch.keys]

    def distinct(name: str, among: np.ndarray) -> int:
        return len({series[row].get(name) for row in np.flatnonzero(among)})

    names = sorted({name for labels in series for name in labels})
    changing = [name for name in names if distinct(name, brief | current) >= 1.5 * distinct(name, current)]
    roles = Counter(map(role_of, series))
    heirs = [(role := role_of(series[row])) is not None and roles[role] > 1 for row in np.flatnonzero(brief)]
    return Churn(int(np.median((last - first)[brief]) + 1) * step, changing, 2 * sum(heirs) > len(heirs))
