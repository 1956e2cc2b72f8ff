"""The questions, on generated series whose verdicts are generated too."""

from dataclasses import replace

import numpy as np
import pytest

from sidecar._domain.settings import DAY, Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.replay import replay
from sidecar._learning import metrics
from sidecar._learning.model import Model
from sidecar._learning.suggest import ask, eventful_day
from sidecar._learning.train import train
from sidecar._starter import load_starter

STEP, PAST = 300, 12_000
SETTINGS = Settings(STEP)


def with_spikes(seed=0, key="a"):
    """Single points of every size, about one a day, and each point's size."""
    random, sizes = np.random.default_rng(seed), np.zeros(2 * PAST)
    at = np.arange(1500, len(sizes) - 200, 450) + random.integers(150, size=50)
    sizes[at] = 4 * 6 ** random.random(len(at))
    return Track(key, 0, STEP, (100 + random.normal(size=len(sizes)) + sizes).astype(np.float32)), sizes


def past(track):
    return track.between(0, (PAST - 1) * STEP)


def questions(tracks, spans=(), model=None, limit=10, **settings):
    return ask(
        list(map(past, tracks)), spans, replace(SETTINGS, **settings), load_starter(), model or Model(), limit
    )


def before_and_after_ten_answers(seed, line):
    def f1(model, labels=()):  # as in the service, labels also shape the baselines
        flags = replay(track, SETTINGS, model.classifier_for("a", load_starter()), labels).flag[0]
        return metrics.count((sizes > line).astype(np.int8)[PAST:], flags[PAST:]).f1()

    (track, sizes), model, spans, reasons = with_spikes(seed), Model(), [], []
    for _ in range(2):
        for each in questions([track], spans, model, 5):
            assert all(each.end < span.start or span.end < each.start for span in spans)
            kind = "anomaly" if sizes[track.columns(each.start, each.end)].max() > line else "normal"
            spans.append(Span(kind, each.start, each.end, frozenset("a"), str(each.start)))
            reasons.append(each.reason)
        model = train([past(track)], spans, SETTINGS, load_starter()).model
    assert len(spans) == 10 and any("missed" in reason for reason in reasons)
    return f1(Model()), f1(model, spans)


def test_ten_answers_teach_where_a_team_draws_the_line_near_misses_included():
    """One series has only about ten such faults, so its F1 is too noisy to judge by."""
    before, after = np.mean([before_and_after_ten_answers(seed, line=10) for seed in range(8)], axis=0)
    assert after > max(0.85, before + 0.1)


def test_a_question_is_short_and_a_long_event_is_asked_once():
    track, _ = with_spikes()
    track.values[6000:6130] += np.linspace(8, 60, 130)
    [long] = [
        each for each in questions([track], limit=100) if each.start < 6130 * STEP and each.end >= 6000 * STEP
    ]
    assert long.end - long.start < 60 * STEP
    again = questions([track], [Span("anomaly", long.start, long.end)], limit=100)
    assert not [each for each in again if each.start < 6130 * STEP and each.end >= 6000 * STEP]


def test_one_moment_is_asked_once_however_many_series_moved():
    track, _ = with_spikes()
    found = questions([track, replace(track, key="b")])
    assert len({each.start for each in found}) == 10 and {each.key for each in found} == {"a", "b"}


@pytest.mark.parametrize("settings", [{"min_deviation": 50}, {"holidays": ((0, PAST * STEP),)}], ids=str)
def test_nothing_is_asked_that_could_not_flag_or_teach(settings):
    assert questions([with_spikes()[0]], **settings) == []


def test_the_day_to_review_is_the_most_eventful_that_has_no_label():
    scores = Track("a", 0, 60, np.full(3 * 1440, 0.01, np.float32))
    scores.values[[100, 3000]] = 0.99, 0.9
    start, end = eventful_day(scores, [Span("normal", 5900, 6100)])
    assert start <= 3000 * 60 <= end < start + DAY
    assert eventful_day(scores, [Span("reviewed", 0, scores.end)]) is None


def test_a_habit_does_not_flag_but_is_asked_about_and_one_verdict_makes_it_an_incident():
    values, starts = 20 + np.random.default_rng(0).normal(size=2 * PAST), np.arange(300, 2 * PAST - 9, 410)
    values[starts[:, None] + np.arange(3)] += 80
    track = Track("a", 0, STEP, values.astype(np.float32))
    settings = replace(SETTINGS, role="resource")
    assert not replay(track, settings, load_starter()).flag[0, 2000:].any()
    asked = next(each for each in questions([track], role="resource") if each.start // STEP in starts[5:])
    spans = [Span("anomaly", asked.start, asked.end, frozenset("a"))]
    model = train([past(track)], spans, settings, load_starter()).model
    assert (
        replay(track, settings, model.classifier_for("a", load_starter()), spans).flag[0, starts[-9:]].all()
    )


def test_labels_that_are_too_old_to_be_studied_are_still_not_asked_about():
    track = past(with_spikes()[0])
    first = ask([track], [], SETTINGS, load_starter(), Model(), 6)
    spans = [Span("normal", each.start, each.end, id=str(each.start)) for each in first]
    later = ask([track], spans, SETTINGS, load_starter(), Model(), 6, most_labels=1)
    assert later and all(each.end < span.start or span.end < each.start for each in later for span in spans)
