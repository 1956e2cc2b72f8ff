"""`method: auto` on generated series and generated labels."""

from dataclasses import replace

import numpy as np
import pytest

from sidecar._engine.replay import replay
from sidecar._learning.auto.labelled import read_marks
from sidecar._learning.auto.study import Request, study
from sidecar._learning.locate import shortlist
from sidecar._learning.metrics import ANOMALY, NORMAL, UNKNOWN
from sidecar._learning.model import Model
from sidecar._learning.train import train
from sidecar._settings import DAY, HOUR, Preference, Settings
from sidecar._starter import load_starter
from sidecar._track import Span, Track
from tests.support.stories import BURSTS, NOW, START, STEP, SUBTLE


def learn(story, spans=None, incumbent=None):
    spans = story.spans() if spans is None else spans
    return train([story.track(NOW)], spans, Settings(), load_starter(), incumbent)


def flags_in(story, model, *events):
    track = story.track()
    flags = replay(track, Settings(), model.classifier_for(track.key, load_starter())).flag[0]
    return [bool(flags[track.columns(*event)].any()) for event in events]


@pytest.fixture(scope="module")
def taught():
    return learn(BURSTS)


def test_normal_marks_quieten_a_burst_but_not_an_outage(taught):
    events = BURSTS.after_marks, BURSTS.after_deletion, BURSTS.outage
    assert flags_in(BURSTS, Model(), *events) == [True, True, True]
    assert flags_in(BURSTS, taught.model, *events) == [False, False, True]


@pytest.mark.parametrize(("minutes", "size"), [(6, 250), (6, -45), (90, 42)])
def test_normal_marks_do_not_excuse_what_is_larger_longer_or_on_the_other_side(taught, minutes, size):
    event = NOW + 40 * HOUR, NOW + 40 * HOUR + minutes * STEP
    values = BURSTS.values.copy()
    values[BURSTS.track().columns(*event)] += size
    assert flags_in(replace(BURSTS, values=values), taught.model, event) == [True]


def test_anomaly_marks_teach_a_subtle_fault_and_nothing_else():
    model, quiet = learn(SUBTLE).model, (NOW, SUBTLE.after_marks[0] - STEP)
    assert flags_in(SUBTLE, Model(), SUBTLE.after_marks) == [False]
    assert flags_in(SUBTLE, model, SUBTLE.after_marks, SUBTLE.outage, quiet) == [True, True, False]


def test_marks_on_nothing_change_nothing():
    spans = [
        Span("anomaly", NOW - hours * HOUR, NOW - hours * HOUR + 900, id=str(hours)) for hours in (7, 77, 150)
    ]
    outcome = learn(SUBTLE, spans)
    assert not outcome.adopted
    assert outcome.model.default is None


def test_one_mark_is_too_few_and_the_reason_says_so():
    outcome = learn(BURSTS, BURSTS.spans()[:1])
    assert not outcome.adopted
    assert "mark more" in outcome.reason


@pytest.mark.parametrize("left", [0, 1])
def test_deleting_the_marks_undoes_them(taught, left):
    outcome = learn(BURSTS, BURSTS.spans()[:left], taught.model)
    assert outcome.adopted
    assert outcome.model.default is None


def test_a_stored_model_scores_as_before(taught):
    restored = Model.from_arrays(taught.model.to_arrays())
    scores = [replay(BURSTS.track(), Settings(), each.default).score for each in (taught.model, restored)]
    np.testing.assert_array_equal(*scores)
    assert restored.estimate == taught.model.estimate


def test_a_mark_from_before_the_stored_points_is_reported():
    outcome = learn(BURSTS, [Span("anomaly", START - 9 * DAY, START - 8 * DAY, id="old")])
    assert "no points are stored" in outcome.unused["old"]


def noise(key, seed, days=6, drop=None):
    values = 100 + np.random.default_rng(seed).normal(size=days * 1440)
    if drop:
        values[drop] -= 30
    return Track(key, START, STEP, values.astype(np.float32))


def at(column):
    return START + STEP * column


def read(tracks, *spans):
    starter = load_starter()
    return read_marks(
        [study(Request(each, spans, Settings(), starter, 1000)) for each in tracks], spans, starter
    )


@pytest.mark.parametrize(
    "ends", [(5990, 6020), (6004, 6004), (5992, 5992)], ids=["loose", "point", "early point"]
)
def test_a_mark_finds_its_incident_and_the_rest_stays_unknown(ends):
    [lesson] = read([noise("a", 0, drop=slice(6000, 6010))], Span("anomaly", *map(at, ends))).lessons
    found = np.flatnonzero(lesson.labels == ANOMALY)
    assert found[0] == 6000
    assert found[-1] >= 6009
    assert set(lesson.labels.tolist()) == {ANOMALY, UNKNOWN}


def test_a_mark_on_many_series_finds_those_affected():
    tracks = [
        noise(key, seed, drop=slice(6000, 6010) if key in "bd" else None) for seed, key in enumerate("abcde")
    ]
    span = Span("anomaly", at(5995), at(6015), id="x")
    assert read(tracks, span).affected == {"x": ["b", "d"]}
    assert set(shortlist(np.array([each.values for each in tracks]), START, STEP, span, 2)) == {1, 3}


def test_a_long_outage_weighs_no_more_than_a_short_one():
    track = noise("a", 0, drop=slice(7000, 7400))
    track.values[5000:5008] -= 30
    [lesson] = read([track], Span("anomaly", at(5000), at(5007)), Span("anomaly", at(7000), at(7399))).lessons
    assert lesson.weight[7000:7400].sum() == pytest.approx(lesson.weight[5000:5008].sum())


def test_reviewed_time_is_normal_and_maintenance_teaches_nothing():
    marks = Span("reviewed", at(3000), at(5000)), Span("maintenance", at(4000), at(4100))
    [lesson] = read([noise("a", 0)], *marks).lessons
    assert (lesson.labels[3000:4000] == NORMAL).all()
    assert (lesson.labels[4000:4101] == UNKNOWN).all()
    assert not lesson.weight[4000:4101].any()


def test_the_preference_steers_the_threshold_and_is_reported():
    """Bumps of every size, of which the larger are the likelier to be marked."""
    random, track = np.random.default_rng(3), replace(noise("a", 3, days=36), step=900)
    spans = [Span("reviewed", track.start, track.end)]
    for column in range(1500, len(track.values) - 10, 330):
        size = random.uniform(4, 16)
        track.values[column] += size
        if size + random.normal(0, 2) > 10:
            spans.append(
                Span("anomaly", *[track.start + 900 * column + end for end in (0, 1)], id=str(column))
            )
    careful, eager = (
        train([track], spans, Settings(preference=wanted), load_starter()).model.estimate
        for wanted in (Preference(0.95, 0.3), Preference(0.3, 0.95))
    )
    assert careful.precision > eager.precision
    assert eager.recall > careful.recall
    assert {careful.preference, eager.preference} <= {"met", "unmet"}


def test_accuracy_is_unknown_until_something_is_judged():
    assert learn(SUBTLE, SUBTLE.spans()[:1]).model.estimate.preference == "unknown"


def test_a_useless_new_mark_leaves_what_was_learnt(taught):
    spans = [*BURSTS.spans(), Span("anomaly", NOW - 7 * HOUR, NOW - 6 * HOUR, id="nothing")]
    model = learn(BURSTS, spans, taught.model).model
    assert flags_in(BURSTS, model, BURSTS.after_marks, BURSTS.outage) == [False, True]


@pytest.mark.parametrize("seed", [*range(8), 52, 72, 73, 80])  # the last have long or nested marks
def test_any_marks_on_any_series_train_a_model_that_scores(seed):
    random = np.random.default_rng(seed)
    step, length = int(random.choice([5, 60, 3600])), int(random.choice([3, 80, 400, 1500]))
    values = random.choice([0, 1e-9, 1, 1e12]) * random.poisson(random.choice([0.01, 50]), (2, length))
    spikes = random.integers(length, size=random.integers(1, 7))
    values[:, spikes] += 5 * values.max() + 1
    values[random.random(values.shape) < random.choice([0, 0.1, 0.9])] = random.choice([np.nan, np.inf])
    tracks = [Track(key, START, step, row) for key, row in zip("ab", values.astype(np.float32), strict=True)]
    kinds = [random.choice(["anomaly", "normal"])] * len(spikes) + ["reviewed", "anomaly", "maintenance"]
    spans = []
    for kind, first in zip(kinds, [*spikes, *random.integers(-9, length, 3)], strict=True):
        ends = START + step * first, START + step * (first + random.choice([0, 2, 2, 40, length]))
        spans.append(Span(kind, *map(int, ends), random.choice([None, frozenset("a")]), str(len(spans))))
    spans = spans[: len(spikes) + random.integers(4)]
    outcome = train(tracks, spans, Settings(step), load_starter())
    scores = replay(tracks[0], Settings(step), outcome.model.classifier_for("a", load_starter())).score
    assert not ((scores < 0) | (scores > 1)).any()
    assert np.isfinite(scores[0, np.isfinite(tracks[0].values)][60:]).all()
