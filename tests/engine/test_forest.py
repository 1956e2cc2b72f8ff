from dataclasses import replace

import lightgbm
import numpy as np
import pytest
from sklearn.ensemble import RandomForestClassifier

from sidecar._engine.model.forest import Forest

NAMES = tuple("abcd")
ROWS = np.random.default_rng(0).normal(size=(500, 4)).astype(np.float32)
TARGET = ROWS[:, 0] * ROWS[:, 1] > 0.2


@pytest.fixture(scope="module")
def booster():
    return lightgbm.train({"objective": "binary", "verbose": -1}, lightgbm.Dataset(ROWS, TARGET), 20)


def test_the_walk_agrees_with_lightgbm_in_any_column_order(booster):
    found = Forest.from_lightgbm(booster, NAMES).predict(ROWS.T[::-1], NAMES[::-1])
    np.testing.assert_allclose(found, booster.predict(ROWS, raw_score=True), atol=1e-5)


def test_the_walk_agrees_with_scikit_learn():
    trees = RandomForestClassifier(10, random_state=0).fit(ROWS, TARGET)
    found = Forest.from_sklearn(trees, NAMES).predict(ROWS.T, NAMES)
    np.testing.assert_allclose(found, trees.predict_proba(ROWS)[:, 1], atol=1e-5)


def test_contributions_add_up_to_the_distance_from_the_mean(booster):
    forest = Forest.from_lightgbm(booster, NAMES)
    totals = [forest.contributions(row, NAMES).sum() for row in ROWS[:20]]
    expected = forest.predict(ROWS[:20].T, NAMES) - forest.value[forest.roots].sum()
    np.testing.assert_allclose(totals, expected, atol=1e-4)


def test_trees_that_point_outside_their_arrays_are_refused(booster):
    arrays = Forest.from_lightgbm(booster, NAMES).to_arrays()
    with pytest.raises(ValueError, match="outside"):
        Forest.from_arrays(arrays | {"left": arrays["left"] + 5})


def test_a_gate_gives_each_row_to_the_forest_of_its_role(booster):
    whole, rows = Forest.from_lightgbm(booster, NAMES), ROWS.copy()
    rows[:, 3] = rows[:, 3] > 0.5
    gated = Forest.from_arrays(replace(whole, gate="d", opens_at=1.0).to_arrays())
    np.testing.assert_array_equal(gated.predict(rows.T, NAMES), whole.predict(rows.T, NAMES) * rows[:, 3])
    assert not gated.contributions(rows[rows[:, 3] == 0][0], NAMES).any()


def test_a_screen_settles_the_low_rows_and_leaves_the_rest_to_the_other_trees(booster):
    first, rest = Forest.from_rules({"d": 2.0}), Forest.from_lightgbm(booster, NAMES)
    stored = Forest.from_arrays(first.screening(rest, cutoff=1.0).to_arrays())
    expected = np.where(ROWS[:, 3] > 0.5, rest.predict(ROWS.T, NAMES), 0)
    np.testing.assert_allclose(stored.predict(ROWS.T, NAMES), expected)
