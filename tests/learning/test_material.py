"""The points that training reads: those archived around labels, and the bounded set gathered from them."""

import shutil

from numpy.testing import assert_array_equal

from sidecar._engine.engine import Engine
from sidecar._learning.auto.budget import alert_rates
from sidecar._learning.model import Model
from sidecar._retraining import archiving, material
from sidecar._retraining.archiving import archive_labels
from sidecar._retraining.material import gather, recent_sample
from sidecar._starter import load_starter
from tests.support.bursts import FALSE_ALARMS, NOW, ORDERS, STEP, STEPS, bursty, daily, span
from tests.support.state import (
    PROMETHEUS,
    T0,
    contents,
    flip_byte,
    keys_of,
    kpi,
    noise,
)


def tracks_for(state, spans):
    return gather(state, archive_labels(state, spans).excerpts, spans, ORDERS.settings())


def test_the_archive_outlives_the_history_an_edit_and_a_damaged_index(folder, state):
    spans, values = FALSE_ALARMS[:2], bursty()[0]
    tracks_for(state, spans)
    edited = folder.kpi(kpi(step=60, query="up"), PROMETHEUS)
    shutil.rmtree(state.path / "history")
    flip_byte(state.archive.folder / "index.npz", 100)
    [track] = tracks_for(edited, spans).tracks
    assert (track.key, track.start, track.step, track.end) == ("a", T0, STEP, spans[1].end + archiving.AFTER)
    assert_array_equal(track.values, values[: len(track.values)])
    assert edited.known_keys() == ["a"]


def test_overlapping_excerpts_are_stored_once_and_a_fresh_label_is_completed_later(state):
    def size():
        return sum(
            len(data) for path, data in contents(state.archive.folder).items() if path.suffix == ".block"
        )

    fresh = span("anomaly", STEPS - 5, STEPS + 5)
    assert archive_labels(state, [fresh]).again_at == fresh.end + 10 * STEP
    before = size()
    assert archive_labels(state, FALSE_ALARMS).again_at is None and size() == before
    state.history.write(NOW, ["a"], daily(1, 300))
    assert archive_labels(state, [fresh]).again_at is None
    assert max(excerpt.end for excerpt in state.archive.excerpts()) == fresh.end + archiving.AFTER
    kept = state.archive.blocks(state.identity, STEP).read(["a"], NOW, fresh.end + archiving.AFTER)
    assert_array_equal(kept, daily(1, 300)[:, : kept.shape[1]])


def test_an_archive_joins_a_kpi_that_was_given_its_previous_name_late(folder, state):
    archive_labels(state, FALSE_ALARMS)
    folder.kpi(kpi("sales", step=STEP), PROMETHEUS).history.write(NOW, ["a"], noise(1, 1))
    sales = folder.kpi(kpi("sales", step=STEP, previous_names=["orders"]), PROMETHEUS)
    assert_array_equal(tracks_for(sales, FALSE_ALARMS).tracks[0].values[:2000], bursty()[0, :2000])


def test_a_small_sample_gives_the_alert_rate_of_a_kpi_with_one_noisy_series(folder):
    state, keys, values = folder.kpi(ORDERS, PROMETHEUS), keys_of(20), daily(20)
    for number, column in enumerate(range(1000, STEPS, 310)):
        values[7, column : column + 3] += 30 * 1.3**number
    state.history.write(T0, keys, values)
    engine = Engine(ORDERS.settings(), load_starter())
    engine.add(keys)
    state.alerts.record(keys, engine.advance(T0, values))
    whole, sampled = (
        alert_rates(recent_sample(state, points), [], ORDERS.settings(), Model(), load_starter()).unbudgeted
        for points in (20 * STEPS, 3 * STEPS)
    )
    assert whole > 3 and whole / 1.5 < sampled < whole * 1.5


def test_the_training_set_is_bounded_and_every_label_gets_a_series_first(folder, monkeypatch):
    state, keys = folder.kpi(ORDERS, PROMETHEUS), keys_of(30)
    state.history.write(T0, keys, noise(30, 1000))
    spans = [span("reviewed", 800, 999, keys[:10]), span("normal", 700, 710, keys[10:12])]
    everything = {track.key for track in tracks_for(state, spans).tracks}
    assert everything > set(keys[:12]) and len(everything) == 12 + 5
    monkeypatch.setattr(material, "_UNLABELLED_POINTS", 0)
    monkeypatch.setattr(material, "_LABELLED_POINTS", 2000)
    assert {track.key for track in tracks_for(state, spans).tracks} == {keys[0], keys[10]}
    monkeypatch.setattr(material, "_LABELLED_POINTS", 1000)
    assert tracks_for(state, spans).left_out == {spans[1].id: material.NO_ROOM}
