"""The old place of this module, until its last importers have moved."""

from sidecar._engine.decision.wording import *  # noqa: F403
