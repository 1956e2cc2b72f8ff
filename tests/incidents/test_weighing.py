"""A group's evidence, on departures that are given: no model takes part."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecar._domain.detections import REASON
from sidecar._domain.settings import DAY, Settings
from sidecar._domain.track import Span, Track
from sidecar._incidents.evidence import Departure, Point
from sidecar._incidents.level import learn_level
from sidecar._incidents.replay import replay_group
from tests.support.running import NOW, noise

TIMES = NOW - 8 * DAY + 60 * np.arange(9 * 1440)


def departing(name, weight, minutes, flagged=False, value=200.0, reason="none", **timing):
    points = (Point(NOW + 60 * minute, value, 100.0, REASON[reason]) for minute in minutes)
    return [Departure(("k", name), Settings(**timing), point, weight, flagged) for point in points]


def several(count, *arguments, **options):
    return [each for number in range(count) for each in departing(str(number), *arguments, **options)]


def weigh(departures, size=20, seed=lambda key: key, level=1.0):
    """Series with one seed have moved together. All share a daily wave."""

    def tracks(series):
        values = 100 + 60 * np.sin(2 * np.pi * TIMES / DAY) + noise(TIMES, seed(series[1]))
        return [Track(series[1], int(TIMES[0]), 60, values.astype(np.float32))]

    return replay_group(departures, size, tracks, level)


def firing(*arguments, **options):
    """The minutes at which the group's flag is up."""
    return np.flatnonzero(weigh(*arguments, **options).evidence_at(NOW + 60 * np.arange(120)) >= 1).tolist()


def test_several_weak_departures_are_an_incident_and_one_or_two_are_not():
    assert firing(several(6, 0.5, range(10)))[0] == 0
    assert not firing(several(2, 0.5, range(60)))


@pytest.mark.parametrize("size", [5, 40, 5000])
def test_one_strong_departure_is_an_incident_in_a_group_of_any_size(size):
    assert firing(departing("a", 2.6, range(5), flagged=True), size) == list(range(7))


def test_a_slight_flag_needs_company_or_time_unless_it_breaks_a_bound():
    assert not firing(departing("a", 0.8, range(10), flagged=True))
    assert firing(departing("a", 0.8, range(40), flagged=True)) == list(range(30, 42))
    assert firing(departing("a", 0.0, range(2), flagged=True, reason="bound")) == [0, 1]


def test_a_gross_departure_to_a_common_value_waits_three_minutes():
    assert firing(departing("a", 2.4, range(10), flagged=True, value=120.0))[0] == 3


def test_series_that_move_together_count_once():
    assert not firing(several(12, 0.5, range(10)), seed=lambda _: "one")
    assert firing(several(12, 0.5, range(10), flagged=True), size=12, seed=lambda _: "one") == list(range(10))


def test_values_that_the_week_has_often_seen_count_less():
    assert not firing(several(6, 0.5, range(10), value=120.0))


def test_the_chance_departures_of_a_large_group_do_not_add_up():
    assert not firing(several(40, 0.4, range(10)), size=2000)


def test_weak_evidence_waits_for_the_min_duration():
    assert firing(several(6, 0.5, range(10), min_duration=300))[0] == 5


def test_it_stays_up_while_any_series_is_flagged_and_keeps_the_points_that_raised_them():
    first = departing("b", 2.6, [0], flagged=True) + departing(
        "b", 2.6, range(1, 5), flagged=True, value=900.0
    )
    later = departing("a", 0.3, range(3, 20), flagged=True)
    assert firing(first + later) == list(range(22))
    (incident,) = weigh(first + later).incidents
    assert [(each.key, each.start - NOW, each.value) for each in incident.members] == [
        ("b", 0, 200),
        ("a", 180, 200),
    ]


_POINTS = st.lists(st.tuples(st.floats(0.2, 2.7), st.booleans()) | st.none(), max_size=40)


def from_points(name, points):
    return [
        each
        for minute, point in enumerate(points)
        if point
        for each in departing(name, point[0], [minute], point[1])
    ]


@settings(max_examples=40)
@given(_POINTS)
def test_a_group_of_one_flags_as_its_series_does(points):
    assert firing(from_points("a", points), size=1) == [
        minute for minute, each in enumerate(points) if each and each[1]
    ]


@settings(max_examples=25)
@given(st.lists(_POINTS, min_size=2, max_size=4), st.integers(0, 40))
def test_later_points_change_nothing_before_them(series, cut):
    whole = [each for name, points in enumerate(series) for each in from_points(str(name), points)]
    part = [each for each in whole if each.point.time < NOW + 60 * cut]
    times = NOW + 60 * np.arange(cut)
    assert weigh(whole).evidence_at(times).tolist() == weigh(part).evidence_at(times).tolist()


def test_a_verdict_moves_the_level_past_that_incident_and_no_further():
    blip, worse = several(5, 0.5, range(5)), several(5, 1.0, range(5))
    (incident,) = weigh(blip).incidents
    normal = Span("normal", NOW, NOW + 600)
    level = learn_level([incident], lambda _: [normal])
    assert not firing(blip, level=level) and firing(worse, level=level)
    assert learn_level([incident], lambda _: [replace(normal, kind="maintenance")]) == 1
    assert learn_level([incident], lambda _: [replace(normal, keys=frozenset("0"))]) == 1
    assert learn_level([incident], lambda _: [normal, replace(normal, kind="anomaly")]) <= 1
    assert learn_level(weigh(worse).incidents, lambda _: [normal]) == 1
