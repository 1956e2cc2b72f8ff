"""The state folders that releases have written, on generated series, must go on opening whole."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sidecar._config import load
from sidecar._labels.store import LabelStore
from sidecar._labels.table import read_csv
from sidecar._retraining.material import gather, stored_spans
from sidecar._state.folder import FORMAT, StateFolder
from tests.state.released import FOLDER, scores
from tests.support.state import models_of


@pytest.fixture(params=range(1, FORMAT + 1))
def config(request, tmp_path):
    shutil.unpack_archive(FOLDER / f"{request.param}.zip", tmp_path)
    return load(tmp_path / "sidecar.yml")


@pytest.fixture
def expected(config, tmp_path):
    return json.loads((tmp_path / "expected.json").read_text()) | {"points": np.load(tmp_path / "points.npy")}


@pytest.fixture
def state(config):
    with StateFolder.open(config.state_dir) as folder:
        yield folder.kpi(config.kpi("orders"), config.prometheus)
        assert folder.damaged() == []


def test_labels(config, expected):
    written = read_csv(expected["labels"].encode(), "labels", lambda _: "UTC")
    stored = LabelStore(config.state_dir).all()
    assert len(stored) == len(written) == 7
    for label, origin in zip(written, expected["origins"], strict=True):
        kept = stored[label.id]
        assert (kept.meaning, kept.text, kept.author) == (label.meaning, label.text, label.author)
        assert (kept.origin, kept.remote is not None) == (origin, origin == "grafana")


def test_history_and_alerts(state, expected):
    assert sorted(state.history.series()) == expected["keys"]
    tracks = list(state.history.tracks(expected["keys"]))
    assert_array_equal([track.values for track in tracks], expected["points"])
    assert all(track.start == expected["start"] and track.fleet is not None for track in tracks)
    alerts = sorted([alert.key, alert.start, alert.end] for alert in state.alerts.between())
    assert alerts and alerts == sorted(expected["alerts"])


def test_the_model_scores_as_it_did_whatever_features_the_engine_has(state, expected):
    versions = models_of(state).load()
    classifier = versions.current.model.classifier_for(expected["keys"][0], starter=None)
    assert scores(classifier) == pytest.approx(expected["scores"])
    assert versions.current.trained_at == expected["end"] and versions.previous is not None


def test_the_archive_alone_has_points_for_every_label(config, state, expected):
    spans = stored_spans(config, {"orders": state.known_keys()})["orders"]
    shutil.rmtree(state.history.blocks.folder)
    material = gather(state, state.archive.excerpts(), spans, config.kpi("orders").settings())
    assert material.left_out == {} and sorted(track.key for track in material.tracks) == expected["keys"]
    for track in material.tracks:
        kept = expected["points"][expected["keys"].index(track.key)]
        known = ~np.isnan(track.values)
        assert known.mean() > 0.9
        assert_array_equal(track.values[known], kept[: len(known)][known])
