"""The shipped starter model, and the script that rebuilds it."""

import numpy as np
import pytest

from sidecar._domain.settings import DAY, Settings
from sidecar._engine.engine import can_score
from sidecar._engine.features import scales
from sidecar._engine.features.fleet import FLEET_FEATURES
from sidecar._engine.features.pipeline import Pipeline
from sidecar._learning.model import Model
from sidecar._starter import SHIPPED, load_starter
from tests.support import odd
from training import shapes
from training.__main__ import main
from training.checksum import CHECKSUM_KEY, feature_checksums
from training.datasets import SOURCES
from training.drills import Drill
from training.scenes import drill_scene


def test_the_features_are_those_that_the_starter_model_was_trained_on():
    """If this fails, rebuild the model with `python -m training DATA` and run `make accuracy`."""
    with np.load(SHIPPED) as arrays:
        stored = Model.from_arrays(dict(arrays)).memory[CHECKSUM_KEY]
    assert feature_checksums() == pytest.approx(stored, rel=1e-3, abs=1e-4)


def test_the_starter_model_reads_every_residual_and_every_other_scale_free_feature():
    def source(name):
        stem, _, scale = name.rpartition(".")
        return stem if scale in scales.NAMES and stem != "rarity" else name

    unread = set(map(source, Pipeline(Settings()).names)) - set(map(source, load_starter().reads))
    # These say nothing in the starter model's training data. A KPI's own labels bring them into use.
    for_labels = {*FLEET_FEATURES, "rarity.labelled", "raw.departure", "raw.expected", "raw.overdue"}
    assert unread == for_labels


def test_the_starter_model_is_small():
    assert SHIPPED.stat().st_size < 1_000_000


def test_the_notice_credits_every_data_set():
    notice = SHIPPED.with_name("NOTICE").read_text()
    assert [each.folder for each in SOURCES if f"\n{each.folder.split('/')[0]}: " not in notice] == []


def test_the_script_rebuilds_a_working_starter_model_from_a_folder(tmp_path):
    (tmp_path / "aiops").mkdir()
    for seed in range(2):
        clock = odd.Clock(seed, step=300)
        labels = np.arange(len(clock.times)) % 400 > 395
        rows = np.column_stack([clock.times, odd.traffic(clock) * np.where(labels, 0.2, 1), labels])
        file = tmp_path / f"aiops/k{seed}.csv"
        np.savetxt(file, rows, "%.12g", ",", header="timestamp,value,label", comments="")
    out, held_out = tmp_path / "starter.npz", tmp_path / "held-out"
    main([str(tmp_path), "--out", str(out), "--held-out", str(held_out), "--generated", "6"])
    clock = odd.Clock(9, step=300)
    values, fault = odd.outage_repeats(clock)
    flags = clock.flags(values, load_starter(out))
    assert flags[fault].any() and flags.mean() < 0.05
    assert [can_score(load_starter(path)) for path in held_out.iterdir()] == [True] * 2


def test_a_generated_weekend_falls_on_a_saturday_and_a_sunday():
    for seed in range(5):
        scene = drill_scene(
            Drill(lambda *_: None, 1, 1, (15, 16), {shapes.weekly_latency: 1}, {300: 1}), seed
        )
        weekday = ((scene.start + scene.seconds) // DAY + 3) % 7
        assert set(np.argsort([scene.values[weekday == day].mean() for day in range(7)])[:2]) == {5, 6}
