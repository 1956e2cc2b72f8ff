"""Deploys and other changes: posted by pipelines, found in metrics, or annotated in Grafana."""
