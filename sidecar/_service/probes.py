"""The answers of `/-/healthy` and `/-/ready`."""

import math
import time
from collections.abc import Collection

from sidecar._service.cycle.runner import KpiRunner

_STUCK_AFTER = 120.0  # seconds without a tick of the scheduler
# Seconds without progress in any running cycle, beyond the time that its queries may take.
_SILENT_AFTER = 300.0
_GIVEN_UP_AFTER = 300.0  # seconds for which a KPI that keeps failing delays the readiness of the others
_NOTHING_TO_SCORE = ("no_data", "query_failed", "native_histograms", "too_many_series")


def is_stalled(runners: Collection[KpiRunner], ticked_at: float, moved_at: float, patience: float) -> bool:
    """Whether the scheduler has stopped, or every running cycle hangs. Times are on the monotonic clock."""
    now = time.monotonic()
    running_since = min((each.loop.pacer.running_since or now for each in runners), default=now)
    return now - ticked_at > _STUCK_AFTER or now - max(moved_at, running_since) > _SILENT_AFTER + patience


def is_broken(runners: Collection[KpiRunner]) -> bool:
    """Whether an internal error stops every KPI that has something to score."""
    return any(each.loop.fault for each in runners) and all(
        each.loop.fault or each.publisher.status.reason in _NOTHING_TO_SCORE for each in runners
    )


def have_started(runners: Collection[KpiRunner]) -> bool:
    """Whether every KPI has caught up or had its query refused, or keeps failing while others score."""
    scoring = any(each.loop.started and each.publisher.status.last_scored for each in runners)
    long_ago = time.monotonic() - _GIVEN_UP_AFTER
    return all(
        loop.started or (scoring and (loop.fault or (loop.failing_since or math.inf) < long_ago))
        for loop in (each.loop for each in runners)
    )
