"""What must hold of every feature, and of the ring that they rest on."""

import numpy as np
import pytest

from sidecar._domain.settings import DAY, Settings
from sidecar._domain.track import Track
from sidecar._engine.features.pipeline import Pipeline
from sidecar._engine.replay import features_of
from sidecar._starter import load_starter


def features(values, start=1_790_553_600, step=900, inputs="features"):
    return features_of(Track("{}", start, step, np.asarray(values, np.float32)), Settings(), inputs=inputs)


def awkward(seed):
    random = np.random.default_rng(seed)
    values = random.normal(50, 1, 3000)
    values[random.integers(3000, size=40)] = random.choice([0, 1e30, -1e30, np.nan, 1e-40], 40)
    values[1000:1200], values[2000:2300] = 7, np.nan
    return values


def test_each_name_is_used_once():
    names = Pipeline(Settings()).names
    assert len(set(names)) == len(names)


def test_the_starter_model_reads_nothing_in_a_series_own_unit():
    assert not [name for name in load_starter().reads if name.startswith("raw.")]


@pytest.mark.parametrize("seed", range(3))
def test_every_feature_is_finite_and_blind_to_later_points(seed):
    values = awkward(seed)
    whole, part = features(values), features(values[:2500])
    assert np.isfinite(whole.columns).all()
    np.testing.assert_array_equal(whole.columns[:, : len(part.at)], part.columns)


@pytest.mark.parametrize("start", [0, -400 * DAY, 1_790_553_600])
@pytest.mark.parametrize("step", [60, 3600, DAY])
def test_counts_of_earlier_days_come_back_exactly(start, step):
    lag = DAY // step
    values = np.random.default_rng(0).integers(0, 30_000, 3 * lag + 20)
    rows = features(values, start, step, "severities")
    np.testing.assert_array_equal(
        rows.columns[rows.names.index("diff_day"), lag:], abs(values[lag:] - values[:-lag])
    )
