"""Moved to `sidecar._retraining.versions`."""

from sidecar._retraining.versions import ModelStore, ModelVersions, Report

__all__ = ["ModelStore", "ModelVersions", "Report"]
