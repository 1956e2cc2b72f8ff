"""The papers' methods do not move when `auto` does.

Their scores are a function of the series, its labels and the detectors, and their flags a function of
those scores. A change to `auto`'s features, memory, starter model or hold must leave both alone.
"""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sidecar._domain.settings import DAY, Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.model.classifier import MUNINN
from sidecar._engine.replay import features_of, replay
from sidecar._learning.train import train
from sidecar._starter import load_starter
from tests.support.running import noise
from tests.support.state import T0

STEP, STEPS = 600, 23 * 144
INCIDENTS = range(700, STEPS, 230)
# For each family of detectors, the sum of its configurations' mean severities on `series()`.
PINNED = {
    "threshold": 3.0104,
    "diff_slot": 0.044782,
    "diff_day": 0.053474,
    "diff_week": 0.045724,
    "simple_ma": 2.0807,
    "weighted_ma": 1.5129,
    "ma_of_diff": 0.22226,
    "ewma": 0.57477,
    "tsd": 4.313,
    "tsd_mad": 9.8562,
    "historical_average": 13.309,
    "historical_mad": 14.047,
    "holt_winters": 3.9573,
    "svd": 0.82126,
    "wavelet_3_low": 0.91477,
    "wavelet_3_mid": 0.69735,
    "wavelet_3_high": 0.55355,
    "wavelet_5_low": 0.9094,
    "wavelet_5_mid": 0.71211,
    "wavelet_5_high": 0.56378,
    "wavelet_7_low": 0.90891,
    "wavelet_7_mid": 0.73455,
    "wavelet_7_high": 0.58212,
    "arima": 0.058003,
    "muninn": 2.8194,
}


def series():
    """Rounded to hundredths, so that earlier days often have equal values, as real gauges do."""
    times = T0 + STEP * np.arange(STEPS)
    values = np.round(3 + np.sin(2 * np.pi * times / DAY) + 0.02 * noise(times, "pinned"), 2)
    for number, column in enumerate(INCIDENTS):
        values[column : column + 1 + number] *= (0.5, 1.7, 1.2)[number % 3]
    values[1500:1520] = np.nan
    return Track("a", T0, STEP, values.astype(np.float32))


def labels(until):
    marked = [(column, column + number) for number, column in enumerate(INCIDENTS) if column < until]
    anomalies = [Span("anomaly", T0 + a * STEP, T0 + b * STEP, frozenset("a"), str(a)) for a, b in marked]
    return [Span("reviewed", T0, T0 + until * STEP), *anomalies]


def mean_severities():
    found = {}
    for inputs in ("severities", "muninn"):
        rows = features_of(series(), Settings(STEP), labels(STEPS), inputs)
        for name, column in zip(rows.names, rows.columns, strict=True):
            family = name.rstrip("0123456789._")
            found[family] = found.get(family, 0) + float(column.mean(dtype=np.float64))
    return found


def test_the_severities_are_pinned():
    assert mean_severities() == pytest.approx(PINNED, rel=1e-3)


@pytest.mark.parametrize("method", ["opprentice", "ads", "muninn"])
def test_scores_ignore_the_starter_model_and_the_role_and_a_flag_is_a_score_over_the_threshold(method):
    track, past, outputs = series(), 2400, []
    for starter, role in (load_starter(), "service"), (replace(load_starter(), bias=3.0), "resource"):
        settings = Settings(STEP, method=method, role=role)
        model = train([track.between(T0, T0 + past * STEP)], labels(past), settings, starter).model
        outputs.append(replay(track, settings, model.by_series.get("a", MUNINN), labels(past)))
    assert_allclose(outputs[0].score, outputs[1].score)
    present = np.isfinite(track.values) & (np.arange(STEPS) > past)
    for output in outputs:
        assert output.flag[0, present].any()
        assert_array_equal(output.flag[0, present], output.score[0, present] >= output.threshold[0])
