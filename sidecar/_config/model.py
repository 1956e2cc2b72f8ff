"""The keys that hold for the whole process. Durations are in seconds."""

import re
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema, model_validator

from sidecar._config import values
from sidecar._config.document import ConfigError
from sidecar._config.fields import (
    FilePath,
    KeyFault,
    LabelName,
    Parsed,
    Section,
    count,
    duration,
    listed,
)
from sidecar._config.kpi import KpiConfig, Query
from sidecar._config.servers import GrafanaConfig, PrometheusConfig, ShownUrl
from sidecar._domain.settings import DAY, HISTORY
from sidecar._formatting.text import quoted, suggestion

MAX_KEPT_LABELS = 10


def _listen(value: object) -> str:
    values.parse_listen(value)
    return str(value).strip()


def _scheduler(value: object) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"(\w+://)?[\w.:\[\]-]{1,255}:\d{1,5}", value.strip()):
        raise ValueError("this is not a scheduler's address; write it like tcp://HOST:8786")
    return value.strip()


class WebConfig(Section):
    """The review page and its API."""

    token_file: FilePath | None = None
    """A file with the token that writes and reloads need beyond loopback."""
    protect_reads: bool = False
    """Reading the page and the API needs the token too."""
    external_url: ShownUrl | None = None
    """The address at which people reach the page, for links in alerts."""

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if self.protect_reads and not self.token_file:
            raise KeyFault("protect_reads", "this needs a token; add token_file")
        return self


class TrainingConfig(Section):
    """Where and when models are trained."""

    interval: Annotated[float, duration(1, HISTORY)] = float(DAY)
    """How often to train again when no label has changed."""
    workers: Annotated[int, count(1, 256)] = 1
    """How many local processes train."""
    dask_scheduler: Annotated[str, Parsed(_scheduler, {"type": "string"})] | None = None
    """A Dask scheduler's address, to train there."""


_LabelNames = Annotated[tuple[LabelName, ...], Field(min_length=1, max_length=10), listed]


def kept_label(name: str) -> str:
    if name in ("le", "quantile") or name.startswith("__"):
        raise ValueError(f"{quoted(name)} has a meaning of its own in PromQL; remove it from the list")
    if not 0 < len(name) <= 200 or not name.isprintable() or re.search(r"[\s,(){}\"'`\\]", name):
        raise ValueError(f"{quoted(name)} is not a label's name; write a list of names, like [team, env]")
    return name


def _calls(raw: object) -> object:
    """A caller with nothing after its colon calls nobody."""
    return {caller: callees or () for caller, callees in raw.items()} if isinstance(raw, dict) else raw


_Callees = Annotated[tuple[LabelName, ...], Field(max_length=1000), listed]
_NAME_SCHEMA = {"type": ["string", "number"]}
_CALLS_SCHEMA = {
    "type": "object",
    "additionalProperties": {
        "anyOf": [{"type": "array", "items": _NAME_SCHEMA}, _NAME_SCHEMA, {"type": "null"}]
    },
}


class DependenciesConfig(Section):
    """Which services call which. A name stands for the groups that have it as a label value."""

    calls: Annotated[dict[LabelName, _Callees], BeforeValidator(_calls), WithJsonSchema(_CALLS_SCHEMA)] = (
        Field(default_factory=dict)
    )
    """For each caller, the services that it calls."""
    query: Query | None = None
    """PromQL that returns one series for each call, with the labels `client` and `server`."""


class IncidentsConfig(Section):
    """How series are joined, across KPIs, into groups that page once."""

    group_by: Annotated[tuple[_LabelNames, ...], Field(max_length=20), listed] = ()
    """Labels, or lists of labels. A series joins by the first item whose labels it has."""
    dependencies: DependenciesConfig | None = None


class Config(Section):
    """The configuration of kpi-sidecar."""

    prometheus: PrometheusConfig
    grafana: GrafanaConfig | None = None
    listen: Annotated[str, Parsed(_listen, {"type": "string"})] = "127.0.0.1:9877"
    """The HOST:PORT that serves the metrics and the review page."""
    state_dir: FilePath = Field(Path("state"), validate_default=True)
    """The folder for history, labels and models."""
    web: WebConfig = WebConfig()
    training: TrainingConfig = TrainingConfig()
    incidents: IncidentsConfig = IncidentsConfig()
    keep_labels: Annotated[
        tuple[Annotated[LabelName, AfterValidator(kept_label)], ...],
        Field(max_length=MAX_KEPT_LABELS),
        listed,
    ] = ()
    """Labels, such as team, that presets keep when they aggregate."""
    kpis: tuple[KpiConfig, ...] = ()
    """The KPIs."""

    def kpi(self, name: str) -> KpiConfig:
        for kpi in self.kpis:
            if kpi.name == name:
                return kpi
        cure = suggestion(name, [kpi.name for kpi in self.kpis], "see `kpis` in the configuration")
        raise ConfigError(f"there is no KPI {quoted(name)}; {cure}")
