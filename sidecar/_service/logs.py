"""The service's log: one line for each event, on standard error."""

import logging
import time


def configure_logging(level: str = "info") -> None:
    formatter = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    # Libraries log only errors, whatever the level, because their other messages print URLs that may hold
    # passwords.
    logging.basicConfig(level=logging.ERROR, handlers=[handler], force=True)
    logging.getLogger("sidecar").setLevel(level.upper())
