"""The time that points are read by."""

import logging
import time
from collections.abc import Callable

log = logging.getLogger(__name__)

_TOLERANCE = 10.0  # seconds; a Date header is only good to one, and a busy proxy adds some
_JITTER = 3.0  # smaller changes are not followed, so that time does not wobble


class Clock:
    """The system's clock, or Prometheus's while the two differ: it is the one that stamps the samples.

    A clock that is passed in is taken at its word.
    """

    def __init__(self, given: Callable[[], float] | None = None) -> None:
        self._given = given
        self.correction = 0.0

    def __call__(self) -> float:
        return self._given() if self._given else time.time() + self.correction

    def compare(self, offset: float | None) -> None:
        """Take note of how far the server's clock is ahead of the system's."""
        if offset is None or self._given:
            return
        correction = offset if abs(offset) > _TOLERANCE else 0.0
        if abs(correction - self.correction) > _JITTER:
            self.correction = correction
            if correction:
                log.warning("%s", describe_skew(correction))


def describe_skew(correction: float) -> str:
    side = "behind" if correction > 0 else "ahead of"
    return f"the clock is {abs(correction):.0f}s {side} Prometheus's, which is used instead; check NTP"
