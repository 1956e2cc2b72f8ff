"""Reads Prometheus rule files and `PrometheusRule` resources."""

from sidecar._rulefiles.rules import Rule, read_rules

__all__ = ["Rule", "read_rules"]
