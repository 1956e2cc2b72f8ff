"""Floors for the starter model's recall and false alerts, on a seeded set of generated series.

Training uses none of these generators, and they must never be added to it.
"""

import numpy as np
import pytest

from sidecar._domain.detections import REASON
from sidecar._domain.runs import runs
from sidecar._domain.settings import DAY, HOUR, Settings
from sidecar._domain.track import Track
from sidecar._engine.replay import replay
from sidecar._starter import load_starter

MONDAY, STEP, SEEDS = 1_790_553_600, 180, range(6)
TIMES = np.arange(0, 29 * DAY, STEP)
HOURS, COUNT, FIRST_DAY = TIMES % DAY / HOUR, len(TIMES), 15


def bump(hour, width):
    return np.exp(-(((HOURS - hour + 12) % 24 - 12) ** 2) / (2 * width**2))


def clouds(random, share):
    """A factor near 1 that changes over hours."""
    knots = np.arange(0, TIMES[-1] + 3 * HOUR, 3 * HOUR)
    return np.interp(TIMES, knots, 1 + share * random.standard_normal(len(knots)))


def lunch_and_dinner_orders(random):
    rate = 200 + 900 * bump(12.5, 1.5) + 1400 * bump(19, 2) * np.where(TIMES // DAY % 7 >= 4, 1.3, 1)
    return random.poisson(rate * clouds(random, 0.03)) / STEP


def slowest_of_twenty_requests(random):
    return random.gamma(6, 1, (20, COUNT)).max(axis=0) * (1 + 0.4 * bump(15, 4)) * clouds(random, 0.03)


def stream_viewers(random):
    return np.round((3000 + 9000 * bump(21, 2.5)) * clouds(random, 0.04) * random.normal(1, 0.01, COUNT))


def queue_workers(random):
    return random.binomial(400, 0.2 + 0.25 * bump(11, 3)).astype(float)


def cpu_with_compactions(random):
    starts = np.cumsum(random.integers(5 * HOUR, 16 * HOUR, 150)) // STEP
    busy = np.isin(np.arange(COUNT), starts[:, None] + np.arange(4))
    return (8 + 4 * bump(14, 4)) * random.gamma(80, 1 / 80, COUNT) + busy * random.normal(14, 1, COUNT)


def heap_between_deploys(random):
    deploys = np.r_[0, np.cumsum(random.integers(20 * HOUR, 50 * HOUR, 40))]
    age = TIMES - deploys[np.searchsorted(deploys, TIMES, "right") - 1]
    return 900 + np.sqrt(age) + random.normal(0, 6, COUNT)


def disk_writes_with_a_nightly_dump(random):
    lengths = random.uniform(0.6, 1, COUNT)[TIMES // DAY]
    return random.gamma(30, 1, COUNT) + 35 * ((HOURS > 1) & (lengths > HOURS - 1))


SERIES = {
    "service": (lunch_and_dinner_orders, slowest_of_twenty_requests, stream_viewers, queue_workers),
    "resource": (cpu_with_compactions, heap_between_deploys, disk_writes_with_a_nightly_dump, queue_workers),
}
FAULTS = {
    "service": (lambda x: 0 * x, lambda x: 0.2 * x, lambda x: 3.5 * x, lambda x: x + 2 * x.max()),
    "resource": (lambda x: 0 * x, lambda x: 6 * x, lambda x: x + 5 * x.max()),
}


@pytest.fixture(scope="module", params=SERIES)
def judged(request):
    """For each series, the engine's output and where its four faults are."""
    role, found = request.param, []
    for number, make in enumerate(SERIES[role]):
        for seed in SEEDS:
            random = np.random.default_rng([number, seed])
            values = make(random)
            starts = ((FIRST_DAY + 3.4 * np.arange(4) + random.random(4)) * DAY / STEP).astype(int)
            faults = [slice(start, start + random.integers(10, 80)) for start in starts]
            for where in faults:
                values[where] = FAULTS[role][random.integers(len(FAULTS[role]))](values[where])
            track = Track("{}", MONDAY, STEP, values.astype(np.float32))
            found.append((replay(track, Settings(role=role), load_starter()), faults))
    return found


def test_nearly_every_plain_fault_flags_within_a_quarter_of_an_hour(judged):
    caught = [output.flag[0, where][:6].any() for output, faults in judged for where in faults]
    assert np.mean(caught) >= 0.97


def test_a_series_has_a_false_alert_less_than_once_in_five_weeks(judged):
    false = 0
    for output, faults in judged:
        starts = runs(output.flag[0])[0]
        false += sum(
            not any(f.start <= at < f.stop for f in faults) for at in starts[TIMES[starts] >= FIRST_DAY * DAY]
        )
    assert false / (2 * len(judged)) < 0.2


def test_a_flag_falls_within_four_points_of_a_recovery(judged):
    fallen = [not output.flag[0, where.stop + 4] for output, faults in judged for where in faults]
    assert np.mean(fallen) >= 0.97


def test_every_flag_has_a_reason_and_far_is_said_only_of_far_points(judged):
    for output, _ in judged:
        assert ((output.reason > 0) == output.flag).all()
    far = np.concatenate(
        [
            ((output.value > output.upper) | (output.value < output.lower))[
                (output.reason == REASON["unusual"]) & (output.score >= output.threshold)
            ]
            for output, _ in judged
        ]
    )
    assert far.mean() >= 0.99
