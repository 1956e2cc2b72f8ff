"""The questions that `init` asks of Prometheus."""

import re
import time
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sidecar._config import KpiConfig
from sidecar._domain.settings import HOUR
from sidecar._promql.tree import Matcher, Selector, regex_escaped
from sidecar._sources.base import SourceError
from sidecar._sources.prometheus import PrometheusSource
from sidecar._sources.series import series_labels

MAX_SERIES: int = KpiConfig.model_fields["max_series"].default

_TRIAL_STEP, _TRIAL_SPAN = 300, 6 * HOUR
_QUOTED_LABEL = re.compile(r'"([\w.]+)"(?=[=!][=~]?")|(?:by|on|ignoring) \([^()]*\)')


class Trial(NamedTuple):
    """What a query returns."""

    series: int
    label_sets: frozenset[frozenset[str]]  # the names of the series' labels
    has_numbers: bool  # not only NaN and infinity
    flat_for: int  # seconds in which no series changed, or 0 if one did
    notes: tuple[str, ...]


class Server:
    def __init__(self, source: PrometheusSource) -> None:
        self.source = source

    @cached_property
    def metrics(self) -> set[str]:
        """The names of all metrics, including those that stopped long ago."""
        return set(self.source.metric_names())

    def count(self, query: object) -> int:
        return sum(int(value) for _, value in self.source.instant(self.written(f"count({query})")))

    def values(self, label: str, query: object) -> list[str]:
        found = self.source.instant(self.written(f"count by ({label}) ({query})"))
        return [value for labels, _ in found for value in labels.values()]

    def has_label(self, metrics: Iterable[str], label: str) -> bool:
        names = "|".join(map(regex_escaped, sorted(metrics)))
        try:
            return bool(
                self.count(Selector("", (Matcher("__name__", "=~", names), Matcher(label, "!=", ""))))
            )
        except SourceError as error:
            if error.retryable:
                raise
            return False

    def trial(self, query: str, with_history: bool = False) -> Trial:
        """Runs the query now, and with history also over the last hours. Raises SourceError."""
        now = int(time.time())
        kpi = KpiConfig(name="trial", query=query, step=_TRIAL_STEP, delay=0)
        batch = self.source.fetch(kpi, now - _TRIAL_SPAN * with_history, now)
        finite = np.isfinite(batch.values)
        # A series that had values earlier and has none in the last two steps has ended.
        current = np.asarray(finite[:, -2:].any(axis=1) | ~finite.any(axis=1))
        keys = [key for key, is_current in zip(batch.keys, current, strict=True) if is_current]
        is_flat = all(
            len(np.unique(row[known])) <= 1 for row, known in zip(batch.values, finite, strict=True)
        )
        flat_for = is_flat * _TRIAL_STEP * max(0, int(finite.any(axis=0).sum()) - 1)
        label_sets = frozenset(frozenset(series_labels(key)) for key in keys)
        return Trial(len(keys), label_sets, bool(finite[current].any()), flat_for, batch.notes)

    def written(self, query: str) -> str:
        """Prometheus 3 needs a label with dots in quotes, which older VictoriaMetrics refuses."""
        bare = _QUOTED_LABEL.sub(lambda found: found[0].replace('"', ""), query)
        return query if bare == query or self.takes_quoted_labels else bare

    @cached_property
    def takes_quoted_labels(self) -> bool:
        try:
            self.source.instant('up{"a.b"="c"}')
        except SourceError as error:
            if error.retryable:
                raise
            return False
        return True
