"""`method: muninn` through the engine, which finds the same local time on earlier days."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from sidecar._domain.settings import DAY, Settings
from sidecar._domain.track import Track
from sidecar._engine.model.classifier import MUNINN
from sidecar._engine.replay import replay

STEP = 900
BERLIN = ZoneInfo("Europe/Berlin")


def nightly_job(first_day):
    """Five weeks with a burst from 04:00 to 04:30 in Berlin. The clocks change in the last week."""
    start = int(datetime.fromisoformat(first_day).replace(tzinfo=BERLIN).timestamp())
    local = [datetime.fromtimestamp(time, BERLIN) for time in range(start, start + 35 * DAY, STEP)]
    running = np.array([each.hour == 4 and each.minute < 30 for each in local])
    noise = np.random.default_rng(0).uniform(-1, 1, len(local))
    return Track("job", start, STEP, (10 + 100 * running + noise).astype(np.float32)), running


def last_week(track, timezone):
    return replay(track, Settings(STEP, timezone, "muninn"), MUNINN).flag[0, -7 * DAY // STEP :]


@pytest.mark.parametrize("first_day", ["2025-02-27", "2025-09-25"])
def test_a_nightly_job_is_expected_across_a_clock_change_only_in_its_own_zone(first_day):
    track, _ = nightly_job(first_day)
    assert not last_week(track, "Europe/Berlin").any()
    assert last_week(track, "UTC").any()


def test_a_nightly_job_that_does_not_run_flags():
    track, running = nightly_job("2025-02-27")
    track.values[np.flatnonzero(running)[-2:]] = 10
    assert last_week(track, "Europe/Berlin").sum() == 2
