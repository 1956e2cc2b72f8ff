"""What every detector must do, whatever it computes."""

import numpy as np
import pytest

from sidecar._detectors import DETECTORS
from sidecar._detectors.muninn import Muninn
from tests.support.blocks import DAY, outputs, seasonal

STEP = 600
every_detector = pytest.mark.parametrize("kind", [*DETECTORS, Muninn], ids=lambda kind: kind.family)


def rough(seed=0):
    """Ten days with a spike, a level shift, scattered gaps and one gap of over a day."""
    values = seasonal(10, STEP, seed)
    values[700] += 60
    values[1100:] -= 25
    values[np.random.default_rng(seed).random(len(values)) < 0.05] = np.nan
    values[800:970] = np.nan
    return values


def test_the_table_is_the_papers():
    assert [len(kind.grid) for kind in DETECTORS] == [1, 3, 5, 5, 5, 5, 5, 5, 5, 5, 64, 15, 9, 1]
    assert len({name for kind in DETECTORS for name in kind(60).names}) == 133


@every_detector
def test_later_points_never_change_earlier_outputs(kind):
    values, other = rough(), rough()
    other[1200:] *= -7
    np.testing.assert_array_equal(outputs(kind(STEP), values)[:, :1200], outputs(kind(STEP), other)[:, :1200])


@every_detector
def test_one_step_at_a_time_equals_one_batch(kind):
    values = np.stack([rough(0), rough(1)])
    cuts = [*range(1, 40), *range(140, 160), 810, 811, *range(1145, 1160)]
    np.testing.assert_array_equal(outputs(kind(STEP), values, cuts), outputs(kind(STEP), values))


@every_detector
def test_a_series_is_not_affected_by_its_neighbours(kind):
    values = np.stack([rough(0) * 1e9, np.full_like(rough(), np.nan), rough(1)])
    np.testing.assert_array_equal(outputs(kind(STEP), values)[:, 2], outputs(kind(STEP), values[2]))


@every_detector
def test_any_subset_of_configurations_gives_the_same_outputs(kind):
    whole = outputs(kind(STEP), rough())
    for picks in ([0], list(range(len(kind.grid)))[::-2]):
        subset = kind(STEP, [kind.grid[pick] for pick in picks])
        np.testing.assert_array_equal(outputs(subset, rough()), whole[picks])


@every_detector
@pytest.mark.parametrize("unit", [2.0**-30, 2.0**40])
def test_a_unit_that_rounds_nothing_changes_nothing(kind, unit):
    sparse = (np.random.default_rng(0).random(len(rough())) < 0.02).astype(np.float32)
    values = np.stack([rough(), sparse])
    wanted = outputs(kind(STEP), values) * np.float32(unit if kind.in_series_unit else 1)
    np.testing.assert_allclose(outputs(kind(STEP), values * unit), wanted, rtol=0, atol=unit * 1e-25)


@every_detector
@pytest.mark.parametrize("unit", [1e-9, 1e12, -1.0])
def test_any_other_unit_changes_only_the_rounding(kind, unit):
    found = outputs(kind(STEP), rough() * unit) / (unit if kind.in_series_unit else 1)
    np.testing.assert_allclose(abs(found), abs(outputs(kind(STEP), rough())), rtol=1e-2, atol=1e-3)


@every_detector
@pytest.mark.parametrize("level", [0.0, 0.1, -3e12])
def test_a_constant_series_gives_zero(kind, level):
    values = np.where(np.isnan(rough()), np.nan, level)
    found = outputs(kind(STEP), values)
    assert set(found[~np.isnan(found)]) == {np.float32(level) if kind.family == "threshold" else 0}


@every_detector
def test_the_first_departure_of_a_constant_series_shows(kind):
    values = np.r_[np.full(8 * DAY // STEP, 5.0), 6.0]
    last = outputs(kind(STEP), values)[:, -1]
    assert np.isfinite(last).all()
    assert (last > (0 if kind.in_series_unit else 100)).all()


@every_detector
def test_nine_tenths_missing_still_gives_outputs(kind):
    values = seasonal(30, STEP)
    values[np.random.default_rng(0).random(len(values)) < 0.9] = np.nan
    found = outputs(kind(STEP), values)
    assert not np.isinf(found).any()
    assert np.isfinite(found).any(axis=1).all()


@every_detector
@pytest.mark.parametrize("step", [5, 70, 420, 3600])
def test_a_spike_stands_out_at_every_step(kind, step):
    detector = kind(step, kind.grid[:1] if kind.family != "wavelet" else [(3, "high")])
    values = seasonal(3.1 if step == 5 else 8, step)
    values[-1] += 200
    sizes = abs(outputs(detector, values)[0])
    assert sizes[-1] > np.quantile(sizes[-60:-1], 0.9)


@every_detector
def test_a_huge_outlier_is_forgotten(kind):
    clean = seasonal(70, 1800)
    spiked = clean.copy()
    spiked[100] = 1e12
    detector = kind(1800, kind.grid[-1:])
    np.testing.assert_allclose(
        outputs(detector, spiked)[:, -200:], outputs(detector, clean)[:, -200:], atol=0.1
    )


def test_one_configuration_of_each_family_keeps_little():
    assert sum(part.nbytes for kind in DETECTORS for part in kind(60, kind.grid[:1]).new_state(1)) < 2000
    assert sum(part.nbytes for kind in DETECTORS for part in kind(5).new_state(1)) < 8000
