import numpy as np
import pytest

from sidecar._domain.track import Track
from sidecar._learning.papers.rocka import NO_CLUSTER, Clusters, assign, cluster, shape_distances

STEP = 600
DAY = 144
SHAPES = {
    "wave": lambda days: np.sin(2 * np.pi * days),
    "twice": lambda days: np.sin(4 * np.pi * days),
    "shift": lambda days: days % 1 < 0.2,
    "thrice": lambda days: np.sin(6 * np.pi * days),
}


def track(shape, seed, days=7.0):
    """Its own unit, level and phase, with noise, spikes and gaps."""
    random = np.random.default_rng(seed)
    values = SHAPES[shape](np.arange(int(days * DAY)) / DAY + random.uniform(0, 0.1))
    values = values + random.normal(0, 0.05, len(values))
    values[random.integers(1, len(values) - 1, 3)] += 20
    values[random.integers(1, len(values) - 1, 10)] = np.nan
    return Track(f"{shape}{seed}", 0, STEP, ((values + 5) * 10 ** random.uniform(-9, 12)).astype(np.float32))


def flat(values):
    return Track("odd", 0, STEP, np.broadcast_to(values, 7 * DAY).astype(np.float32))


@pytest.fixture(scope="module")
def clusters():
    return cluster(track(shape, seed) for shape in ("wave", "twice", "shift") for seed in range(8))


def test_distance_is_one_less_the_peak_cross_correlation():
    rows = np.random.default_rng(0).normal(size=(4, 50))
    rows = ((rows.T - rows.mean(axis=1)) / rows.std(axis=1)).T.astype(np.float32)
    plain = [[1 - np.correlate(a, b, "full").max() / 50 for b in rows] for a in rows]
    np.testing.assert_allclose(shape_distances(rows, rows), plain, atol=1e-5)


def test_series_cluster_by_shape_whatever_their_unit(clusters):
    assert clusters.labels.tolist() == [0] * 8 + [1] * 8 + [2] * 8
    assert clusters.labels[clusters.centroids].tolist() == [0, 1, 2]


@pytest.mark.parametrize("days", [1, 2.5, 7, 20])
def test_a_new_series_joins_its_shape_or_none(clusters, days):
    assert assign(clusters, track("twice", 99, days)) == 1
    assert assign(clusters, track("thrice", 99, days)) is None


def test_series_without_a_shape_join_nothing(clusters):
    noise = np.random.default_rng(0).normal(size=7 * DAY)
    odd = [flat(3), flat(np.nan), flat(np.inf), flat(noise), track("wave", 0, days=0.5)]
    odd.append(Track("empty", 0, STEP, np.zeros(0, np.float32)))
    assert clusters.joined(odd).labels[24:].tolist() == [NO_CLUSTER] * len(odd)
    assert cluster(odd).labels.tolist() == [NO_CLUSTER] * len(odd)
    assert assign(cluster([]), track("wave", 0)) is None


def test_a_small_cluster_is_found_among_more_series_than_are_sampled():
    found = cluster(track("twice" if seed < 6 else "wave", seed, days=3) for seed in range(1500))
    assert sorted(found.sizes) == [6, 1494]


def test_clusters_survive_storage_and_damage_is_noticed(clusters, tmp_path):
    np.savez(tmp_path / "clusters.npz", **clusters.to_arrays())
    with np.load(tmp_path / "clusters.npz", allow_pickle=False) as arrays:
        assert assign(Clusters.from_arrays(arrays), track("shift", 99)) == 2
    with pytest.raises(ValueError, match="outside their arrays"):
        Clusters.from_arrays(clusters.to_arrays() | {"labels": clusters.labels + 1})
