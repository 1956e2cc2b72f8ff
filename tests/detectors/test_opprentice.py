"""`method: opprentice`, from spans to flags."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from sidecar._domain.settings import DAY, WEEK, Preference, Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.replay import replay
from sidecar._learning import metrics
from sidecar._learning.metrics import Counts
from sidecar._learning.model import Estimate, Model
from sidecar._learning.papers import severities
from sidecar._learning.papers.opprentice import best_threshold, train_opprentice
from sidecar._learning.papers.severities import THRESHOLDS, Examples
from sidecar._learning.truth import point_labels
from tests.support.blocks import START, seasonal

STEP = 1800
SETTINGS = Settings(step=STEP, method="opprentice")
DROPS = np.arange(100, 1300, 53)  # each lasts two points


def story(key="a", unit=1.0):
    values = seasonal(28, STEP)
    values[np.r_[DROPS, DROPS + 1]] -= 40
    return Track(key, START, STEP, values * np.float32(unit))


def marks(days, key="a", drops=DROPS):
    keys, end = frozenset([key]), START + days * DAY - 1
    times = [int(time) for time in START + drops * STEP if time < end]
    return [
        Span("reviewed", START, end, keys, "r"),
        *(Span("anomaly", t, t + STEP, keys, str(t)) for t in times),
    ]


def until(days, track):
    return track.between(START, START + days * DAY - 1)


@cache
def first_training(unit=1.0):
    return train_opprentice([until(14, story(unit=unit))], marks(14), SETTINGS)


def never(function, jobs):
    assert not jobs
    return []


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_it_finds_later_incidents_like_the_marked_ones(unit):
    outcome, track = first_training(unit), story(unit=unit)
    model = Model.from_arrays(outcome.model.to_arrays())
    flags = replay(track, SETTINGS, model.by_series["a"]).flag[0]
    counts = metrics.count(point_labels(track, marks(28))[672:], flags[672:])
    assert (counts.caught, counts.false_alerts) == (counts.incidents, 0)
    assert len(model.by_series["a"].forests[0].names) == 133
    assert outcome.adopted and not outcome.unused
    assert model.estimate.preference == "met"


def test_labels_that_nothing_predicts_are_estimated_as_unmet():
    track = Track("a", START, STEP, seasonal(14, STEP))
    estimate = train_opprentice([track], marks(14), SETTINGS).model.estimate
    assert estimate.preference == "unmet"


def test_the_estimate_is_measured_after_the_duration_filter():
    settings = replace(SETTINGS, min_duration=6 * STEP)
    estimate = train_opprentice([until(14, story())], marks(14), settings).model.estimate
    assert estimate.recall < 0.3 < 0.9 < first_training().model.estimate.recall


def test_unmarked_time_is_not_taken_for_normal():
    anomalies = marks(14)[1:]
    outcome = train_opprentice([until(14, story())], anomalies, SETTINGS, None, never)
    assert not outcome.adopted and not outcome.model.by_series
    assert outcome.unused.keys() == {span.id for span in anomalies}
    assert "`reviewed`" in outcome.reason


def test_deleting_the_marks_returns_to_the_starter_model():
    outcome = train_opprentice([], [], SETTINGS, first_training().model)
    assert outcome.adopted
    assert (outcome.model.by_series, outcome.model.estimate, outcome.model.memory) == ({}, Estimate(), {})


def test_a_series_whose_labels_are_unchanged_keeps_its_forest():
    before = Model.from_arrays(first_training().model.to_arrays())
    outcome = train_opprentice([until(15, story()), story("b")], marks(14), SETTINGS, before, never)
    assert not outcome.adopted
    assert (outcome.model.by_series, outcome.model.estimate) == (before.by_series, before.estimate)


def test_an_anomaly_on_several_series_is_not_taken_to_mean_all():
    spans = [replace(span, keys=None) for span in marks(14)]
    outcome = train_opprentice([story("a"), story("b")], spans, SETTINGS, None, never)
    assert all("LABEL=VALUE" in outcome.unused[span.id] for span in spans[1:])


def test_each_week_moves_the_threshold_four_fifths_of_the_way_to_that_weeks_best():
    track = until(21, story())
    faint = DROPS[DROPS >= 672][:5] + 20
    track.values[np.r_[faint, faint + 1]] -= 14
    spans = marks(21, drops=np.r_[DROPS, faint])
    first = first_training().model
    second = train_opprentice([track], spans, SETTINGS, first).model

    examples = Examples([track], [point_labels(track, spans)], spans, SETTINGS)
    week = examples.between(START + 2 * WEEK, START + 3 * WEEK)
    (curve,) = examples.curves([(week, first.by_series["a"].forests[0])])
    best, predicted = best_threshold(curve, SETTINGS.preference), first.by_series["a"].threshold
    assert best < predicted - 0.1
    assert second.by_series["a"].threshold == pytest.approx(0.8 * best + 0.2 * predicted)


@pytest.mark.parametrize(
    ("preference", "low", "high"),
    [
        (Preference(0.9, 0.05), 0.8, 1),
        (Preference(0.1, 0.9), 0, 0.11),
        (Preference(0.05, 0.9, "point"), 0.9, 1),
    ],
)
def test_the_preference_steers_the_threshold(preference, low, high):
    def counts(level):
        true, false = round(100 * (1 - level)), round(150 * (1 - level) ** 2.5)
        points = round(100 * level)  # runs the other way, so that the two measures cannot be confused
        return Counts(true, false, 0, 100, true, true_points=points, false_points=5, anomalous_points=100)

    assert low < best_threshold([counts(level) for level in THRESHOLDS], preference) < high


def test_a_thinned_sample_keeps_the_rare_harmless_spikes(monkeypatch):
    monkeypatch.setitem(severities._MOST, metrics.NORMAL, 150)
    track, spans = story(), marks(28)
    harmless = DROPS[::6] + 25
    track.values[harmless] += 60
    examples = Examples([track], [point_labels(track, spans)], spans, SETTINGS)
    forest = examples.fit(examples.times >= START)
    classifier = replace(first_training().model.by_series["a"], forests=(forest,))
    scores = replay(track, SETTINGS, classifier, spans).score[0]
    assert scores[harmless].max() < 0.5 < scores[DROPS].min()


def test_stretches_of_one_series_at_different_steps_are_learnt_together():
    old = Track("a", START - 5 * WEEK, 3600, seasonal(3, 3600))
    spans = [*marks(7), Span("normal", old.start, old.end, None, "n")]
    outcome = train_opprentice([until(7, story()), old], spans, SETTINGS)
    assert outcome.model.estimate.recall > 0.6
    assert not outcome.unused
