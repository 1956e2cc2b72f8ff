"""Compiling the kernels in other processes, and their cache when it is damaged, full or read-only."""

import importlib
import sys

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sidecar._domain.settings import Settings
from sidecar._engine.engine import Engine
from sidecar._kernels.compiled import KERNELS, dry_run, interpret_while_compiling
from sidecar._service.kernels import Compilation, score_samples
from sidecar._starter import load_starter
from tests.support.running import NOW
from tests.support.state import flip_byte, full_disk, noise

SOURCE = """
from sidecar._kernels.compiled import kernel

@kernel
def double(value: int) -> int:
    return 2 * value
"""


@pytest.fixture
def restart(tmp_path, monkeypatch):
    """Gives a kernel as a new process would see it."""
    (tmp_path / "doubling.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def load():
        sys.modules.pop("doubling", None)
        return importlib.import_module("doubling").double

    return load


def compiles(double) -> bool:
    assert double(21) == 42
    return bool(double.entry.stats.cache_misses)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:2000]),
        lambda path: flip_byte(path, 5),
        lambda path: flip_byte(path, -300),
    ],
)
def test_a_damaged_cache_is_compiled_again_and_mended(tmp_path, restart, damage):
    assert compiles(restart())
    (path,) = (tmp_path / "cache").iterdir()
    damage(path)
    assert compiles(restart()) and not compiles(restart())


def test_a_cache_on_a_full_disk_costs_only_time(restart):
    double = restart()
    with full_disk():
        assert compiles(double)
    assert compiles(restart()) and not compiles(restart())


def test_a_cache_that_cannot_be_written_is_still_read(restart, monkeypatch):
    def refuse(**_):
        raise PermissionError

    assert compiles(restart())
    monkeypatch.setattr("tempfile.TemporaryFile", refuse)  # file modes would not stop root
    double = restart()
    assert not double.cache.is_writable() and not compiles(double)


def test_a_changed_source_replaces_its_cached_kernel(tmp_path, restart):
    assert compiles(restart())
    (tmp_path / "doubling.py").write_text(SOURCE.replace("2 * value", "value + 1000"))
    assert restart()(21) == 1021
    assert len(list((tmp_path / "cache").iterdir())) == 1


@pytest.mark.parametrize("name", ["_reduce", "_rebuild"])
def test_kernels_still_work_if_numba_drops_a_private_name(restart, monkeypatch, caplog, name):
    monkeypatch.delattr(f"numba.core.compiler.CompileResult.{name}")
    assert compiles(restart()) and compiles(restart())
    assert "double" in caplog.text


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
            called.add((each, tuple(map(numba.typeof, args))))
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
    with interpret_while_compiling():
        interpreted = score(values)
    assert compiled.flag.any()
    assert_array_equal(interpreted.flag, compiled.flag)
    assert_allclose(interpreted.score, compiled.score, atol=0.05)
