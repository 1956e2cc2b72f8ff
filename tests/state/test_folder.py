import json
import os
import random
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sidecar._domain.settings import DAY, HISTORY
from sidecar._engine.engine import Engine
from sidecar._learning.model import Outcome
from sidecar._retraining.versions import ModelVersions, Report
from sidecar._starter import load_starter
from sidecar._state.backup import back_up, restore
from sidecar._state.files import StateError, StateUnwritable
from sidecar._state.folder import StateFolder
from tests.support.servers import wait_for
from tests.support.state import (
    PROMETHEUS,
    T0,
    contents,
    flip_byte,
    full_disk,
    keys_of,
    kpi,
    model_with,
    models_of,
    noise,
)


def shelve(state, *thresholds):
    versions = ModelVersions()
    for threshold in thresholds:
        versions = versions.after(Outcome(model_with(threshold), True, "better"), Report(T0))
    assert models_of(state).save(versions, models_of(state).version())


def threshold_of(state):
    return models_of(state).load().current.model.default.threshold


@pytest.mark.parametrize("enter", [StateFolder.open, StateFolder.attach, StateFolder.prepare])
def test_state_from_a_newer_version_is_refused_untouched(tmp_path, enter):
    (tmp_path / "format.json").write_text('{"format": 2, "more": true}')
    with pytest.raises(StateError, match=r"state format 2.*upgrade kpi-sidecar"):
        enter(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["format.json"]


def test_a_damaged_stamp_is_set_aside(tmp_path):
    (tmp_path / "format.json").write_bytes(b"\0\xff")
    with StateFolder.open(tmp_path) as folder:
        assert [path.read_bytes() for path in folder.damaged()] == [b"\0\xff"]
    assert json.loads((tmp_path / "format.json").read_text())["format"] == 1


def test_a_state_dir_that_is_a_file_or_is_missing_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StateError, match="check state_dir"):
        StateFolder.open(tmp_path / "file")
    with pytest.raises(StateError, match="nowhere holds no state"):
        StateFolder.attach(tmp_path / "nowhere")


def test_only_different_shards_of_one_count_share_a_folder(tmp_path):
    with StateFolder.open(tmp_path, 0, 2) as first, StateFolder.open(tmp_path, 1, 2):
        for shard, shards in [(0, 2), (0, 1), (2, 3)]:
            with pytest.raises(StateError, match=r"in use by another kpi-sidecar \(shard 0 of 2\)"):
                StateFolder.open(tmp_path, shard, shards)
        first.kpi(kpi(), PROMETHEUS).history.write(T0, ["a"], noise(1, 5))
        shelve(first.kpi(kpi(), PROMETHEUS), 0.7)
    with StateFolder.open(tmp_path, 2, 3) as heir:
        assert heir.kpi(kpi(), PROMETHEUS).history.end == T0 + 240
        assert threshold_of(heir.kpi(kpi(), PROMETHEUS)) == 0.7


@pytest.mark.parametrize("edit", [{"query": "up"}, {"step": 30}, {"headers": {"X-Scope-OrgID": "shop"}}])
def test_an_edit_starts_another_history_and_undoing_it_brings_the_first_back(folder, edit):
    first = folder.kpi(kpi(), PROMETHEUS)
    first.history.write(T0, ["a"], noise(1, 5))
    first.save_snapshot({"x": np.ones(2)})
    assert folder.kpi(kpi(direction="up"), PROMETHEUS) is first
    edited = folder.kpi(kpi(**edit), PROMETHEUS)
    assert (edited.history.end, edited.history.series(), edited.load_snapshot()) == (None, {}, None)
    edited.history.write(T0, ["a"], noise(1, 5, seed=1))
    assert_array_equal(folder.kpi(kpi(), PROMETHEUS).history.track("a").values, noise(1, 5)[0])


def test_previous_names_carry_state_over_a_rename(folder):
    old = folder.kpi(kpi("old"), PROMETHEUS)
    old.history.write(T0, ["a"], noise(1, 5))
    shelve(old, 0.7)
    renamed = kpi("new", previous_names=["old"])
    assert StateFolder.attach(folder.path).kpi(renamed, PROMETHEUS).history.end == T0 + 240
    new = folder.kpi(renamed, PROMETHEUS)
    old.history.write(T0 + 300, ["a"], noise(1, 1))
    old.save_snapshot({})
    assert (new.history.end, threshold_of(new)) == (T0 + 240, 0.7)
    assert [path.name for path in (folder.path / "kpis").iterdir()] == ["new"]


def test_unused_histories_go_after_five_weeks_and_models_stay(folder):
    def ends():
        outside = StateFolder.attach(folder.path)
        return [outside.kpi(each, PROMETHEUS).history.end for each in kpis]

    kpis = [kpi("removed"), kpi("edited"), kpi("edited", query="up")]
    for each in kpis:
        folder.kpi(each, PROMETHEUS).history.write(T0, ["a"], noise(1, 1))
    shelve(folder.kpi(kpis[0], PROMETHEUS), 0.7)
    folder.prune(["edited"], T0 + HISTORY - DAY)
    assert ends() == [T0, T0, T0]
    folder.prune(["edited"], T0 + HISTORY + DAY)
    assert ends() == [None, None, T0]
    assert threshold_of(folder.kpi(kpis[0], PROMETHEUS)) == 0.7


def test_a_snapshot_and_the_points_since_score_as_if_never_stopped(folder):
    state, keys, values, settings = folder.kpi(kpi(), PROMETHEUS), keys_of(3), noise(3, 900), kpi().settings()
    engine = Engine(settings, load_starter())
    engine.add(keys)
    engine.advance(T0, values[:, :500])
    state.save_snapshot(engine.snapshot())
    state.history.write(T0, keys, values[:, :800])
    expected = engine.advance(T0 + 500 * 60, values[:, 500:]).score[:, 300:]
    restored = Engine.restore(settings, load_starter(), state.load_snapshot())
    for slab in state.history.slabs(restored.keys, restored.next_time):
        restored.advance(slab.start, slab.values)
    assert np.isfinite(expected).all()
    assert_array_equal(restored.advance(T0 + 800 * 60, values[:, 800:]).score, expected)


def test_no_flipped_byte_of_a_snapshot_is_believed_and_each_damaged_one_is_kept(folder):
    state, arrays = folder.kpi(kpi(), PROMETHEUS), {"a/b": np.arange(12.0).reshape(3, 4)}
    state.save_snapshot(arrays)
    [path], spoilt = folder.path.rglob("snapshot.npz"), set()
    whole = path.read_bytes()
    for at in range(len(whole)):
        path.write_bytes(whole)
        data, loaded = flip_byte(path, at), state.load_snapshot()
        if loaded is None:
            spoilt.add(data)
        else:
            assert_array_equal(loaded["a/b"], arrays["a/b"])
    assert len(spoilt) > len(whole) / 2
    assert {path.read_bytes() for path in folder.damaged()} == spoilt


def test_a_full_disk_leaves_what_was_saved_and_saving_resumes(folder):
    state = folder.kpi(kpi(), PROMETHEUS)
    state.save_snapshot({"x": np.ones(500)})
    shelve(state, 0.7)
    before = contents(folder.path / "kpis")
    with full_disk(200):
        assert not folder.writable()
        with pytest.raises(StateUnwritable, match=r"snapshot\.npz"):
            state.save_snapshot({"x": np.zeros(500)})
        with pytest.raises(StateUnwritable, match=r"models\.npz"):
            shelve(state, 0.8)
    assert contents(folder.path / "kpis") == before
    shelve(state, 0.8)
    assert folder.writable() and threshold_of(state) == 0.8


def test_a_save_does_not_overwrite_a_rollback_that_it_has_not_seen(folder):
    state = folder.kpi(kpi(), PROMETHEUS)
    shelve(state, 0.7, 0.8)
    seen = models_of(state).version()
    models_of(StateFolder.attach(folder.path).kpi(kpi(), PROMETHEUS)).roll_back()
    assert models_of(state).save(ModelVersions(), seen) is None
    assert threshold_of(state) == 0.7


def flags(start, *rows):
    score = np.float32(rows)
    return SimpleNamespace(start=T0 + 60 * start, score=score, flag=score >= 0.5, fleet=None)


def outline(alerts):
    return [
        (a.key, (a.start - T0) // 60, (a.end - T0) // 60, a.peak, (a.peak_time - T0) // 60) for a in alerts
    ]


def test_alerts_grow_step_by_step_and_a_replay_does_not_double_them(folder):
    alerts, a, b = folder.kpi(kpi(), PROMETHEUS).alerts, [0, 0.5, 1, 0.75, 0, 0.5], [0, 0, 0, 0, 0.75, 0.5]
    for step in range(6):
        alerts.record(["a", "b"], flags(step, a[step : step + 1], b[step : step + 1]))
    found = alerts.between()
    assert outline(found) == [("a", 5, 5, 0.5, 5), ("b", 4, 5, 0.75, 4), ("a", 1, 3, 1, 2)]
    alerts.record(["a", "b"], flags(2, a[2:], b[2:]))
    assert alerts.between() == found
    assert alerts.between(end=T0 + 180) == alerts.between(T0, T0 + 299, "a") == [alerts.get(found[2].id)]
    alerts.prune(T0 + 240 + HISTORY)
    assert alerts.between() == found[:2]


def test_an_alert_outlasts_failed_queries_and_a_full_disk(folder):
    alerts = folder.kpi(kpi(), PROMETHEUS).alerts
    alerts.record(["a"], flags(0, [1]))
    with full_disk(), pytest.raises(StateUnwritable):
        alerts.flush()
    alerts.record(["a"], flags(4, [0.5, 0]), previous=T0)
    assert outline(alerts.between()) == [("a", 0, 4, 1, 0)]


WRITER = """
import sys, numpy as np
from pathlib import Path
from sidecar._state.folder import StateFolder
from tests.support.state import PROMETHEUS, T0, keys_of, kpi
import os
for _ in sys.stdin:
    if (pid := os.fork()) == 0:
        state = StateFolder.open(Path(sys.argv[1])).kpi(kpi(step=3600), PROMETHEUS)
        first = 0 if state.history.end is None else (state.history.end - T0) // 3600 + 1
        print(os.getpid(), flush=True)
        while True:
            count = 1 + first * 7 % 40
            values = np.float32(np.arange(first, first + count) + np.arange(9)[:, None])
            state.history.write(T0 + 3600 * first, keys_of(9), values)
            first += count
            if first % 5 == 0:
                state.save_snapshot({"x": np.full(1000, first)})
    os.waitpid(pid, 0)
    print("dead", flush=True)
"""


def test_a_writer_killed_at_any_moment_leaves_every_point_right(tmp_path, request):
    def check(path):
        state = StateFolder.attach(path).kpi(kpi(step=3600), PROMETHEUS)
        if (end := state.history.end) is None:
            return 0
        values = state.history.read(keys_of(9), T0, end).values
        assert_array_equal(values, np.arange(values.shape[1]) + np.arange(9)[:, None])
        assert set(state.history.series()) == set(keys_of(9))
        return values.shape[1]

    chance, lengths, path = random.Random(0), [], tmp_path / "state"
    command, pipe = [sys.executable, "-c", WRITER, path], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=request.config.rootpath) as parent:
        for round_ in range(50):
            print(file=parent.stdin, flush=True)
            pid = int(parent.stdout.readline())
            try:
                if round_ % 10 == 9:
                    wait_for(lambda: check(path) > lengths[-1] + 80, "the writer to go on")
                    back_up(path, tmp_path / f"{round_}.zip")
                time.sleep(chance.uniform(0, 0.01))
            finally:
                os.kill(pid, signal.SIGKILL)
            assert parent.stdout.readline() == "dead\n"
            lengths.append(check(path))
    assert lengths == sorted(lengths) and lengths[-1] > 360
    with StateFolder.open(path) as folder:
        folder.kpi(kpi(step=3600), PROMETHEUS).load_snapshot()
        assert folder.damaged() == []
    for round_ in range(9, 50, 10):
        restore(tmp_path / f"{round_}.zip", tmp_path / str(round_), [])
        assert lengths[round_ - 1] <= check(tmp_path / str(round_)) <= lengths[round_]
