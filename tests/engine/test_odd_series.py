"""What the starter model makes of awkward series, with no labels and two weeks of history."""

import numpy as np
import pytest

from tests.support import odd
from tests.support.odd import Clock


def by_name(function):
    return function.__name__


@pytest.mark.parametrize("step", [60, 300])
@pytest.mark.parametrize("shape", odd.QUIET, ids=by_name)
def test_a_harmless_shape_stays_quiet(shape, step):
    clock = Clock(step=step)
    assert not clock.flags(shape(clock)).any()


@pytest.mark.parametrize("change", [odd.SPRING, odd.AUTUMN])
@pytest.mark.parametrize("shape", [odd.on_off, odd.nightly_job, odd.job_in_the_changing_hour], ids=by_name)
def test_local_time_patterns_stay_quiet_across_a_clock_change(shape, change):
    clock = Clock(around=change)
    assert not clock.flags(shape(clock)).any()


@pytest.mark.parametrize("change", [odd.SPRING, odd.AUTUMN])
def test_an_outage_during_a_clock_change_flags(change):
    clock = Clock(around=change)
    fault = clock.during(16 + 0.9 / 24, 0.4)
    assert clock.flags(odd.traffic(clock) * np.where(fault, 0.1, 1))[fault].all()


@pytest.mark.parametrize("step", [60, 300])
@pytest.mark.parametrize("shape", odd.SUDDEN, ids=by_name)
def test_a_fault_flags_at_once_and_for_its_whole_length(shape, step):
    clock = Clock(step=step)
    values, fault = shape(clock)
    assert clock.flags(values)[fault][1:].all()


@pytest.mark.parametrize("shape", odd.SUDDEN, ids=by_name)
def test_a_fault_has_no_echo_a_day_or_a_week_later(shape):
    clock = Clock()
    values, fault = shape(clock)
    assert not clock.flags(values)[clock.days > clock.days[fault][-1] + 0.15].any()


def test_a_fault_that_comes_every_day_keeps_flagging():
    clock = Clock()
    starts = np.arange(0.4, 23, 0.9) + clock.random.uniform(0, 0.3, 26)
    faults = [clock.during(day, 0.05) for day in starts]
    flags = clock.flags(odd.traffic(clock) * np.where(np.any(faults, axis=0), 0, 1))
    assert all(flags[fault].any() for day, fault in zip(starts, faults, strict=True) if day > odd.HISTORY)


def test_the_same_hour_a_week_after_an_outage_stays_quiet():
    clock = Clock()
    values = odd.traffic(clock) * np.where(clock.during(9.4, 3) | clock.during(13.6, 3), 0.05, 1)
    assert not clock.flags(values).any()


@pytest.mark.parametrize("shape", [odd.slow_leak, odd.slower_leak], ids=by_name)
def test_a_leak_flags(shape):
    clock = Clock()
    values, fault = shape(clock)
    flags = clock.flags(values)
    assert flags[fault].any()
    assert not flags[clock.days < clock.days[fault][0]].any()


@pytest.mark.parametrize(("gain", "offset"), [(1e-9, 0), (1e12, 0), (-1, 0), (1, -2000)])
def test_a_fault_flags_at_any_scale_and_sign(gain, offset):
    clock = Clock()
    values, fault = odd.outage_repeats(clock)
    flags = clock.flags(gain * values + offset)
    assert flags[fault].all()
    assert not flags[clock.days > 18.6].any()


def test_a_series_with_a_tenth_of_its_points_still_flags():
    clock = Clock()
    values, fault = odd.six_hour_outage(clock)
    values[clock.random.random(len(values)) < 0.9] = np.nan
    flags = clock.flags(values)
    assert flags[fault & np.isfinite(values)][:2].any()
    assert not flags[clock.days > 17.7].any()
