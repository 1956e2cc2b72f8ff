"""One small series for each kind of hard case, with no labels. Its last days are judged."""

import numpy as np
import pytest

from sidecar._domain.detections import REASON
from sidecar._domain.runs import runs
from sidecar._domain.settings import DAY, HOUR, Settings, TimeInterval
from sidecar._domain.track import Span, Track
from sidecar._engine.replay import explain, replay
from sidecar._starter import load_starter

MONDAY, STEP = 1_790_553_600, 120
TIMES = np.arange(0, 24 * DAY, STEP)
DAYS = TIMES / DAY
CYCLE = (1 - np.cos(2 * np.pi * (DAYS - 4 / 24))) / 2  # 0 at four in the morning


@pytest.fixture
def random():
    return np.random.default_rng(7)


def during(day, hour, minutes):
    start = day * DAY + hour * HOUR
    return (start <= TIMES) & (start + 60 * minutes > TIMES)


def noisy(random, level, share=0.03):
    return level * (1 + random.normal(0, share, len(TIMES)))


def jobs(random, starts, minutes=14, size=90):
    return noisy(random, 20) + sum(size * random.uniform(0.9, 1.1) * during(0, t, minutes) for t in starts)


class Judged:
    def __init__(self, values, spans=(), **settings):
        self.track = Track("{}", MONDAY, STEP, np.asarray(values, np.float32))
        self.settings = Settings(step=STEP, **settings)
        self.verdicts = replay(self.track, self.settings, load_starter(), spans)
        self.flag = self.verdicts.flag[0] & (DAYS >= 17)

    def catches(self, fault, within_minutes, reason=None, words=""):
        """And flags nothing else, and shows a band that agrees."""
        first, verdicts = np.flatnonzero(self.flag)[0], self.verdicts
        assert 0 <= TIMES[first] - TIMES[fault][0] <= 60 * within_minutes
        assert not self.flag[TIMES[fault][-1] + HOUR < TIMES].any()
        assert not verdicts.lower[0, first] <= verdicts.value[0, first] <= verdicts.upper[0, first]
        assert reason is None or verdicts.reason[0, first] == REASON[reason]
        assert words in explain(self.track, self.settings, load_starter(), MONDAY + TIMES[first])[0].text


def test_an_error_ratio_at_peak_is_not_measured_by_the_nights_few_requests(random):
    requests, fault = 1 + random.poisson(5 + 4000 * CYCLE**4), during(21, 16, 30)
    ratio = random.binomial(requests, np.where(fault, 0.07, 0.006)) / requests
    Judged(ratio).catches(fault, 4, "for_hour", "at this time of day")


def test_most_of_the_nights_traffic_is_lost(random):
    fault = during(21, 4, 30)
    Judged(random.poisson(noisy(random, 200 + 9000 * CYCLE**2) * np.where(fault, 0.3, 1))).catches(fault, 4)


@pytest.mark.parametrize("every", [5.3, 24.6, 71])
@pytest.mark.parametrize(
    ("size", "minutes", "within"), [(250, 14, 2), (90, 90, 40)], ids=["larger", "longer"]
)
def test_a_job_that_keeps_no_time_is_news_only_if_it_is_worse(random, every, size, minutes, within):
    starts = np.arange(3, 24 * 24, every)
    fault = during(0, starts[starts > 19 * 24][0] + 2, minutes)
    Judged(jobs(random, starts) + size * fault, role="resource").catches(
        fault, within, "worse", "in recent history"
    )


def test_a_minutes_outage_flags_each_time_through_a_five_minute_rate(random):
    starts = np.arange(2, 12) * 1440 + random.integers(480, 1200, 10)
    values = 1000 * (1 + random.normal(0, 0.03, 12 * 1440))
    values[starts] = 0
    rate = np.convolve(values, np.ones(5) / 5, "valid").astype(np.float32)
    flag = replay(Track("{}", MONDAY, 60, rate), Settings(), load_starter()).flag[0]
    assert all(flag[start - 4 : start].any() for start in starts) and len(runs(flag)[0]) == len(starts)


def test_a_regular_job_stops(random):
    starts = np.arange(1, 21 * 24, 1.7)
    Judged(jobs(random, starts)).catches(during(0, starts[-1] + 1.7, 14 * 60), 80, "overdue", "has not run")


def test_a_job_that_rests_at_weekends_is_not_overdue(random):
    starts = np.arange(1, 24 * 24, 1.7)
    assert not Judged(jobs(random, starts[starts // 24 % 7 < 5]), role="resource").flag.any()


@pytest.mark.parametrize("rate", [1.09, 0.9])
def test_a_slow_change_flags(random, rate):
    values = noisy(random, (30 + 12 * CYCLE) * rate ** np.maximum(0, DAYS - 18), 0.05)
    judged = Judged(values)
    judged.catches(DAYS >= 18, 4 * 24 * 60)
    assert REASON["drift"] in judged.verdicts.reason


def test_a_noisy_value_stands_still(random):
    values, fault = noisy(random, 70 + 5 * CYCLE), during(20, 9, 150)
    values[fault] = values[fault][0]
    Judged(values).catches(fault, 20, "frozen", "has not changed for 16 minutes")


def test_a_value_that_seldom_changes_is_not_frozen(random):
    assert not Judged(np.repeat(random.integers(7, 10, len(TIMES) // 90), 90)).flag.any()


def test_coming_back_is_no_fault_but_leaving_again_is(random):
    fault = during(22, 13, 60)
    values = noisy(random, 50 + 200 * CYCLE) * np.where((DAYS >= 11) & (DAYS < 19) | fault, 0.4, 1)
    Judged(values).catches(fault, 2)


def test_an_outage_soon_after_a_long_one_flags_for_as_long_as_it_lasts(random):
    fault = during(18, 12, 30)
    factor = np.select([during(17, 10, 20 * 60), fault], [0.2, 0.3], 1)
    judged = Judged(noisy(random, 100 + 400 * CYCLE) * factor)
    assert judged.flag[fault][1:].all() and (judged.verdicts.expected[0, fault] > 300).all()


@pytest.mark.parametrize("weekend", [0, 0.5, 1])
def test_a_morning_that_never_comes_flags_whatever_the_weekends_are_like(random, weekend):
    fault, hours = during(17, 8, 240), TIMES % DAY / HOUR
    at_work = np.clip(np.minimum(hours - 8, 19 - hours), 0, 1) * np.where(DAYS % 7 >= 5, weekend, 1)
    Judged(noisy(random, 5 + 200 * at_work * ~fault, 0.06)).catches(fault, 45)


def test_a_drop_shows_in_one_point_in_eight(random):
    fault = during(20, 15, 180)
    values = noisy(random, 80 + 90 * CYCLE) * np.where(fault, 0.5, 1)
    Judged(np.where(random.random(len(TIMES)) < 1 / 8, values, np.nan)).catches(fault, 60)


def test_a_burst_on_a_count_that_is_nearly_always_zero(random):
    fault = during(20, 15, 20)
    Judged(random.poisson(np.where(fault, 5, 0.0015))).catches(fault, 6)


def test_a_labelled_incident_never_becomes_ordinary(random):
    starts = np.arange(30, 24 * 24, 17.0)
    values, label = (
        jobs(random, starts),
        Span("anomaly", MONDAY + 30 * HOUR, MONDAY + 31 * HOUR, frozenset(["{}"])),
    )
    assert not Judged(values, role="resource").flag.any()
    assert len(runs(Judged(values, [label], role="resource").flag)[0]) == np.count_nonzero(starts >= 17 * 24)


def test_a_long_label_does_not_shrink_the_scales(random):
    label = Span("anomaly", MONDAY + 5 * DAY, MONDAY + 16 * DAY, frozenset(["{}"]))
    assert not Judged(noisy(random, 100), [label]).flag.any()


HOLIDAY = {"holidays": ((MONDAY + 16 * DAY, MONDAY + 18 * DAY - 1),)}


@pytest.mark.parametrize(("weekend", "holiday"), [(0.4, 0.4), (0.4, 1), (0.4, 0.7), (1, 0.5)])
def test_a_holiday_may_be_quiet_or_ordinary_and_an_outage_in_it_flags(random, weekend, holiday):
    fault = during(17, 14, 40)
    factor = np.select([fault, during(16, 0, 48 * 60), DAYS % 7 >= 5], [0.03, holiday, weekend], 1)
    Judged(noisy(random, 60 + 200 * CYCLE) * factor, **HOLIDAY).catches(fault, 2)


def test_what_is_still_wrong_after_maintenance_flags_and_the_rest_of_its_hour_is_expected(random):
    window, fault = TimeInterval(times=((15 * HOUR, 15 * HOUR + 4799),)), during(20, 16 + 1 / 3, 60)
    down = (TIMES % DAY >= 15 * HOUR) & (TIMES % DAY < 15 * HOUR + 4800) | fault
    Judged(noisy(random, 60 + 200 * CYCLE) * np.where(down, 0.3, 1), maintenance=(window,)).catches(fault, 2)


def test_a_fault_like_those_of_most_days_is_not_excused_by_maintenance_just_before_it(random):
    fault, window = (
        during(20, 16.5, 6),
        Span("maintenance", MONDAY + 20 * DAY + 15 * HOUR, MONDAY + 20 * DAY + 16 * HOUR),
    )
    others = sum(during(day, random.uniform(10, 20), 4) for day in range(20)) > 0
    values = noisy(random, 200 + 60 * CYCLE) * np.select([fault, others], [0.1, 0.02], 1)
    assert Judged(values, [window]).flag[fault].any()


@pytest.mark.parametrize("before", [0, 0.1])
def test_a_launch_is_one_alert_though_its_noise_is_new_and_an_outage_days_later_flags(random, before):
    launched, fault = DAYS >= 18.3, during(22, 15, 30)
    values = noisy(random, 300 + 700 * CYCLE) * np.where(launched, 1, before) * np.where(fault, 0.3, 1)
    flag = Judged(values).flag
    assert flag[launched][:3].all() and flag[fault][:3].any()
    assert not flag[(DAYS > 18.9) & (DAYS < 22.6)].any()


def test_a_new_daily_shape_or_a_shutdown_pages_on_its_first_day_alone(random):
    changed, fault = DAYS >= 18.3, during(22, 15, 30)
    values = noisy(random, 600 + (CYCLE - 0.5) * np.where(changed, 900, 200)) * np.where(fault, 0.2, 1)
    flag = Judged(values).flag
    assert flag[DAYS < 19].any() and flag[fault][:3].any()
    assert not flag[(DAYS > 19.8) & (DAYS < 22.6)].any()
    assert len(runs(Judged(noisy(random, 300 + 700 * CYCLE) * ~changed).flag)[0]) == 1


def test_a_noisy_day_that_has_ended_hides_nothing_afterwards(random):
    fault = during(21, 12, 20)
    values = noisy(random, 100, np.where(during(18, 2, 20 * 60), 0.3, 0.03)) + 40 * fault
    assert Judged(values).flag[fault][:3].any()
