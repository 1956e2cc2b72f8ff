"""The clock that decides which points are due."""

import logging
import time
from collections.abc import Callable

log = logging.getLogger(__name__)

_TOLERANCE = 10.0  # seconds; a Date header is accurate to one second, and a busy proxy adds delay
_JITTER = 3.0  # Smaller changes of the offset, in seconds, are ignored so that the time stays steady.


class Clock:
    """The system's clock, or Prometheus's if the two differ, because Prometheus timestamps the samples.

    A clock that is passed in is never corrected.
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
