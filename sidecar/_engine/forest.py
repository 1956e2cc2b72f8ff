"""The old place of this module, until its last importers have moved."""

from sidecar._engine.model.forest import *  # noqa: F403
