from dataclasses import replace

import numpy as np
import pytest

from sidecar._domain.settings import Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.model.classifier import MUNINN, Classifier
from sidecar._engine.replay import replay
from sidecar._learning.inherit import inherit, unlabelled_centroids
from sidecar._learning.metrics import runs
from sidecar._learning.model import Model
from sidecar._learning.papers.ads import _best_f_threshold, train_ads
from sidecar._learning.papers.cple import cple, fit_forest, project
from sidecar._learning.papers.rocka import Clusters, cluster
from sidecar._learning.papers.standardised import NAMES

STEP, DAY, START = 600, 144, 1_700_006_400
PAST = 8 * DAY
SETTINGS = Settings(step=STEP, method="ads")
INCIDENTS = [230, 371, 490, 655, 790, 905, 1040, 1111]
UNITS = {"source": 1, "tiny": 1e-9, "huge": 1e12, "b": 3, "c": 40, "d": 500}


def series(key, unit, dips):
    random = np.random.default_rng(list(key.encode()))
    values = 10 + 2 * np.sin(2 * np.pi * np.arange(PAST + DAY) / DAY) + random.normal(0, 0.05, PAST + DAY)
    for dip in dips:
        values[dip : dip + 2] -= 3
    return Track(key, START, STEP, (values * unit).astype(np.float32))


def past(track):
    return replace(track, values=track.values[:PAST])


def labels(keys=frozenset({"source"})):
    spans = [Span("anomaly", START + at * STEP, START + (at + 1) * STEP, keys, f"a{at}") for at in INCIDENTS]
    return [*spans, Span("reviewed", START, START + PAST * STEP, keys, "r")]


def new_alerts(track, classifier):
    return runs(replay(track, SETTINGS, classifier).flag[0, PAST:])[0].tolist()


@pytest.fixture(scope="module")
def tracks():
    found = {key: series(key, unit, [PAST + 70]) for key, unit in UNITS.items()}
    return found | {"source": series("source", 1, [*INCIDENTS, PAST + 70])}


@pytest.fixture(scope="module")
def outcome(tracks):
    young = replace(tracks["b"], key="young", values=tracks["b"].values[:50])
    return train_ads([*map(past, tracks.values()), young], labels(), SETTINGS)


def test_it_reads_the_117_severities_of_table_one():
    assert len(set(NAMES)) == 117 and "tsd_1" in NAMES and "tsd_2" not in NAMES


@pytest.mark.parametrize("key", ["source", "tiny", "huge"])
def test_one_series_labels_find_the_dip_in_another_of_any_unit(tracks, outcome, key):
    model = Model.from_arrays(outcome.model.to_arrays())
    assert new_alerts(tracks[key], model.by_series[key]) == [70]


def test_a_series_under_a_day_old_is_left_to_the_starter(outcome):
    assert outcome.adopted and outcome.affected["a230"] == ["source"]
    assert outcome.model.classifier_for("young", MUNINN) is MUNINN


def test_forests_are_kept_until_labels_change_and_go_with_them(tracks, outcome):
    given, stored = list(map(past, tracks.values())), Model.from_arrays(outcome.model.to_arrays())
    again = train_ads(given, labels(), SETTINGS, stored)
    assert not again.adopted and again.model.by_series == stored.by_series
    changed = train_ads(given[:2], labels()[1:], SETTINGS, stored)
    assert changed.adopted and changed.model.by_series["tiny"] is not stored.by_series["tiny"]
    deleted = train_ads(given, [], SETTINGS, stored)
    assert deleted.adopted and not deleted.model.by_series


@pytest.mark.parametrize(("spans", "cure"), [(labels()[:-1], "`reviewed`"), (labels(None), "LABEL=VALUE")])
def test_labels_that_cannot_teach_are_reported_with_the_cure(tracks, spans, cure):
    outcome = train_ads(list(map(past, tracks.values())), spans, SETTINGS)
    assert not outcome.model.by_series and cure in outcome.unused["a230"]


def test_a_forest_is_lent_to_another_kpi_in_its_unit(tracks, outcome):
    stranger = series("stranger", 7e4, [PAST + 30])
    members = [*(("shop", key) for key in tracks), ("search", "stranger")]
    clusters = cluster(map(past, [*tracks.values(), stranger]))
    methods = {"shop": "ads", "search": "ads"}
    heirs = inherit(clusters, members, [("shop", "source")], {"shop": outcome.model}, methods)
    assert list(heirs) == [("search", "stranger")]
    assert new_alerts(stranger, heirs["search", "stranger"].classifier) == [30]


def test_cple_learns_that_a_noisier_series_is_mostly_normal():
    random, names = np.random.default_rng(0), ("size", "kind")
    labelled = np.abs(random.normal(size=(2, 500))).astype(np.float32)
    truth = (np.arange(500) < 10).astype(float)
    labelled[0, :10] += 8
    noisy = np.abs(random.normal([[0], [10]], [[5], [1]], (2, 500))).astype(np.float32)
    supervised = fit_forest(labelled, truth, names)
    learned = cple(supervised, labelled, truth, noisy, most_anomalies=10)
    assert (supervised.predict(noisy, names) > 0.5).sum() > 50
    assert (learned.predict(noisy, names) > 0.5).sum() <= 10
    assert (learned.predict(labelled, names)[:10] > 0.5).all()
    assert cple(supervised, labelled, truth, noisy, most_anomalies=500) is supervised


def test_an_incidents_faint_points_do_not_pull_the_threshold_down():
    scores, truth = np.array([0.1, 0.3, 0.2, 0.9, 0.2, 0.7, 0.2]), np.array([0, 0, 1, 1, 1, 1, 1])
    firsts = np.array([1, 1, 1, 0, 0, 1, 0], bool)
    assert _best_f_threshold(scores, truth, np.ones(7), firsts) == pytest.approx(0.5)


def test_soft_labels_are_projected_onto_the_allowed_total():
    assert project(np.array([1.4, 0.8, 0.1, -1]), 1.2) == pytest.approx([0.9, 0.3, 0, 0])
    assert project(np.array([1.4, 0.8, -1]), 5) == pytest.approx([1, 0.8, 0])


def clustering(labels, centroids):
    count = len(labels)
    shapes = np.zeros((len(centroids), 1), np.float32)
    return Clusters(
        shapes, np.array(centroids), np.array(labels), np.arange(count) / 100, np.ones((count, 2))
    )


@pytest.mark.parametrize(("helped", "expected"), [(3, ["heir"]), (2, [])])
def test_auto_lends_only_a_model_that_helped_three_series_to_a_kpi_that_has_none(helped, expected):
    shared, own, other = (Classifier("features", (), threshold, 0.1) for threshold in (0.3, 0.4, 0.5))
    members = [
        ("a", "donor"),
        ("a", "sibling"),
        ("b", "taught"),
        ("c", "heir"),
        ("c", "alone"),
        ("d", "muninn"),
    ]
    models = {"a": Model(shared, {"donor": own}, memory={"auto": {"helped": helped}}), "b": Model(other)}
    methods = {"a": "auto", "b": "auto", "c": "auto", "d": "muninn"}
    heirs = inherit(clustering([0, 0, 0, 0, -1, 0], [0]), members, members[:1], models, methods)
    assert {key: legacy.classifier for (_, key), legacy in heirs.items()} == dict.fromkeys(expected, shared)


def test_only_clusters_without_a_label_ask_for_one():
    members = [("a", str(number)) for number in range(6)]
    assert unlabelled_centroids(clustering([0, 0, 1, 1, 1, -1], [0, 3]), members, [("a", "1")]) == {
        ("a", "3"): 3
    }
