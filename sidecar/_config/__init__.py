"""The configuration: YAML files in, one frozen `Config` out."""

from sidecar._config.document import ConfigError
from sidecar._config.files import fingerprint
from sidecar._config.kpi import Gauge, KpiConfig
from sidecar._config.loader import load
from sidecar._config.model import Config, GrafanaConfig, IncidentsConfig, PrometheusConfig

__all__ = [
    "Config",
    "ConfigError",
    "Gauge",
    "GrafanaConfig",
    "IncidentsConfig",
    "KpiConfig",
    "PrometheusConfig",
    "fingerprint",
    "load",
]
