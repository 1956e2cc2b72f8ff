apiVersion: v2
name: kpi-sidecar
description: Anomaly detection for Prometheus KPIs that learns from Grafana annotations
type: application
version: 0.2.0
appVersion: "0.2.0"
kubeVersion: ">=1.25.0-0"
keywords: [prometheus, grafana, anomaly-detection]
