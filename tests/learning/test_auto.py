"""`method: auto` on generated series and generated labels."""

from dataclasses import replace

import numpy as np
import pytest

from sidecar._domain.settings import DAY, HOUR, Preference, Settings, TimeInterval
from sidecar._domain.track import Span, Track
from sidecar._engine.replay import replay
from sidecar._learning.auto.labelled import read_labels
from sidecar._learning.auto.replayed import replay_tracks
from sidecar._learning.locate import shortlist
from sidecar._learning.metrics import ANOMALY, NORMAL, UNKNOWN
from sidecar._learning.model import Model
from sidecar._learning.suggest import ask
from sidecar._learning.train import train
from sidecar._starter import load_starter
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


@pytest.mark.parametrize("seed", range(10))
def test_normal_marks_silence_nothing_that_is_clearly_larger_longer_or_on_the_other_side(seed):
    random = np.random.default_rng(seed)
    step, side = int(random.choice([60, 300])), random.choice([1, -1])
    size, length, count = random.uniform(10, 40), random.integers(1, 15), random.choice([1, 3, 6, 25])
    calm = (
        500
        + random.uniform(0, 60) * np.sin(np.arange(12_000) * step * 2 * np.pi / DAY)
        + random.normal(size=12_000)
    )
    marks = []
    for start in random.choice(np.arange(2500, 11_000, 100), count, replace=False).tolist():
        calm[start : start + length] += side * size * random.uniform(0.85, 1.15)
        marks.append(Span("normal", START + start * step, START + (start + length - 1) * step, id=str(start)))
    past = Track("a", START, step, calm[:11_200].astype(np.float32))
    learnt = train([past], marks, Settings(step), load_starter()).model.classifier_for("a", load_starter())

    for larger, longer in (random.uniform(2, 5), 1), (1, 3 * length + 8), (-1, 1):
        values, event = calm.astype(np.float32), slice(11_600, 11_600 + max(length, longer))
        values[event] += side * size * larger
        track = replace(past, values=values)
        before, after = (
            replay(track, Settings(step), each).flag[0, event] for each in (load_starter(), learnt)
        )
        assert after.any() or not before.any(), (larger, longer)


def test_the_first_verdict_counts_and_a_wrong_one_does_little_harm():
    def peak(model):
        track = BURSTS.track()
        scores = replay(track, Settings(), model.classifier_for(track.key, load_starter())).score[0]
        return scores[track.columns(*BURSTS.after_marks)].max()

    assert peak(learn(BURSTS, BURSTS.spans()[:1]).model) < peak(Model())
    verdicts = [replace(span, kind="anomaly") for span in BURSTS.spans()[:2]] + BURSTS.spans()[2:]
    assert flags_in(BURSTS, learn(BURSTS, verdicts).model, BURSTS.after_marks, BURSTS.outage) == [True, True]


def test_an_outage_that_is_marked_normal_once_among_bursts_still_flags():
    slip = Span("normal", *BURSTS.outage, id="slip")
    outcome = train([BURSTS.track()], [*BURSTS.spans(), slip], Settings(), load_starter())
    assert flags_in(BURSTS, outcome.model, BURSTS.after_marks, BURSTS.outage) == [False, True]
    assert "dips like those marked normal still flag" in outcome.effect


def test_it_says_what_the_marks_changed_and_what_removing_them_did(taught):
    assert taught.effect == (
        "bursts like those marked normal no longer flag; 2 of last week's 2 alerts would not have fired"
    )
    assert "now flag; 2 more alerts would have fired last week" in learn(SUBTLE).effect
    undone = learn(BURSTS, [], taught.model)
    assert undone.adopted and undone.model.default is None and "undone" in undone.effect


def test_anomaly_marks_teach_a_subtle_fault_and_nothing_else():
    model, quiet = learn(SUBTLE).model, (NOW, SUBTLE.after_marks[0] - STEP)
    assert flags_in(SUBTLE, Model(), SUBTLE.after_marks) == [False]
    assert flags_in(SUBTLE, model, SUBTLE.after_marks, SUBTLE.outage, quiet) == [True, True, False]


def test_marks_on_nothing_change_nothing():
    spans = [
        Span("anomaly", NOW - hours * HOUR, NOW - hours * HOUR + 900, id=str(hours)) for hours in (7, 77, 150)
    ]
    assert flags_in(SUBTLE, learn(SUBTLE, spans).model, (START + 3 * DAY, NOW), SUBTLE.outage) == [
        False,
        True,
    ]


def test_a_model_does_not_depend_on_the_one_before(taught):
    fresh, later = (learn(BURSTS, BURSTS.spans()[:1], before).model for before in (None, taught.model))
    np.testing.assert_equal(fresh.to_arrays(), later.to_arrays())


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
    if drop is not None:
        values[drop] -= 30
    return Track(key, START, STEP, values.astype(np.float32))


def at(column):
    return START + STEP * column


def read(tracks, *spans, **settings):
    return read_labels(replay_tracks(tracks, spans, Settings(**settings), load_starter()), spans)


@pytest.mark.parametrize(
    "ends", [(5990, 6020), (6004, 6004), (5992, 5992)], ids=["loose", "point", "early point"]
)
def test_a_mark_finds_its_incident_and_the_rest_stays_unknown(ends):
    [series] = read([noise("a", 0, drop=slice(6000, 6010))], Span("anomaly", *map(at, ends))).series
    found = np.flatnonzero(series.labels == ANOMALY)
    assert found[0] == 6000
    assert found[-1] >= 6009
    assert set(series.labels.tolist()) == {ANOMALY, UNKNOWN}


def test_a_mark_on_many_series_finds_those_affected():
    tracks = [
        noise(key, seed, drop=slice(6000, 6010) if key in "bd" else None) for seed, key in enumerate("abcde")
    ]
    span = Span("anomaly", at(5995), at(6015), id="x")
    assert read(tracks, span).affected == {"x": ["b", "d"]}
    assert set(shortlist(np.array([each.values for each in tracks]), START, STEP, span, 2)) == {1, 3}


def test_silence_on_series_that_nobody_watches_does_not_quieten_them():
    dips = (np.arange(2000, 16_400, 400) + np.random.default_rng(0).integers(250, size=36)).tolist()
    tracks, unmarked = [noise(str(seed), seed, days=12) for seed in range(50)], dips[6::12]
    for track in tracks:
        for column in dips if track.key == "0" else unmarked:
            track.values[column : column + 10] *= 0.7
    kinds = ["anomaly"] * 28 + ["normal"] * 8
    marks = [
        Span(kind, at(column), at(column + 9), frozenset({"0"}), id=str(column))
        for kind, column in zip(kinds, dips, strict=True)
    ]
    model = train(tracks, marks, Settings(), load_starter()).model
    flags = replay(tracks[1], Settings(), model.classifier_for("1", load_starter())).flag[0]
    assert all(flags[column : column + 10].any() for column in unmarked)


def test_where_two_series_draw_the_line_does_not_silence_the_others():
    """Their team ignores dips of a tenth. Nobody has said so of the other series."""
    tracks, spans = [noise(str(seed), seed, days=8) for seed in range(4)], []
    for track in tracks[:2]:
        spans.append(Span("reviewed", track.start, track.end, frozenset([track.key])))
        for number, column in enumerate(range(2000, 11_000, 310)):
            track.values[column : column + 10] *= 0.5 if number % 3 == 0 else 0.9
            if number % 3 == 0:
                spans.append(
                    Span("anomaly", at(column), at(column + 9), frozenset([track.key]), str(len(spans)))
                )
    model = train(tracks, spans, Settings(), load_starter()).model
    assert model.by_series["0"].correction.forests and not model.default.correction.forests
    tracks[3].values[11_000:11_010] *= 0.9
    assert replay(tracks[3], Settings(), model.default).flag[0, 11_000:11_010].any()


def test_every_second_long_incident_is_learnt_as_it_looked_before_it_had_a_label():
    track = noise("a", 0, drop=np.r_[4000:4300, 5440:5740])
    spans = [Span("anomaly", at(start), at(start + 299), id=str(start)) for start in (4000, 5440)]
    both, first, neither = (
        replay_tracks([track], each, Settings(), load_starter())[0] for each in (spans, spans[:1], [])
    )
    np.testing.assert_array_equal(both.margin, first.margin)
    assert (both.margin != neither.margin).any()


def test_reviewed_time_is_normal_but_maintenance_and_holidays_teach_nothing():
    track = noise("a", 0)
    for column in (3500, 4050, 5000, 7000):
        track.values[column : column + 5] += 30
    marks = Span("reviewed", at(3000), at(8000)), Span("maintenance", at(4000), at(4100))
    window = TimeInterval(times=((at(4990) % DAY, at(5020) % DAY),))
    [series] = read([track], *marks, holidays=((at(6900), at(7100)),), maintenance=(window,)).series
    flagged = series.replayed.excess[series.events.start] >= 0
    assert series.events.start[flagged].tolist() == [3500] and series.events.verdict[flagged] == [NORMAL]


@pytest.fixture(scope="module")
def bumps():
    """Of every size. The larger are the likelier to be marked."""
    random, track = np.random.default_rng(3), replace(noise("a", 3, days=20), step=900)
    spans = [Span("reviewed", track.start, track.end)]
    for column in range(1500, len(track.values) - 10, 330):
        size = random.uniform(4, 16)
        track.values[column] += size
        if size + random.normal(0, 2) > 10:
            spans.append(
                Span("anomaly", *[track.start + 900 * column + end for end in (0, 1)], id=str(column))
            )
    return track, spans


def test_the_preference_is_reached_where_a_threshold_reaches_it(bumps):
    careful, eager = (
        train([bumps[0]], bumps[1], Settings(preference=wanted), load_starter()).model.estimate
        for wanted in (Preference(0.95, 0.1), Preference(0.1, 0.97))
    )
    assert careful.precision >= 0.95 > eager.precision and eager.recall >= 0.97 > careful.recall
    assert careful.preference == eager.preference == "met"


def test_a_preference_that_no_threshold_meets_gets_the_higher_demand_and_says_what_can_be_had(bumps):
    outcome = train([bumps[0]], bumps[1], Settings(preference=Preference(0.95, 0.97)), load_starter())
    assert outcome.model.estimate.recall >= 0.97 and outcome.model.estimate.preference == "unmet"
    assert "no threshold gives precision 0.95 and recall 0.97: a recall of" in outcome.reason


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
    settings = Settings(step, preference=Preference(alerts_per_week=random.choice([None, 1])))
    outcome = train(tracks, spans, settings, load_starter())
    for question in ask(tracks, spans, settings, load_starter(), outcome.model, 5):
        assert START <= question.start <= question.end <= tracks[0].end
    scores = replay(tracks[0], Settings(step), outcome.model.classifier_for("a", load_starter())).score
    assert not ((scores < 0) | (scores > 1)).any()
    assert np.isfinite(scores[0, np.isfinite(tracks[0].values)][60:]).all()
