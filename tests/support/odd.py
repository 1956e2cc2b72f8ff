"""Series of awkward shapes, written apart from those that the starter model is trained on."""

from dataclasses import dataclass
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np

from sidecar._domain.settings import DAY, HOUR, Settings
from sidecar._domain.track import Track
from sidecar._engine.replay import replay
from sidecar._starter import load_starter

ZONE = "Europe/Berlin"
SPRING = int(datetime(2026, 3, 29, tzinfo=UTC).timestamp())  # the clocks go forward an hour later
AUTUMN = int(datetime(2026, 10, 25, tzinfo=UTC).timestamp())
SUMMER = int(datetime(2026, 7, 1, tzinfo=UTC).timestamp())
HISTORY, JUDGED = 14, 10  # days


@dataclass
class Clock:
    """A grid whose judged days start two days before `around`."""

    seed: int = 0
    step: int = 60
    around: int = SUMMER

    def __post_init__(self):
        self.start = self.around - (HISTORY + 2) * DAY
        self.times = np.arange(self.start, self.start + (HISTORY + JUDGED) * DAY, self.step)
        self.days = (self.times - self.start) / DAY
        hours = np.arange(self.start, self.times[-1] + 1, HOUR)
        offsets = [datetime.fromtimestamp(hour, ZoneInfo(ZONE)).utcoffset().seconds for hour in hours]
        local = self.times + np.array(offsets)[(self.times - self.start) // HOUR]
        self.hour, self.weekday = local % DAY / HOUR, (local // DAY + 3) % 7
        self.random = np.random.default_rng(self.seed)

    def noise(self, size):
        return self.random.normal(0, size, len(self.times))

    def during(self, day, hours):
        return (self.days >= day) & (self.days < day + hours / 24)

    def flags(self, values, starter=None):
        """Those of the judged days."""
        track = Track("{}", self.start, self.step, np.asarray(values, np.float32))
        flags = replay(track, Settings(timezone=ZONE), starter or load_starter()).flag[0]
        return flags & (self.days >= HISTORY)


def traffic(c):
    return 500 + 300 * np.sin((c.hour - 9) / 24 * 2 * np.pi) + c.noise(12)


def on_off(c):
    return np.where((c.hour >= 8) & (c.hour < 18), 200 + c.noise(4), 10 + c.noise(1))


def nightly_job(c):
    return 5 + c.noise(0.5) + np.where((c.hour >= 4) & (c.hour < 4.5), 90 + c.noise(3), 0)


def job_in_the_changing_hour(c):
    """As cron runs it: once, and straight after the change if its hour is skipped."""
    day = (c.times + 2 * HOUR) // DAY
    starts = [np.flatnonzero((day == each) & (c.hour >= 2) & (c.hour < 12))[:1] for each in np.unique(day)]
    values = 5 + c.noise(0.5)
    for start in np.concatenate(starts):
        values[start : start + 1200 // c.step] += 90
    return values


def quiet_weekends(c):
    busy = np.maximum(0, np.sin((c.hour - 6) / 15 * np.pi)) * (c.hour >= 6) * (c.hour < 21)
    return (40 + 400 * busy * np.where(c.weekday >= 5, 0.2, 1)) * (1 + c.noise(0.03))


def flat_weekends(c):
    return traffic(c) * np.where(c.weekday >= 5, 0.35, 1)


def sparse_errors(c):
    return c.random.poisson(0.03, len(c.times))


def very_sparse_errors(c):
    return c.random.poisson(3 * c.step / DAY, len(c.times))


def garbage_collection(c):
    lengths = c.random.integers(35, 55, len(c.times) // 35) * 60 // c.step
    return (
        300
        + np.concatenate([np.arange(n) / n for n in np.tile(lengths, 5)])[: len(c.times)] * 500
        + c.noise(4)
    )


def fixed_sawtooth(c):
    return 100 + c.times % (97 * 60) / 60 + c.noise(0.5)


def log_rotation(c):
    return 2e9 + (c.hour - 3) % 24 * 1e8 + c.noise(1e6)


def steady_growth(c):
    return 1000 + 40 * c.days + c.noise(3)


def growing_traffic(c):
    return traffic(c) * 1.02**c.days


def error_ratio(c):
    requests = c.random.poisson(np.where((c.hour >= 6) & (c.hour < 23), 800, 0))
    with np.errstate(invalid="ignore"):
        ratio = c.random.binomial(requests, 0.01) / requests
    ratio[c.during(16.5, 0.05) | c.during(19.4, 0.02)] = np.inf
    return ratio


QUIET = (
    *(traffic, on_off, nightly_job, quiet_weekends, flat_weekends, sparse_errors, very_sparse_errors),
    *(garbage_collection, fixed_sawtooth, log_rotation, steady_growth, growing_traffic, error_ratio),
)

# Each of these gives the values, and where the fault is.


def constant_departs(c):
    fault = c.during(17.3, 0.25)
    return 3.0 + fault, fault


def zero_departs(c):
    fault = c.during(17.3, 0.1)
    return 0.2 * fault, fault


def constant_slips(c):
    fault = c.during(17.3, 0.25)
    return 1 - 0.02 * fault, fault


def outage_repeats(c):
    fault = c.during(18.5, 0.5)
    return traffic(c) * np.where(fault | c.during(15.5, 0.5), 0.2, 1), fault


def outage_repeats_a_week_later(c):
    fault = c.during(19.5, 0.5)
    return traffic(c) * np.where(fault | c.during(12.5, 0.5) | c.during(16.3, 0.5), 0.2, 1), fault


def job_does_not_run(c):
    fault = c.during(18, 24) & (c.hour >= 4) & (c.hour < 4.5)
    return np.where(fault, 5 + c.noise(0.5), nightly_job(c)), fault


def six_hour_outage(c):
    fault = c.during(17.35, 6)
    return traffic(c) * np.where(fault, 0.05, 1), fault


def six_hours_at_half(c):
    fault = c.during(17.35, 6)
    return traffic(c) * np.where(fault, 0.5, 1), fault


def error_burst(c):
    fault = c.during(17.35, 0.25)
    return sparse_errors(c) + fault * c.random.poisson(12, len(fault)), fault


def slow_leak(c):
    """It takes an hour to gain one noise deviation."""
    return 400 + c.noise(2) + 48 * np.maximum(0, c.days - 17), c.during(17, 24)


def slower_leak(c):
    """A twentieth of its level a day."""
    return 400 + c.noise(2) + 20 * np.maximum(0, c.days - 17), c.during(17, 72)


def lasting_change(c):
    return traffic(c) + 250 * (c.days >= 15.4), c.during(15.4, 10)


SUDDEN = (
    *(constant_departs, zero_departs, constant_slips, outage_repeats, outage_repeats_a_week_later),
    *(job_does_not_run, six_hour_outage, six_hours_at_half, error_burst, lasting_change),
)
