"""`alerts_per_week`, on generated series that burst now and then."""

from dataclasses import replace

import numpy as np
import pytest

from sidecar._domain.settings import DAY, WEEK, Preference, Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.replay import replay
from sidecar._learning import metrics
from sidecar._learning.auto.budget import Recent, alert_rates
from sidecar._learning.model import Model
from sidecar._learning.train import train
from sidecar._starter import load_starter

STEP = 900
PAST, STEPS = 4 * WEEK // STEP, 7 * WEEK // STEP


def bursty(seed):
    random = np.random.default_rng(seed)
    values = 100 + random.normal(size=STEPS)
    for start in random.integers(STEPS, size=14):
        values[start : start + random.integers(1, 8)] += random.choice([1, -1]) * random.uniform(6, 18)
    return Track(str(seed), 0, STEP, values.astype(np.float32))


TRACKS = [bursty(seed) for seed in range(16)]
HISTORY = [track.between(0, (PAST - 1) * STEP) for track in TRACKS]


def learn(budget, spans=(), tracks=HISTORY, **more):
    return train(
        tracks, spans, Settings(STEP, preference=Preference(alerts_per_week=budget)), load_starter(), **more
    )


def flags(model, track):
    return replay(track, Settings(STEP), model.classifier_for(track.key, load_starter())).flag[0]


def test_a_budget_sets_the_rate_of_later_weeks_and_only_takes_alerts_away():
    outcome = learn(6)
    model = Model.from_arrays(outcome.model.to_arrays())
    before, after = (np.array([flags(each, track)[PAST:] for track in TRACKS]) for each in (Model(), model))
    unbudgeted, rate = (sum(len(metrics.alerts(row)[0]) for row in each) / 3 for each in (before, after))
    # Both the fit and the count rest on about twenty alerts, so chance moves the rate by a third.
    assert 3 <= rate <= 12 and unbudgeted > 24 and not (after & ~before).any()
    assert model.rates == outcome.model.rates and model.rates.per_week == pytest.approx(6, abs=1)
    assert "the budget of 6 takes it from" in outcome.reason

    options = alert_rates(Recent(HISTORY, 16), [], Settings(STEP), Model(), load_starter()).options
    assert options == tuple(each for each in model.rates.options if each.budget != 6)
    assert options[0].threshold > options[-1].threshold == pytest.approx(load_starter().threshold)


@pytest.mark.parametrize("days", [1, 3, 4.5, 6, 7, 8, 10, 13, 14, 15, 20, 27, 35])
def test_at_any_length_of_history_the_rate_is_the_one_that_fired_and_the_budget_is_kept(days):
    history = [track.between(0, days * DAY) for track in TRACKS[:10]]
    model = learn(4, tracks=history).model
    if days < 4:
        assert model.rates is None
        return
    fired, kept = (
        sum(len(metrics.alerts(flags(each, track))[0]) for track in history) * 7 / days
        for each in (Model(), model)
    )
    assert fired > 8 and fired / 1.5 < model.rates.unbudgeted < fired * 1.5
    assert kept < 2 * 4


def test_a_generous_budget_changes_nothing_and_a_young_kpi_waits():
    generous, young = learn(1000, tracks=HISTORY[:2]), learn(1, tracks=[TRACKS[0].between(0, 2 * DAY)])
    assert generous.model.default is None and "within the budget" in generous.reason
    assert young.model.default is None and "waits for 4 days" in young.reason


def test_a_gross_departure_and_the_like_of_an_incident_flag_under_any_budget():
    tracks = [replace(track, values=track.values.copy()) for track in TRACKS[:4]]
    marked, like, gross = (slice(start, start + 4) for start in (PAST - 300, PAST + 300, PAST + 900))
    tracks[0].values[marked] = tracks[0].values[like] = 112
    tracks[1].values[gross] = 5 * tracks[1].values.max()
    history = [track.between(0, (PAST - 1) * STEP) for track in tracks]
    mark = Span("anomaly", marked.start * STEP, (marked.stop - 1) * STEP, frozenset("0"))
    unmarked, model = (learn(0.01, spans, history).model for spans in ([], [mark]))
    assert flags(unmarked, tracks[1])[gross].any() and not flags(unmarked, tracks[0])[like].any()
    assert flags(model, tracks[0])[like].any()


def test_a_sample_stands_for_a_wide_kpi_and_without_one_the_threshold_stays():
    whole, sampled = learn(3, tracks=HISTORY[:8]), learn(30, tracks=[], recent=Recent(HISTORY[:8], 80))
    hurried = learn(30, tracks=[], incumbent=sampled.model, recent=Recent([], 80))
    assert len({each.model.default.threshold for each in (whole, sampled, hurried)}) == 1
