"""Anomaly detection for Prometheus KPIs that learns from Grafana annotations.

The stable interface is the `kpi-sidecar` command, its configuration, routes, metrics and annotation
tags. Every module of this package is private.
"""

__version__ = "0.2.0"
__all__ = ["__version__"]
