"""The old place of this module, until its last importers have moved."""

from sidecar._engine.model.classifier import *  # noqa: F403
