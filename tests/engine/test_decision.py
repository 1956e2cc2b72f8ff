"""A KPI's own rules and its marks, on a wave near 100 with a week of history."""

import numpy as np
import pytest

from sidecar._domain.settings import DAY, HOUR, Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.engine import Engine
from sidecar._engine.replay import explain, replay
from sidecar._starter import load_starter

START, AT = 1_790_035_200, 8 * 1440  # where faults begin


def wave(length=AT + 3000, step=60):
    return (
        100
        + 10 * np.sin(2 * np.pi * np.arange(length) * step / DAY)
        + np.random.default_rng(1).normal(size=length)
    )


def faulty(length, size):
    values = wave()
    values[AT : AT + length] += size
    return values


def track(values, step=60):
    return Track("{}", START, step, values.astype(np.float32))


def flagged(values, spans=(), **settings):
    """The minutes from AT on."""
    verdicts = replay(track(values), Settings(**settings), load_starter(), spans)
    return np.flatnonzero(verdicts.flag[0, AT:]).tolist()


def span(kind, first, last):
    return Span(kind, START + 60 * (AT + first), START + 60 * (AT + last), frozenset(["{}"]))


def test_a_one_point_flag_stays_up_for_a_scrape():
    assert flagged(faulty(1, 500), upper_bound=400, direction="down") == [0, 1]


def test_min_duration_is_timed_like_for():
    assert flagged(faulty(20, -50), min_duration=300)[0] == 5
    assert flagged(faulty(5, -50), min_duration=300) == []


@pytest.mark.parametrize(("direction", "size"), [("up", 50), ("down", -50)])
def test_direction_bars_the_other_side(direction, size):
    assert flagged(faulty(10, size), direction=direction)[0] == 0
    assert flagged(faulty(10, -size), direction=direction) == []


def test_the_return_from_a_spike_is_no_drop_but_a_real_one_after_it_is():
    for number in range(40):
        values = wave()
        values[AT + 30 * number :][: 1 + number % 3] += 40
        assert flagged(values, direction="down") == []
    values = faulty(2, 40)
    values[AT + 5 : AT + 9] -= 40
    assert flagged(values, direction="down")[0] == 5


@pytest.mark.parametrize("rule", [{"min_deviation": 40}, {"min_deviation_share": 0.4}])
def test_a_small_departure_never_flags(rule):
    assert flagged(faulty(10, 30))
    assert flagged(faulty(10, 30), **rule) == []
    assert flagged(faulty(10, 50), **rule)


def test_bounds_flag_whatever_the_model_says_and_never_adapt():
    assert flagged(wave()) == []
    assert len(flagged(wave(), lower_bound=200)) == 3000


@pytest.mark.parametrize(("missing", "flags"), [("ignore", False), ("zero", True), ("alert", True)])
def test_what_an_absent_point_means(missing, flags):
    assert (0 in flagged(faulty(10, np.nan), missing=missing)) == flags


@pytest.mark.parametrize("hours", [2, 12])
def test_a_lasting_change_becomes_normal(hours):
    minutes = flagged(faulty(3000, 50), adapt_after=hours * HOUR)
    assert minutes == list(range(len(minutes)))
    assert 55 * hours <= len(minutes) <= 60 * hours + 2


def test_a_fault_after_a_lasting_change_flags():
    values = faulty(3000, 50)
    values[AT + 740 : AT + 750] -= 100
    assert 740 in flagged(values)


def test_maintenance_neither_alerts_nor_is_learnt():
    values = faulty(60, -90)
    values[AT + 600 : AT + 610] -= 40
    assert flagged(values, [span("maintenance", 0, 70)])[0] == 600


def test_a_changed_mark_ends_the_alert_and_watches_the_new_level():
    values = faulty(3000, 50)
    values[AT + 300 : AT + 310] += 60
    minutes = flagged(values, [span("changed", 0, 0)])
    assert minutes[0] == 300
    assert minutes[-1] < 330


def test_marked_incidents_stay_out_of_the_expected_value():
    values = wave()
    days = [-1440 * day for day in (1, 2, 3, 4, 7)]
    for first in days:
        values[AT + first : AT + first + 30] = 0
    marks = [span("anomaly", first, first + 29) for first in days]
    values[AT : AT + 30] = 0
    assert replay(track(values), Settings(), load_starter()).expected[0, AT + 10] < 20
    assert replay(track(values), Settings(), load_starter(), marks).expected[0, AT + 10] > 90


@pytest.mark.parametrize("step", [5, 15, 60, 300, 3600])
def test_every_step_scores_after_an_hour_and_flags_a_drop(step):
    values = wave(max(2 * HOUR // step, 120), step)
    values[-3:] = 10
    verdicts = replay(track(values, step), Settings(), load_starter())
    assert np.isfinite(verdicts.score[0, HOUR // step :]).all()
    assert verdicts.flag[0, -3:].all()


def test_an_alert_is_explained_by_true_figures():
    values = wave()
    values[AT:] *= 0.6
    reasons = explain(track(values), Settings(), load_starter(), START + 60 * (AT + 4))
    texts = [reason.text for reason in reasons]
    assert any(f"{share}% below this time on the last 7 days" in texts for share in (39, 40, 41))
    assert not any("above" in text for text in texts)
    assert 0.5 < sum(reason.weight for reason in reasons) <= 1.0001


def test_a_broken_bound_is_the_first_reason():
    [first, *_] = explain(track(wave()), Settings(lower_bound=200), load_starter(), START + 60 * AT)
    assert first.text == "below the configured minimum of 200"


class Live:
    """A fault of 50 that is ten minutes old."""

    def __init__(self, values, **settings):
        self.values, self.at = values.astype(np.float32)[None], 0
        self.engine = Engine(Settings(**settings), load_starter())
        self.engine.add(["{}"])
        assert self.flags(AT + 10)[-1]

    def flags(self, count):
        start, self.at = self.at, self.at + count
        return self.engine.advance(START + 60 * start, self.values[:, start : self.at]).flag[0]


@pytest.mark.parametrize("kind", ["normal", "maintenance"])
@pytest.mark.parametrize("settings", [{}, {"upper_bound": 130}])
def test_a_verdict_ends_the_alert_until_things_get_clearly_worse(kind, settings):
    values = faulty(200, 50)
    values[AT + 100 : AT + 200] += 60
    live = Live(values, **settings)
    live.engine.mark([span(kind, 0, 9)])
    assert not np.concatenate([live.flags(1), live.flags(89)]).any()
    assert np.concatenate([live.flags(1), live.flags(20)]).all()


def test_removing_the_verdict_brings_the_alert_back():
    live = Live(faulty(200, 50))
    live.engine.mark([span("normal", 0, 9)])
    assert not live.flags(5).any()
    live.engine.mark([])
    assert live.flags(5).all()


def test_a_lasting_departure_at_the_edge_of_the_band_is_one_alert():
    values = faulty(300, 5)
    values[AT : AT + 10] += 30
    assert flagged(values)[:300] == list(range(300))
