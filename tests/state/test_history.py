import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sidecar._domain.settings import DAY, HISTORY, HOUR, WEEK
from sidecar._engine.features.fleet import Fleet, fleet_features
from sidecar._state.files import StateUnwritable
from sidecar._state.folder import StateFolder
from tests.support.state import PROMETHEUS, T0, contents, flip_byte, full_disk, keys_of, kpi, noise


def history_of(folder, **keys):
    return folder.kpi(kpi(**keys), PROMETHEUS).history


def seen_from_outside(folder, **keys):
    return history_of(StateFolder.attach(folder.path), **keys)


writes = st.tuples(st.integers(0, 800), st.integers(1, 400), st.sets(st.integers(0, 4)), st.booleans())


@settings(max_examples=25)
@given(st.lists(writes, min_size=1, max_size=6))
def test_any_writes_and_restarts_read_back_as_one_array(plan):
    keys, expected, known = keys_of(5), np.full((5, 1200), np.nan, np.float32), np.zeros(1200, bool)
    with tempfile.TemporaryDirectory() as path:
        folder = StateFolder.open(Path(path))
        for seed, (column, steps, rows, restart) in enumerate(plan):
            values = noise(len(rows), steps, seed)
            values[values > 101], values[values < 98] = np.nan, np.inf
            history_of(folder).write(T0 + 60 * column, [keys[row] for row in rows], values)
            expected[list(rows), column : column + steps], known[column : column + steps] = values, True
            if restart:
                folder.close()
                folder = StateFolder.open(Path(path))
        for history in (history_of(folder), seen_from_outside(folder)):
            slab = history.read(keys, T0, T0 + 60 * 1199)
            assert_array_equal(slab.values, expected)
            assert_array_equal(slab.known, known)
            assert [history.start, history.end] == list(T0 + 60 * np.flatnonzero(known)[[0, -1]])
        folder.close()


@pytest.mark.parametrize(("missing", "failed"), [("ignore", np.nan), ("zero", np.inf)])
def test_a_failed_query_differs_from_an_absent_point(folder, missing, failed):
    history = history_of(folder, missing=missing)
    history.write(T0, ["a"], np.float32([[1]]))
    history.write(T0 + 60, [], np.zeros((0, 1), np.float32))
    history.write(T0 + 180, ["a"], np.float32([[4]]))
    assert_array_equal(history.track("a").values, [1, np.nan, failed, 4])
    assert [(slab.start - T0, slab.values.shape[1]) for slab in history.slabs(["a"])] == [(0, 2), (180, 1)]


def test_tracks_begin_with_their_series_and_slabs_are_bounded(folder):
    history, values = history_of(folder), noise(2, 1000)
    values[1, :400] = np.nan
    history.write(T0, ["a", "b"], values)
    assert [(track.key, track.start) for track in history.tracks(["b", "x", "a"])] == [
        ("b", T0 + 24000),
        ("a", T0),
    ]
    assert_array_equal(history.track("a", T0 + 61, T0 + 299).values, values[0, 2:5])
    assert history.track("b", end=T0 + 60) is None
    slabs = list(history.slabs(["a", "b"], points=600))
    assert max(slab.values.size for slab in slabs) == 600
    assert_array_equal(np.hstack([slab.values for slab in slabs]), values)


def test_a_series_alone_gets_the_fleet_features_that_it_had_in_its_group(folder):
    history, keys, values, config = history_of(folder), keys_of(45), noise(45, 500), kpi().settings()
    fleet = Fleet(config)
    fleet.add(["eu"] * 21 + ["us"] * 21 + ["few"] * 3)
    history.write(T0, keys, values)
    verdicts = fleet.advance(T0, values)
    history.stage_fleet(T0, keys, verdicts)
    history.flush()
    eu, us, few = seen_from_outside(folder).tracks([keys[0], keys[30], keys[44]])
    assert verdicts.features[:, 30].any() and few.fleet is None
    assert_array_equal(fleet_features(config, eu.values, eu.fleet), verdicts.features[:, 0])
    assert_array_equal(fleet_features(config, us.values, us.fleet), verdicts.features[:, 30])


def test_five_weeks_are_kept_even_if_the_clock_leaps_a_year(folder):
    history, steps = history_of(folder, step=3600), 7 * WEEK // HOUR
    history.write(T0, ["a"], noise(1, steps))
    end = history.end
    history.prune(end)
    assert end - HISTORY - WEEK < history.start <= end - HISTORY
    history.write(end + 365 * DAY, [], np.zeros((0, 1), np.float32))
    history.prune(end + 365 * DAY)
    history.rewind(end - HOUR)
    assert history.end == seen_from_outside(folder, step=3600).end == end - HOUR
    assert np.isfinite(history.track("a").values).sum() >= (HISTORY - WEEK) // HOUR
    assert history.series()["a"].last == end - HOUR


def test_disk_levels_off_when_every_pod_is_replaced_hourly(folder):
    history, sizes = history_of(folder), []
    for hour in range(6 * 24):
        now = T0 + hour * HOUR
        history.write(now, keys_of(20, f"pod{hour:03}"), noise(20, 60))
        history.forget([key for key, series in history.series().items() if series.last < now - DAY])
        history.prune(now)
        if hour % 24 == 23:
            sizes.append(sum(map(len, contents(folder.path).values())))
    assert sizes[-1] < 1.05 * sizes[2]
    assert len(history.series()) == 25 * 20


def test_forgotten_series_leave_the_blocks_that_they_share_with_a_living_one(folder):
    history, keys, values = history_of(folder), keys_of(10), noise(10, 1100)
    history.write(T0, keys, values)
    block = history.blocks.folder / f"{T0}.block"
    before = block.stat().st_size
    history.forget(keys[1:])
    history.prune(history.end)
    assert block.stat().st_size < before / 4
    assert_array_equal(history.track(keys[0]).values, values[0])
    assert list(seen_from_outside(folder).series()) == keys[:1]


@pytest.mark.parametrize("room", [0, 300])
def test_points_wait_in_memory_while_the_disk_is_full(folder, room):
    history, keys, values = history_of(folder), keys_of(9), noise(9, 400)
    history.write(T0, keys[:8], values[:8, :1])
    values[8, 0] = np.nan
    for column in range(1, 399, 2):
        with full_disk(room), pytest.raises(StateUnwritable, match="free some space"):
            history.write(T0 + 60 * column, keys, values[:, column : column + 2])
    assert_array_equal(history.track(keys[0]).values, values[0, :399])
    history.write(T0 + 60 * 399, keys, values[:, 399:])
    assert_array_equal(seen_from_outside(folder).read(keys, T0, history.end).values, values)
    assert set(seen_from_outside(folder).series()) == set(keys)
    assert folder.damaged() == []


def test_half_a_record_is_dropped_and_the_log_goes_on(folder):
    history, values = history_of(folder), noise(1, 4)
    history.write(T0, ["a"], values[:, :2])
    history.write(T0 + 120, ["a"], values[:, 2:3])
    folder.close()
    log = history.blocks.folder / f"{T0}.log"
    log.write_bytes(log.read_bytes()[:-3])
    with StateFolder.open(folder.path) as again:
        assert history_of(again).end == T0 + 60
        history_of(again).write(T0 + 120, ["a"], values[:, 2:])
        assert_array_equal(seen_from_outside(again).track("a").values, values[0])
        assert again.damaged() == []


@pytest.mark.parametrize(
    ("name", "at"), [("block", 2), ("block", 30), ("block", -5), ("log", -5), ("log", 6)]
)
def test_a_damaged_file_is_set_aside_and_its_steps_become_failed_queries(folder, name, at):
    history, values = history_of(folder), noise(1, 800)
    history.write(T0, ["a"], values)
    lost = slice(360, 720) if name == "block" else slice(720, 800)
    spoilt = flip_byte(history.blocks.folder / f"{T0 + 60 * lost.start}.{name}", at)
    values[0, lost] = np.nan
    assert_array_equal(seen_from_outside(folder).read(["a"], T0, history.end).values, values)
    assert folder.damaged() == []
    slab = history.read(["a"], T0, history.end)
    assert_array_equal(slab.values, values)
    assert_array_equal(slab.known, ~np.isnan(values[0]))
    history.write(T0 + 60 * lost.start, ["a"], noise(1, 1))
    assert [path.read_bytes() for path in folder.damaged()] == [spoilt]


def test_the_series_are_found_again_when_their_records_are_damaged(folder):
    history, values = history_of(folder), noise(2, 800)
    values[1, 500:] = np.nan
    history.write(T0, ["a", "b"], values)
    before = history.series()
    folder.close()
    flip_byte(history.blocks.folder / "records.db", 0)
    with StateFolder.open(folder.path) as again:
        assert history_of(again).series() == before
        assert len(again.damaged()) == 1


def test_the_time_of_each_last_point_survives_without_a_clean_stop(folder):
    history = history_of(folder)
    for column in range(25):
        keys = ["a", "b", "c"][: 3 - (column > 3) - (column > 22)]
        history.write(T0 + 60 * column, keys, noise(len(keys), 1))
    lasts = {key: (series.last - T0) // 60 for key, series in seen_from_outside(folder).series().items()}
    assert lasts == {"a": 24, "b": 22, "c": 3}
