from dataclasses import replace
from datetime import datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from benchmarks.fleet import START, Generated
from sidecar._domain.settings import FleetSettings, Settings
from sidecar._domain.track import Track
from sidecar._engine.features.fleet import Fleet, fleet_features, with_fleet
from sidecar._learning.metrics import runs

DAY = 1440
SETTINGS = Settings()


def noise(series=100, points=600, seed=0):
    return np.random.default_rng(seed).normal(100, 1, (series, points)).astype(np.float32)


def new_fleet(size, settings=SETTINGS):
    fleet = Fleet(settings)
    fleet.add([""] * size)
    return fleet


def judge(values, settings=SETTINGS, start=START):
    return new_fleet(len(values), settings).advance(start, values)


def alerts(values, settings=SETTINGS, start=START):
    return list(zip(*runs(judge(values, settings, start).flag[0]), strict=True))


def onsets(values, settings=SETTINGS, start=START):
    return [first for first, _ in alerts(values, settings, start)]


def eventful():
    values = noise(60, 500)
    values[np.random.default_rng(1).random(values.shape) < 0.05] = np.nan
    values[:20, 200:215] += 8
    values[30:, 330:] -= 8
    values[:, 150:158] = np.nan
    values[5, 100], values[6, 120], values[7], values[8, :250] = np.inf, 1e30, 3, np.nan
    return values


def test_the_quantile_is_the_papers_within_a_few_percent():
    values = noise(400, 200).astype(np.float64)
    plain = []
    for now in range(100, 200):
        x, window = np.arange(-60, 0), values[:, now - 60 : now]
        slope, level = np.polyfit(x, window.T, 1)
        usual = np.median(np.abs(window - level[:, None] - slope[:, None] * x), axis=1)
        plain.append(np.quantile(np.abs(values[:, now] - level) / usual, 0.9))
    ours = np.quantile(judge(values).series_surprise[:, 100:], 0.9, axis=0)
    assert ours * 1.09 == pytest.approx(plain, rel=0.1)  # less the allowance for a finite window
    assert np.corrcoef(ours, plain)[0, 1] > 0.8


@pytest.mark.parametrize("size", [200, 3000])
def test_a_shift_of_four_in_a_fifth_flags_within_three_points(size):
    source = Generated(size)
    values = source.points(0, 320)
    values[: size // 5, 300:] += 4 * source.noise[: size // 5]
    (onset,) = onsets(values)
    assert 300 <= onset < 303


def test_the_papers_102_of_3000_are_caught_and_named():
    values = noise(3000, 330)
    values[1000:1102, 300:] += 10
    verdicts = judge(values)
    assert verdicts.flag[0, 300:303].any()
    assert sorted(verdicts.drivers(0, np.argmax(verdicts.flag[0]), limit=102)) == list(range(1000, 1102))


def test_four_quiet_weeks_give_at_most_one_alert():
    assert len(alerts(Generated(200, seed=1).points(0, 28 * DAY))) <= 1


@pytest.mark.parametrize("length", [1, 5, 20, 45])
def test_an_event_is_one_alert_from_its_start_to_its_end(length):
    values = noise()
    values[:20, 300 : 300 + length] -= 8
    assert alerts(values) == [(300, 300 + length + 2)]


def test_a_lasting_shift_is_one_alert_of_one_window():
    values = noise()
    values[:20, 300:] += 8
    assert alerts(values) == [(300, 362)]
    assert set(judge(values).drivers(0, 350, limit=20)) == set(range(20))


@pytest.mark.parametrize("step", [5, 60, 300, 3600])
def test_the_flag_stays_up_for_two_minutes_at_any_step(step):
    values = noise()
    values[:30, 300] += 20
    ((first, end),) = alerts(values, Settings(step=step))
    assert first == 300 and (end - 1 - first) * step >= 120


def test_min_duration_drops_a_short_event_and_delays_a_long_one():
    values = noise()
    values[:20, 200:204] += 8
    values[:20, 400:420] += 8
    assert onsets(values, Settings(min_duration=300)) == [405]


def test_a_huge_event_does_not_blind_it_to_a_small_one():
    values = noise(200, 2 * DAY + 600)
    values[:, 300:320] += 1e6
    values[:40, 345:350] += 4
    values[:40, 2 * DAY + 300 : 2 * DAY + 305] += 4
    assert onsets(values) == [300, 345, 2 * DAY + 300]


def test_constant_series_neither_dilute_nor_disturb():
    values = noise(1000)
    values[100:] = 7
    values[:20, 300:310] += 6
    assert onsets(values) == [300]


@pytest.mark.parametrize("rate", [0.005, 0.03, 0.1, 0.5, 3])
def test_sparse_counts_stay_quiet_until_many_burst(rate):
    values = np.random.default_rng(0).poisson(rate, (200, 3 * DAY)) / 60
    values[:50, -20:-10] += 15 / 60
    assert onsets(values) == [3 * DAY - 20]


def test_gaps_and_a_shrinking_fleet_stay_quiet():
    values = noise(1000, 1200)
    values[:, 200:235] = values[:, 400:600] = values[25:, 800:] = np.nan
    values[:500, 300:330] = np.nan
    assert alerts(values) == []


def test_replacing_every_series_keeps_the_history_and_stays_quiet():
    fleet = new_fleet(1000)
    for hour in range(8):
        verdicts = fleet.advance(START + hour * 3600, noise(1000, 60, seed=hour) * 10**hour)
        assert not verdicts.flag.any()
        fleet.add([""] * 1000)
        fleet.take(range(1000, 2000))
    assert np.isfinite(verdicts.surprise[0, 25:]).all()


def test_noise_that_swells_every_day_stays_quiet():
    values = noise(200, 5 * DAY) - 100
    values[:, np.arange(5 * DAY) % DAY > 700] *= np.float32(3)
    assert [onset for onset in onsets(values) if onset > DAY] == []


def test_a_nightly_job_is_learned_across_a_clock_change_and_hides_no_greater_event():
    zone = ZoneInfo("Europe/Berlin")
    start = int(datetime(2025, 3, 26, tzinfo=zone).timestamp())
    jobs = [(int(datetime(2025, 3, day, 4, tzinfo=zone).timestamp()) - start) // 60 for day in range(26, 32)]
    values = noise(60, 6 * DAY)
    for job in jobs:
        values[:30, job : job + 25] += 15
    values[30:, jobs[-1] + 10 : jobs[-1] + 15] += 80
    assert onsets(values, Settings(timezone="Europe/Berlin"), start) == [jobs[0], jobs[-1] + 10]


@pytest.mark.parametrize("unit", [1e-9, 1e12, -3])
def test_the_unit_does_not_matter(unit):
    values = eventful()
    values[6, 120] = 1e6
    assert onsets(values) == [200, 330]
    assert alerts(values * np.float32(unit)) == alerts(values)


@pytest.mark.parametrize("edges", [range(501), [0, 7, 150], [0, 205, 206, 340, 500]])
def test_pieces_skips_and_restores_equal_one_batch(edges):
    values, fleet = eventful(), new_fleet(60)
    whole = judge(values)
    for first, end in pairwise(edges):
        if np.isnan(values[:, first:end]).all():
            continue
        part = fleet.advance(START + first * 60, values[:, first:end])
        fleet = Fleet.restore(SETTINGS, fleet.snapshot())
        for name in ("flag", "surprise", "series_surprise", "features"):
            np.testing.assert_array_equal(getattr(part, name), getattr(whole, name)[..., first:end])


def test_a_series_alone_gets_the_features_that_it_had_in_the_fleet():
    values = eventful()
    whole = judge(values)
    assert whole.features[1, :20, 200][whole.features[0, :20, 200] > 0].min() > 0.6
    tracks = with_fleet([Track(str(row), START, 60, each) for row, each in enumerate(values)], SETTINGS)
    for row, track in enumerate(tracks):
        np.testing.assert_array_equal(
            fleet_features(SETTINGS, track.values, track.fleet), whole.features[:, row]
        )
    late = tracks[8].between(START + 250 * 60, tracks[8].end)
    np.testing.assert_array_equal(
        fleet_features(SETTINGS, late.values, late.fleet), whole.features[:, 8, 250:]
    )


def test_only_tracks_that_overlap_form_a_fleet():
    tracks = [Track(str(row), START + row * 60, 60, each) for row, each in enumerate(noise(25, 200))]
    *together, apart = with_fleet([*tracks, replace(tracks[0], start=START + 10**8 * 60)], SETTINGS)
    assert apart.fleet is None
    assert all(len(track.fleet) == 200 for track in together)
    np.testing.assert_array_equal(together[0].fleet[24:], together[24].fleet[:-24])


def test_groups_are_judged_apart_and_forgotten_when_empty():
    fleet, values = Fleet(SETTINGS), noise(125)
    fleet.add(["small"] * 5 + ["a", "b"] * 60)
    values[5:45:2, 300:] += 10
    before = fleet.advance(START, values[:, :290])
    assert np.isnan(before.surprise[0]).all() and not before.features[:, :5].any()
    fleet.take(range(124, 4, -1))
    after = fleet.advance(START + 290 * 60, values[:4:-1, 290:310])
    assert dict(zip(after.groups, after.flag[:, -1], strict=True)) == {"a": True, "b": False}
    fleet.take([])
    assert all(array.size == 0 for array in fleet.snapshot().values())


def test_it_can_be_turned_off():
    verdicts = judge(eventful(), Settings(fleet=FleetSettings(enabled=False)))
    assert np.isnan(verdicts.surprise).all() and not verdicts.flag.any()


def test_state_is_small_and_refused_under_another_window():
    arrays = new_fleet(20).snapshot()
    assert sum(array.nbytes for array in arrays.values()) < 20 * 1000
    with pytest.raises(ValueError, match="another layout"):
        Fleet.restore(Settings(fleet=FleetSettings(window=30)), arrays)
