"""Warns whoever adds a label that matches no series, and suggests the series that they may have meant."""

import time
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress

from sidecar._config import Config, KpiConfig
from sidecar._formatting.text import printable
from sidecar._labels.label import Label
from sidecar._labels.resolve import LabelIndex, SeriesIndex
from sidecar._labels.tags import match_tags
from sidecar._sources.base import SourceError
from sidecar._sources.prometheus import PrometheusSource
from sidecar._state.files import StateError
from sidecar._state.folder import StateFolder

_TIMEOUT = 5.0  # seconds; short, because the warning is only advice


def unmatched(config: Config, labels: Iterable[Label]) -> Iterator[str]:
    """One warning for each `match` that selects nothing, unless no series of its KPI is known yet."""
    for name, own in LabelIndex(config.kpis, labels).by_kpi.items():
        kpi, narrowed = config.kpi(name), {(each.match, each.exact): each for each in own if each.match}
        keys = _stored_keys(config, kpi) if narrowed else []
        index = SeriesIndex(kpi, keys)
        if doubted := [label for match, label in narrowed.items() if not index.select(*match)]:
            keys += _queried_keys(config, kpi, {doubted[0].start, time.time()})
            index = SeriesIndex(kpi, keys)
        for label in doubted:
            if keys and not index.select(label.match, label.exact):
                given, meant = (
                    printable(" ".join(match_tags(each)))
                    for each in (label.match, index.nearest(label.match))
                )
                nearest = f"the nearest is {meant}" if meant else "its series have no labels"
                yield f"no series of {name} has {given}; {nearest}. To correct it, remove label {label.id}."


def _stored_keys(config: Config, kpi: KpiConfig) -> list[str]:
    with suppress(StateError):
        return StateFolder.attach(config.state_dir).kpi(kpi, config.prometheus).known_keys()
    return []


def _queried_keys(config: Config, kpi: KpiConfig, times: Iterable[float]) -> list[str]:
    keys: list[str] = []
    impatient = config.prometheus.model_copy(update={"timeout": min(config.prometheus.timeout, _TIMEOUT)})
    with closing(PrometheusSource(impatient)) as source, suppress(SourceError):
        for at in times:
            keys += source.fetch(kpi.model_copy(update={"step": 1}), int(at), int(at)).keys
    return keys
