"""No label, setting or method can blind a KPI."""

from dataclasses import replace

import numpy as np
import pytest

from sidecar._domain.settings import DAY, HOUR, Preference, Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.replay import replay
from sidecar._learning.admission import admit
from sidecar._learning.model import Model, Outcome
from sidecar._learning.suggest import ask
from sidecar._learning.train import train
from sidecar._starter import load_starter
from tests.support.state import T0, model_with

STEP, STEPS = 300, 2400
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def calm(key="a", seed=0):
    wave = 10 * np.sin(np.arange(STEPS) * STEP * 2 * np.pi / DAY)
    values = 100 + wave + np.random.default_rng(seed).normal(size=STEPS)
    return Track(key, T0, STEP, values.astype(np.float32))


def labelled(track, kind, column, length, change):
    """Changes the track in place, and gives the label."""
    track.values[column : column + length] += change
    ends = T0 + column * STEP, T0 + (column + length - 1) * STEP
    return Span(kind, *ends, frozenset([track.key]), f"{kind}{track.key}{column}")


def flags_a_later_outage(track, settings, model):
    """An hour at ten times the level, or with `direction: down` at next to nothing."""
    later = calm(seed=99).values[STEPS % (DAY // STEP) :][:300]
    later[-HOUR // STEP :] *= 0.01 if settings.direction == "down" else 10
    whole = replace(track, values=np.r_[track.values, later])
    output = replay(whole, settings, model.classifier_for(track.key, load_starter()))
    return np.isfinite(output.score[0, -300:]).all() and output.flag[0, -HOUR // STEP :].any()


@pytest.mark.parametrize(
    ("keys", "change"),
    [({"direction": "up"}, -40), ({"direction": "down"}, 40), ({"min_deviation": 50}, 20)],
)
def test_an_anomaly_that_the_settings_rule_out_teaches_nothing_and_is_reported(keys, change):
    track, settings = calm(), Settings(STEP, **keys)
    label = labelled(track, "anomaly", 2000, 3, change)
    outcome = train([track], [label], settings, load_starter())
    assert flags_a_later_outage(track, settings, outcome.model)
    assert (
        not outcome.refusal and not outcome.model.classifiers and "rules it out" in outcome.unused[label.id]
    )


@pytest.mark.parametrize("seed", range(24))
def test_any_labels_under_any_settings_leave_a_model_that_flags_an_outage(seed):
    random = np.random.default_rng(seed)
    settings = Settings(
        STEP,
        method="auto" if seed % 12 else ("opprentice", "ads")[seed // 12 % 2],
        preference=Preference(*random.choice([0.1, 0.66, 0.99], 2), "alert", random.choice([None, 0.1])),
        min_duration=random.choice([0, 900]),
        direction=random.choice(["up", "down", "both"]),
        min_deviation=random.choice([0, 10, 60]),
        min_deviation_share=random.choice([0, 0.3]),
        missing=random.choice(["ignore", "zero", "alert"]),
    )
    tracks, spans = [calm(key, seed) for key in "ab"[: random.integers(1, 3)]], []
    for column in random.choice(np.arange(0, STEPS - 50, 40), random.choice([1, 4, 40]), replace=False):
        kind = random.choice(["anomaly", "anomaly", "normal", "maintenance"])
        change, length = random.choice([0, 4, -4, 25, -25, 150]), random.choice([1, 3, 30])
        spans.append(labelled(tracks[random.integers(len(tracks))], kind, int(column), int(length), change))
    if settings.method != "auto" or random.random() < 0.3:
        spans.append(Span("reviewed", T0, tracks[0].end, id="reviewed"))
    outcome = train(tracks, spans, settings, load_starter())
    assert settings.method != "auto" or not outcome.refusal
    assert all(flags_a_later_outage(track, settings, outcome.model) for track in tracks)
    ask(tracks, spans, settings, load_starter(), outcome.model, 3)


@pytest.mark.parametrize(
    ("broken", "why"), [({"bias": np.nan}, "not numbers"), ({"bias": -1e3}, "would not flag a gross")]
)
def test_a_blind_model_is_refused_and_so_is_a_blind_predecessor(broken, why):
    blind, sound = Model(replace(load_starter(), **broken)), Model(replace(load_starter(), bias=0.5))
    kept, dropped = (
        admit(Outcome(blind, True, "learnt"), before, [calm()], Settings(STEP), load_starter())
        for before in (sound, blind)
    )
    assert kept.model is sound and not kept.adopted and why in kept.refusal and kept.reason == kept.refusal
    assert not dropped.model.classifiers and dropped.adopted and "the starter model scores" in dropped.refusal


def test_where_each_series_has_its_own_forest_only_the_blind_ones_are_refused():
    def forest(threshold):  # it scores 0 everywhere
        return replace(model_with(threshold, "threshold").default, inputs="severities")

    new = {"a": forest(0), "b": forest(0.5), "c": forest(0.5)}
    before = Model(by_series={"b": forest(0), "c": forest(0.5)})
    outcome = Outcome(Model(by_series=new, memory={"ads": {key: {} for key in "abc"}}), True, "learnt")
    tracks = [calm(key) for key in "abc"]
    admitted = admit(outcome, before, tracks, Settings(STEP, method="ads"), load_starter())
    assert admitted.model.by_series == {"a": new["a"], "b": before.by_series["b"]}
    assert admitted.model.memory == {"ads": {"a": {}}} and "refused for 2 series" in admitted.reason
