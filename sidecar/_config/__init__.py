"""The configuration: YAML files in, one frozen `Config` out."""

from sidecar._config.document import ConfigError
from sidecar._config.files import fingerprint
from sidecar._config.kpi import Gauge, KpiConfig
from sidecar._config.loader import load
from sidecar._config.model import Config, DependenciesConfig, IncidentsConfig
from sidecar._config.servers import GrafanaConfig, PrometheusConfig

__all__ = [
    "Config",
    "ConfigError",
    "DependenciesConfig",
    "Gauge",
    "GrafanaConfig",
    "IncidentsConfig",
    "KpiConfig",
    "PrometheusConfig",
    "fingerprint",
    "load",
]
