"""The old place of this module, until its last importers have moved."""

from sidecar._engine.features.pipeline import *  # noqa: F403
