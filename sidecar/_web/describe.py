"""The JSON form of KPIs, series and labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sidecar._config import KpiConfig
from sidecar._formatting.units import unit_of
from sidecar._kernels.compiled import I64
from sidecar._labels.label import Label
from sidecar._retraining.kpi_model import TrainingStatus
from sidecar._service.service import Service
from sidecar._service.status import FleetStatus, KpiStatus, SeriesTable
from sidecar._sources.naming import exported_labels
from sidecar._sources.series import series_key, series_labels
from sidecar._web.names import naming_labels

Json = dict[str, Any]

_MOST_SHOWN = 6  # series and fleet anomalies of one KPI, so that a status does not grow with the KPI


def numbers(values: ArrayLike) -> Any:
    """Python floats, rounded to the seven digits of a float32, which halves the size of a reply."""
    wide = np.asarray(values, np.float64)
    with np.errstate(all="ignore"):
        scale = 10.0 ** (6 - np.floor(np.log10(np.abs(wide))))
        return np.where(wide == 0, 0, np.round(wide * scale) / scale).tolist()


def by_urgency(table: SeriesTable) -> I64:
    """The table's rows, with the flagged series first and then by score."""
    return np.lexsort((-np.nan_to_num(table.score, nan=-1), ~table.flag))


def identity(config: KpiConfig, key: str) -> Json:
    """The id and labels of a series or a fleet group. The group of a whole KPI has an empty key."""
    key = key or series_key({})
    return {"id": key, "labels": series_labels(key), "exported_labels": link_labels(config, key)}


def group_key(config: KpiConfig, labels: Mapping[str, str]) -> str:
    """The key under which the fleet anomalies of this series' group are stored."""
    names = config.fleet.group_by
    return series_key({name: labels.get(name, "") for name in names}) if names else ""


def link_labels(config: KpiConfig, key: str) -> dict[str, str]:
    """A series' own labels, under the names that they have on its metrics and alerts."""
    ours = {"kpi", *config.labels}
    return {name: value for name, value in exported_labels(config, key).items() if name not in ours}


def series(status: KpiStatus, row: int) -> Json:
    table = status.series
    latest = {
        name: numbers(getattr(table, name)[row]) for name in ("value", "expected", "score", "threshold")
    }
    flag = {"flag": bool(table.flag[row]), "known": bool(table.flag[row] or table.known[row])}
    return identity(status.config, table.keys[row]) | latest | flag


def kpi(status: KpiStatus) -> Json:
    config, table, training = status.config, status.series, status.training
    wanted, estimate = config.settings().preference, training.estimate
    events = [fleet for fleet in status.fleets if fleet.flag]
    return {
        "name": status.name,
        "query": config.query,
        "step": config.step,
        "method": config.method,
        "role": config.role,
        "shadow": config.shadow,
        "timezone": config.timezone,
        "labels": config.labels,
        "annotations": config.annotations,
        "unit": {"id": config.unit} | unit_of(config.unit)._asdict() if config.unit else None,
        "not_scoring": status.reason and {"reason": status.reason, "detail": status.detail},
        "note": status.detail,
        "churning": status.churning,
        "backfill_progress": status.progress,
        "history": {"seconds": status.history_seconds, "provisional": status.provisional},
        "last_scored": status.last_scored,
        "fresh": status.fresh,
        "series": len(table),
        "named_by": naming_labels(status.name, table.keys),
        "dropped": status.dropped,
        "flagged": int(table.flag.sum()),
        "top_series": [series(status, row) for row in by_urgency(table)[:_MOST_SHOWN]],
        "fleet_events": [_fleet(config, fleet) for fleet in events[:_MOST_SHOWN]],
        "accuracy": {
            "preference": estimate.preference,
            "wanted": wanted,
            "estimated": {"precision": estimate.precision, "recall": estimate.recall},
            "rates": training.rates,
        },
        "training": {
            "state": _training_state(training),
            "trained_at": training.trained_at,
            "message": training.message,
            "effect": training.effect,
        },
    }


def _training_state(training: TrainingStatus) -> str:
    if training.running or training.pending:
        return "running" if training.running else "waiting"
    return "failed" if training.failed else "idle"


def _fleet(config: KpiConfig, fleet: FleetStatus) -> Json:
    drivers = [identity(config, key) | {"surprise": numbers(surprise)} for key, surprise in fleet.drivers]
    return {
        "labels": fleet.labels,
        "series": fleet.size,
        "surprise": numbers(fleet.surprise),
        "drivers": drivers,
    }


def label(found: Label) -> Json:
    match: dict[str, list[str]] = {}
    for name, value in found.match:
        match.setdefault(name, []).append(value)
    fields = ("id", "kind", "start", "end", "text", "author", "origin", "exact")
    return {field: getattr(found, field) for field in fields} | {"match": match}


def labels_of(service: Service, name: str, key: str | None) -> list[Json]:
    """A KPI's labels, or only those that cover one series."""
    status, found = service.kpi(name), service.labels.labels(name)
    if key is not None:
        status.series.row(key)  # refuses an unknown series
        covering = {span.id for span in service.labels.spans(name, [key])}
        found = [each for each in found if each.id in covering]
    return [label(each) | {"unused": status.training.unused.get(each.id)} for each in found]
