"""Tries a configuration, and changes nothing."""

import time
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Literal, NamedTuple

import numpy as np

from sidecar._config import Config, KpiConfig
from sidecar._config.lint import doubts
from sidecar._config.secrets import SecretError, read_secret, secret_files, shown_path
from sidecar._config.values import format_duration, quoted
from sidecar._labels.grafana import GrafanaClient
from sidecar._labels.label import Label, LabelError, Problem
from sidecar._labels.mirror import read_annotations
from sidecar._labels.resolve import LabelIndex
from sidecar._labels.store import LabelStore
from sidecar._sources.base import Batch, Source, SourceError
from sidecar._sources.prometheus import PrometheusSource
from sidecar._sources.series import series_labels
from sidecar._state.files import StateError
from sidecar._state.folder import StateFolder, is_stamped

Level = Literal["ok", "warning", "error"]

_TRIED_POINTS = 10
_TOLERATED_SKEW = 10  # seconds; the default delay has this much to spare


class Finding(NamedTuple):
    level: Level
    message: str


def findings(config: Config, offline: bool) -> Iterator[Finding]:
    if not config.kpis:
        yield Finding(
            "warning", "there are no KPIs; add some under `kpis`, or check the `kpi_files` patterns"
        )
    yield from _secrets(config, "warning" if offline else "error")
    for kpi in config.kpis:
        yield from (Finding("warning", f"KPI {kpi.name}: {doubt}") for doubt in doubts(kpi.query))
    if not offline:
        keys_of: dict[str, list[str]] = {}
        with closing(PrometheusSource(config.prometheus)) as source:
            yield from _queries(config, source, keys_of)
        yield from _labels(config, keys_of)


def _secrets(config: Config, level: Level) -> Iterator[Finding]:
    """Offline they are only warned of, as they may be mounted only where the service runs."""
    for key, path in secret_files(config):
        try:
            if ".tls." in key:
                path.stat()
            else:
                read_secret(path)
        except SecretError as error:
            yield Finding(level, f"{key}: {error}")
        except OSError as error:
            yield Finding(
                level, f"{key}: {shown_path(path)} cannot be read ({error.strerror}); check the path"
            )


def _queries(config: Config, source: Source, keys_of: dict[str, list[str]]) -> Iterator[Finding]:
    """Fills `keys_of` with the series of each KPI that answers."""
    probe = KpiConfig(name="any", query="vector(1)")
    for number, kpi in enumerate(config.kpis or [probe], 1):
        try:
            batch = _latest(source, kpi)
        except SourceError as error:
            yield Finding("error", str(error))
            if error.reason in ("unreachable", "tls") and number < len(config.kpis):
                yield Finding("warning", f"the other {len(config.kpis) - number} queries were not tried")
                break
            continue
        if kpi is not probe:
            keys_of[kpi.name] = batch.keys
            yield from _result(kpi, batch)
    if abs(offset := source.clock_offset() or 0) > _TOLERATED_SKEW:
        side = "ahead of" if offset > 0 else "behind"
        amount = format_duration(round(abs(offset)))
        yield Finding("warning", f"Prometheus's clock is {amount} {side} this one; synchronise them")


def _latest(source: Source, kpi: KpiConfig) -> Batch:
    """A metric that is a minute old has no point on the KPI's grid yet, so the present is asked too."""
    now = int(time.time())
    end = int(now - kpi.delay) // kpi.step * kpi.step
    batch = source.fetch(kpi, end - (_TRIED_POINTS - 1) * kpi.step, end)
    return batch if batch.keys else source.fetch(kpi.model_copy(update={"step": 1}), now, now)


def _result(kpi: KpiConfig, batch: Batch) -> Iterator[Finding]:
    count, span = len(batch.keys), format_duration(_TRIED_POINTS * kpi.step)
    warnings = list(batch.notes)
    if not count:
        warnings.append(f"the query gave no series in the last {span}; check its metric and labels")
    elif not np.isfinite(batch.values).any():
        warnings.append(f"every value in the last {span} is NaN or infinite, as from 0/0, and is not scored")
    if count > kpi.max_series:
        warnings.append(f"{count} series are more than max_series ({kpi.max_series}); raise it, or aggregate")
    for name in kpi.fleet.group_by:
        if count and not any(name in series_labels(key) for key in batch.keys):
            warnings.append(f"no series has the label {quoted(name)}; correct fleet.group_by")
    if count:
        yield Finding("ok", f"KPI {kpi.name}: {count} series")
    yield from (Finding("warning", f"KPI {kpi.name}: {warning}") for warning in warnings)


def _labels(config: Config, keys_of: dict[str, list[str]]) -> Iterator[Finding]:
    """A label that cannot be used is a warning: somebody's slip in Grafana must not stop a deployment."""
    labels: list[Label] = []
    unreadable: list[Problem] = []
    try:
        is_stamped(config.state_dir)
        labels = list(LabelStore(config.state_dir).all().values())
    except (LabelError, StateError) as error:
        yield Finding("error", str(error))
    if config.grafana:
        try:
            with GrafanaClient(config.grafana) as grafana:
                found, unreadable = read_annotations(grafana.meant_as_labels())
            labels = [*found, *(label for label in labels if label.origin != "grafana")]
            yield Finding("ok", f"Grafana: {len(found) + len(unreadable)} annotations")
        except LabelError as error:
            yield Finding("error", str(error))
    if lost := sum(label.origin == "lost" for label in labels):
        cure = "run `labels add --lost` to write them back, or `labels remove --lost`"
        yield Finding("warning", f"{lost} annotations vanished from Grafana and are still used; {cure}")
    catalogue = LabelIndex(config.kpis, labels)
    known = {
        name: [*keys, *_remembered_keys(config, name)]
        for name, keys in keys_of.items()
        if name in catalogue.by_kpi
    }
    for problem in catalogue.problems(unreadable, known):
        yield Finding("warning", f"not used: {problem.message}")


def _remembered_keys(config: Config, name: str) -> list[str]:
    """A label may be about a series that has ended."""
    with suppress(StateError):
        return StateFolder.attach(config.state_dir).kpi(config.kpi(name), config.prometheus).known_keys()
    return []
