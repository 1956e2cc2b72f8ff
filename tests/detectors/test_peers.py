"""The peers of the accuracy benchmark are computed rightly and never see the labels that judge them."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.data import Labelled, figures
from benchmarks.peers import adaptive_bands, rolling_z, run_peers
from sidecar._domain.track import Track
from tests.support.blocks import START, seasonal

STEP = 300


def with_drops(seed):
    values = seasonal(12, STEP, seed)
    labels = np.zeros(len(values), np.int8)
    for start in range(400, len(values), 333):
        values[start : start + 2] *= 0.1
        labels[start : start + 2] = 1
    values[50:60], labels[50:60] = np.nan, -1
    return Labelled(Track(f"s{seed}", START, STEP, values), labels)


def test_grafanas_bands_follow_its_rules():
    values = np.random.default_rng(0).gamma(3, size=2400).astype(np.float32)
    bands = np.array(adaptive_bands(Track("s", START, STEP, values)))

    def hour(t):
        return values[t - 11 : t + 1]

    for t in range(2100, 2400, 29):
        lively = [hour(u).std() for u in range(t - 311, t + 1) if hour(u).std() > hour(u).mean() / 2]
        lines = [(hour(t).mean(), 2 * np.mean(lively)), (hour(t).mean(), hour(t).mean() / 2)]
        lines += [(hour(t - lag).mean(), 2 * hour(t - lag).std()) for lag in (282, 2010)]
        wanted = hour(t).mean(), min(a - b for a, b in lines), max(a + b for a, b in lines)
        assert bands[:, t] == pytest.approx(wanted, abs=1e-4)


def test_the_rolling_z_score_leaves_out_its_own_point():
    values = seasonal(1, STEP)
    before = values[-61:-1]
    wanted = abs(values[-1] - before.mean()) / before.std()
    assert rolling_z(Track("s", START, STEP, values))[-1] == pytest.approx(wanted, rel=1e-4)


def test_every_peer_finds_plain_drops_and_later_labels_change_no_flag():
    series = [with_drops(seed) for seed in range(2)]
    measured = run_peers(series, 0.5)
    assert len(measured) == 6
    for name, each in measured.items():
        assert figures(each)["incident_recall"] >= 0.6, name
    flipped = [replace(s, labels=np.r_[s.labels[: s.cut(0.5)], 1 - s.labels[s.cut(0.5) :]]) for s in series]
    for name, each in run_peers(flipped, 0.5).items():
        for (after, _), (before, _) in zip(each, measured[name], strict=True):
            assert (after.true_points, after.false_points) == (before.false_points, before.true_points)
