"""What must hold however little history a series has. Each test tries many ages, times of day and seeds."""

import numpy as np
import pytest

from sidecar._domain.settings import DAY, HOUR, Settings
from sidecar._domain.track import Track
from sidecar._engine.replay import replay
from sidecar._starter import load_starter

MONDAY, TRIALS = 1_790_553_600, 12
AGES = [6, 20, 30, 48, 100]  # hours


def young(seed, hours):
    """A daily curve of 100 ± 30 with a noise of 1, one point a minute, which is born at any time of day."""
    random = np.random.default_rng([seed, hours])
    start = MONDAY + 60 * int(random.integers(1440))
    times = start + 60 * np.arange(60 * hours + 120)
    return start, 100 + 30 * np.sin(2 * np.pi * times / DAY) + random.normal(0, 1, len(times))


def flags(start, values, role="service"):
    track = Track("{}", start, 60, values.astype(np.float32))
    return replay(track, Settings(role=role), load_starter()).flag[0]


@pytest.mark.parametrize("hours", AGES)
@pytest.mark.parametrize(("role", "minutes"), [("service", 3), ("resource", 10)])
def test_a_jump_within_the_daily_range_flags_and_the_daily_curve_does_not(role, minutes, hours):
    caught, at = 0, 60 * hours
    for seed in range(TRIALS):
        start, values = young(seed, hours)
        values[at : at + 15] += 25 * (-1) ** seed
        flag = flags(start, values, role)
        assert not flag[:at].any()
        caught += flag[at : at + minutes].any()
    # Until there are two days to go by, a jump that lands on the day's mean may pass for a return to it.
    assert caught >= (TRIALS if hours >= 48 else TRIALS * 2 // 3)


@pytest.mark.parametrize("hours", AGES)
@pytest.mark.parametrize("minutes_apart", [50, 240])
def test_a_service_flags_for_a_fault_that_it_has_had_before(hours, minutes_apart):
    caught, at = 0, 60 * hours
    for seed in range(TRIALS):
        start, values = young(seed, hours)
        for first in (at - minutes_apart, at):
            values[first : first + 10] *= 3 if seed % 2 else 0.3
        caught += flags(start, values)[at : at + 3].any()
    assert caught >= TRIALS - 1


@pytest.mark.parametrize("weeks", [1, 2, 3])
def test_a_saturday_that_jumps_to_a_working_days_level_flags(weeks):
    seconds = np.arange(0, (7 * weeks + 6) * DAY, 60)
    at_work = np.clip(np.sin((seconds % DAY / HOUR - 6) / 14 * np.pi), 0, None) * (seconds // DAY % 7 < 5)
    caught = 0
    for seed in range(TRIALS):
        random = np.random.default_rng([seed, weeks])
        values, at = (1 + 2 * at_work) * random.normal(1, 0.04, len(seconds)), -int(random.integers(540, 780))
        values[at : at + 30] = values[at - 2 * 1440 :][:30]
        caught += flags(MONDAY, values)[at : at + 5].any()
    assert caught >= TRIALS - 1
