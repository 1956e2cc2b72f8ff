"""What must hold of the engine for any series, on seeded random ones."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from sidecar._domain.settings import DAY, FleetSettings, Settings
from sidecar._domain.track import Span
from sidecar._engine.engine import Engine, StaleSnapshot
from sidecar._starter import load_starter
from tests.support.odd import AUTUMN, ZONE

SEEDS = range(4)
METHODS = ("auto", "opprentice", "muninn", "auto")
FIELDS = ("score", "flag", "expected", "lower", "upper")


class Case:
    """A few series with waves, spikes, gaps and infinities, ending just after a clock change."""

    def __init__(self, seed, length=1500):
        self.random = random = np.random.default_rng(seed)
        step = (60, 900, 3600, 5)[seed]
        fleet = FleetSettings(min_series=3)
        self.settings = Settings(step, ZONE, METHODS[seed], min_duration=seed % 2 * step, fleet=fleet)
        self.start = AUTUMN + 3600 - (length - 100) * step
        wave = np.sin(2 * np.pi * step * np.arange(length) / DAY + random.random((5, 1)))
        values = 50 + 20 * wave + random.normal(size=wave.shape)
        for row, column in random.integers((5, length), size=(12, 2)):
            values[row, column : column + 4] += 60
        values[random.random(values.shape) < 0.05] = np.nan
        values[0, 700:900], values[1, :400], values[2, 1000] = np.nan, np.nan, np.inf
        self.values, self.keys = values.astype(np.float32), list("abcde")
        self.spans = [Span("maintenance", self.time(300), self.time(310), frozenset("c"))]

    def time(self, column):
        return self.start + column * self.settings.step

    def engine(self, keys=None):
        engine = Engine(self.settings, load_starter())
        engine.add(keys or self.keys)
        engine.mark(self.spans)
        return engine

    def run(self, values=None):
        return self.engine().advance(self.start, self.values if values is None else values)


def assert_same(pieces, whole, columns=slice(None)):
    for field in FIELDS:
        found = np.concatenate([getattr(piece, field) for piece in pieces], axis=1)
        np.testing.assert_allclose(found, getattr(whole, field)[:, columns], 1e-4, 1e-6, err_msg=field)


@pytest.mark.parametrize("seed", SEEDS)
def test_later_points_never_change_earlier_scores(seed):
    case = Case(seed)
    cut = int(case.random.integers(900, 1400))
    other = case.values.copy()
    other[:, cut:] *= case.random.uniform(-5, 5, other[:, cut:].shape)
    first, second = case.run(), case.run(other)
    assert first.flag.any()
    for field in FIELDS:
        np.testing.assert_array_equal(getattr(first, field)[:, :cut], getattr(second, field)[:, :cut])


@pytest.mark.parametrize("seed", SEEDS)
def test_one_step_at_a_time_equals_one_batch(seed):
    case = Case(seed)
    engine = case.engine()
    edges = sorted({0, *case.random.integers(1500, size=20).tolist(), *range(1300, 1501)})
    pieces = [engine.advance(case.time(a), case.values[:, a:b]) for a, b in pairwise(edges)]
    assert_same(pieces, case.run())


@pytest.mark.parametrize("seed", SEEDS)
def test_saved_and_restored_equals_uninterrupted(seed, tmp_path):
    case = Case(seed)
    cut, engine = int(case.random.integers(200, 1300)), case.engine()
    before = engine.advance(case.start, case.values[:, :cut])
    np.savez(tmp_path / "engine.npz", **engine.snapshot())
    restored = Engine.restore(case.settings, load_starter(), dict(np.load(tmp_path / "engine.npz")))
    restored.mark(case.spans)
    assert_same([before, restored.advance(case.time(cut), case.values[:, cut:])], case.run())


@pytest.mark.parametrize("unit", [1e-9, 1 / 60, 1024, 1e12])
@pytest.mark.parametrize("seed", [0, 2])
def test_changing_the_unit_leaves_flags_alone(seed, unit):
    case = Case(seed)
    np.testing.assert_array_equal(case.run(case.values * np.float32(unit)).flag, case.run().flag)


def test_a_series_scores_the_same_whoever_comes_and_goes_beside_it():
    case = Case(0)
    case.settings = replace(case.settings, fleet=FleetSettings(enabled=False))
    engine, late = case.engine(list("abc")), case.engine(list("de"))
    engine.advance(case.start, case.values[:3, :800])
    late.advance(case.start, case.values[3:, :800])
    engine.adopt(late)
    engine.remove(["a", "d"])
    rows = [case.keys.index(key) for key in engine.keys]
    found = engine.advance(case.time(800), case.values[rows, 800:])
    np.testing.assert_allclose(found.score, case.run().score[rows, 800:], 1e-4, 1e-6)


def test_a_snapshot_of_other_settings_is_refused():
    case = Case(0)
    with pytest.raises(StaleSnapshot):
        Engine.restore(replace(case.settings, step=300), load_starter(), case.engine().snapshot())


def test_time_never_runs_backwards():
    case = Case(0)
    engine = case.engine()
    engine.advance(case.start, case.values[:, :10])
    with pytest.raises(ValueError, match="expected 5 series from"):
        engine.advance(case.time(9), case.values[:, 9:20])
