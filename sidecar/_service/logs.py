"""The service's log: one line an event, on standard error."""

import logging
import time


def configure_logging(level: str = "info") -> None:
    formatter = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    # Libraries stay at errors on every level: below that they print URLs, which may hold passwords.
    logging.basicConfig(level=logging.ERROR, handlers=[handler], force=True)
    logging.getLogger("sidecar").setLevel(level.upper())
