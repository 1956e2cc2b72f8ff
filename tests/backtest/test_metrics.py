"""The accuracy measures, on cases worked by hand and against scikit-learn."""

import numpy as np
import pytest
from sklearn.metrics import average_precision_score

from sidecar._domain.settings import WEEK, Preference
from sidecar._learning import metrics
from sidecar._learning.metrics import Counts


def labels_of(text):
    return np.array([{"A": 1, ".": 0, "?": -1}[each] for each in text], np.int8)


def flags_at(length, *points):
    return np.isin(np.arange(length), points)


@pytest.mark.parametrize(("second", "wanted"), [(10, [(0, 11)]), (11, [(0, 1), (11, 12)])])
def test_flags_at_most_ten_points_apart_are_one_alert(second, wanted):
    assert list(zip(*metrics.alerts(flags_at(12, 0, second)), strict=True)) == wanted


@pytest.mark.parametrize(("point", "caught"), [(1, 0), (2, 1), (9, 1), (10, 0)])
def test_an_incident_is_caught_within_its_first_eight_points(point, caught):
    counts = metrics.count(labels_of(".." + "A" * 12), flags_at(14, point))
    assert (counts.incidents, counts.caught, counts.caught_points) == (1, caught, 12 * caught)


def test_a_flag_just_after_a_short_incident_does_not_catch_it():
    assert metrics.count(labels_of(".AA.."), flags_at(5, 3)).caught == 0


@pytest.mark.parametrize(
    ("text", "wanted"),
    [("A" + "." * 9, (1, 0, 0)), ("A" + "." * 10, (0, 1, 0)), ("??.", (0, 1, 0)), ("???", (0, 0, 1))],
)
def test_an_alert_is_true_if_a_tenth_is_anomalous_and_false_only_on_known_time(text, wanted):
    counts = metrics.count(labels_of(text), np.ones(len(text)))
    assert (counts.true_alerts, counts.false_alerts, counts.unjudged_alerts) == wanted


def test_the_summary_of_a_case_worked_by_hand():
    labels = labels_of("AAAA" + "." * 26 + "AA" + "." * 18 + "?" * 20)
    counts = metrics.count(labels, flags_at(70, 1, 15, 16, 45, 65), WEEK / 4)
    found = metrics.summary(counts + counts)
    assert (found["alert_precision"], found["incident_recall"]) == (1 / 3, 1 / 2)
    assert (found["point_precision"], found["point_recall"]) == (1 / 4, 1 / 6)
    assert (found["alert_f1"], found["delay_f1"]) == pytest.approx((0.4, 8 / 13))
    assert found["false_alerts_per_series_week"] == 8


def test_nothing_measured_is_none_and_not_zero():
    counts = metrics.count(labels_of("????"), flags_at(4, 1))
    assert (counts.precision(), counts.recall(), counts.meets(Preference())) == (None, None, None)
    assert metrics.rank(labels_of("AA??"), np.ones(4)) is None


def test_a_preference_is_unmet_as_soon_as_either_half_is():
    assert Counts(true_alerts=1, false_alerts=9).meets(Preference()) is False
    assert Counts(true_alerts=9).meets(Preference()) is None
    assert Counts(true_alerts=2, false_alerts=1, incidents=3, caught=2).meets(Preference()) is True


def test_meeting_the_preference_outweighs_a_better_f_score():
    preference = Preference(precision=0.9, recall=0.3)
    assert metrics.pc_score(0.9, 0.3, preference) > metrics.pc_score(0.89, 1.0, preference)


@pytest.mark.parametrize("seed", range(5))
def test_the_area_is_scikit_learns_on_the_known_points_with_ties(seed):
    random = np.random.default_rng(seed)
    labels = random.choice(np.array([1, 0, -1], np.int8), 500, p=[0.1, 0.7, 0.2])
    scores = (random.random(500) + 0.3 * labels).round(1)
    wanted = average_precision_score(labels[labels >= 0], scores[labels >= 0])
    assert metrics.rank(labels, scores).aucpr == pytest.approx(wanted)


def test_point_adjustment_gives_each_incident_its_highest_score():
    labels, scores = labels_of("AA.AAA"), np.array([0.1, 0.9, 0.5, np.nan, 0.2, 0.6])
    assert metrics.adjusted(labels, scores).tolist() == [0.9, 0.9, 0.5, 0.6, 0.6, 0.6]
    assert metrics.rank(labels, scores).oracle_adjusted_f1 == 1
