"""Compiling: side by side, and whatever has become of the cache."""

import importlib
import sys

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sidecar._compiled import KERNELS, dry_run, impatience
from sidecar._engine.engine import Engine
from sidecar._service.kernels import Compilation, score_samples
from sidecar._settings import Settings
from sidecar._starter import load_starter
from tests.support.running import NOW
from tests.support.state import flip_byte, full_disk, noise

SOURCE = """
from sidecar._compiled import kernel

@kernel
def double(value: int) -> int:
    return 2 * value
"""


@pytest.fixture
def restart(tmp_path, monkeypatch):
    """Gives a kernel as a new process would see it."""
    (tmp_path / "doubling.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def load():
        sys.modules.pop("doubling", None)
        return importlib.import_module("doubling").double

    return load


def compiles(double) -> bool:
    assert double(21) == 42
    return bool(double.entry.stats.cache_misses)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda path: path.write_bytes(b""), lambda path: flip_byte(path, -300)])
def test_a_damaged_cache_is_compiled_again_and_mended(tmp_path, restart, suffix, damage):
    assert compiles(restart())
    damage(next(tmp_path.glob(f"cache/**/*.{suffix}")))
    assert compiles(restart()) and not compiles(restart())


def test_a_cache_on_a_full_disk_costs_only_time(restart):
    double = restart()
    with full_disk():
        assert compiles(double)


def test_a_cache_that_cannot_be_written_is_still_read(restart, monkeypatch):
    def refuse(_):
        raise PermissionError

    assert compiles(restart())
    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    assert not compiles(restart())


def test_another_process_compiles_what_is_missing(restart):
    double = restart()
    Compilation().start(lambda: double(1)).join()
    assert not compiles(double)


def test_the_dry_run_finds_every_kernel_that_scoring_calls(monkeypatch):
    with dry_run() as planned:
        score_samples(["auto"])
    called = set()
    for each in KERNELS:

        def note(*args, each=each, entry=each.entry):
            called.add((each, tuple(map(entry.typeof_pyval, args))))
            return entry(*args)

        monkeypatch.setattr(each, "entry", note)
    score(noise(21, 300))
    assert called and called <= planned.keys()


def score(values):
    engine = Engine(Settings(), load_starter())
    engine.add([str(row) for row in range(len(values))])
    engine.advance(NOW, values[:, :-10], score=False)
    engine.advance(NOW + 60 * (values.shape[1] - 10), values[:, -10:-9])
    return engine.advance(NOW + 60 * (values.shape[1] - 9), values[:, -9:])


def test_kernels_that_are_not_compiled_yet_give_the_same_as_python(monkeypatch):
    values = noise(2, 130)
    values[0, -4:], values[0, 50:60], values[1] = 20, np.nan, 0
    compiled = score(values)
    for each in KERNELS:
        monkeypatch.setattr(each.available, "is_set", lambda: False)
        monkeypatch.setattr(each, "entry", None)
    with impatience():
        interpreted = score(values)
    assert compiled.flag.any()
    assert_array_equal(interpreted.flag, compiled.flag)
    assert_allclose(interpreted.score, compiled.score, atol=0.05)
