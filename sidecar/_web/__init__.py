"""Everything that the sidecar serves over HTTP: metrics, probes, the review page and its API."""

from sidecar._web.app import create_app

__all__ = ["create_app"]
