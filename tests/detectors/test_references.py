"""Each detector against a plain computation of the same thing."""

import warnings

import numpy as np
import pytest
import pywt
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.holtwinters import Holt, SimpleExpSmoothing

from sidecar._detectors.arima import Arima
from sidecar._detectors.deviations import summarise
from sidecar._detectors.diff import Diff
from sidecar._detectors.ewma import Ewma
from sidecar._detectors.historical import HistoricalAverage, HistoricalMad
from sidecar._detectors.holt_winters import HoltWinters
from sidecar._detectors.moving_average import MaOfDiff, SimpleMa, WeightedMa
from sidecar._detectors.muninn import Muninn
from sidecar._detectors.svd import Svd
from sidecar._detectors.threshold import Threshold
from sidecar._detectors.tsd import Tsd, TsdMad
from sidecar._detectors.wavelet import Wavelet
from tests.support.blocks import DAY, outputs, seasonal

HOUR = 3600


def series(days, step):
    return seasonal(days, step).astype(float)


def assert_tail(found, wanted, atol=1e-4):
    """`found` is NaN while it warms up, and then `wanted`."""
    padded = np.r_[np.full(len(found) - len(wanted), np.nan), wanted]
    np.testing.assert_allclose(found, padded, rtol=1e-4, atol=atol)


def deviations(value, sample, robust):
    if not robust:
        return (value - np.mean(sample)) / np.std(sample, ddof=1)
    return (value - np.median(sample)) / (1.4826 * np.median(abs(sample - np.median(sample))))


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


def test_threshold_and_diff():
    x = series(9, HOUR)
    assert_tail(outputs(Threshold(HOUR), x)[0], x)
    for found, lag in zip(outputs(Diff(HOUR), x), (1, 24, 168), strict=True):
        assert_tail(found, x[lag:] - x[:-lag])


@pytest.mark.parametrize("window", [10, 50])
def test_moving_averages(window):
    x = series(0.2, 60)
    before = sliding_window_view(x[:-1], window)
    weighted = np.average(before, axis=1, weights=np.arange(1, window + 1))
    jitter = sliding_window_view(abs(np.diff(x)), window).mean(axis=1)
    assert_tail(outputs(SimpleMa(60, [(window,)]), x)[0], x[window:] - before.mean(axis=1))
    assert_tail(outputs(WeightedMa(60, [(window,)]), x)[0], x[window:] - weighted)
    assert_tail(outputs(MaOfDiff(60, [(window,)]), x)[0], jitter)


def test_ewma_is_statsmodels_simple_smoothing():
    x = series(0.2, 60)
    for found, (alpha,) in zip(outputs(Ewma(60), x), Ewma.grid, strict=True):
        model = SimpleExpSmoothing(x, initialization_method="known", initial_level=x[0])
        assert_tail(found, model.fit(alpha, optimized=False).resid[1:])


@pytest.mark.parametrize("size", [1, 2, 3, 6, 7, 35])
def test_medians_and_mads_of_samples_with_gaps_and_ties(size):
    rng = np.random.default_rng(size)
    samples = rng.normal(size=(size, 300)).round(1).astype(np.float32)
    samples[rng.random(samples.shape) < 0.3] = np.nan
    with warnings.catch_warnings(action="ignore"):  # NumPy warns of columns that are all gaps
        median = np.nanmedian(samples, axis=0)
        off = abs(samples - median)
        wanted = [median, 1.4826 * np.nanmedian(off, axis=0), 1.2533 * np.nanmean(off, axis=0)]
    found = summarise(samples, robust=True, least=1)
    np.testing.assert_allclose(np.where(np.isnan(found[0]), np.nan, found), wanted, atol=1e-6)


@pytest.mark.parametrize(
    ("detector", "days", "robust"),
    [
        (HistoricalAverage(HOUR, [(2,)]), 14, False),
        (HistoricalMad(HOUR, [(2,)]), 14, True),
        (Muninn(HOUR), 30, True),
    ],
    ids=["historical_average", "historical_mad", "muninn"],
)
def test_the_same_time_on_earlier_days(detector, days, robust):
    x = series(33, HOUR)
    wanted = [deviations(x[t], x[t - 24 :: -24][:days], robust) for t in range(72, len(x))]
    assert_tail(outputs(detector, x)[0], wanted)


def test_muninn_tells_a_usual_stray_error_from_a_burst_though_the_mad_is_zero():
    counts = np.random.default_rng(0).poisson(0.1, 31 * 144).astype(float)
    counts[-1] = 10
    found = outputs(Muninn(600), counts)[0]
    assert np.quantile(found[-1440:][counts[-1440:] == 1], 0.9) < 6 < found[-1] / 3


@pytest.mark.parametrize(("kind", "middle"), [(Tsd, np.mean), (TsdMad, np.median)])
def test_tsd(kind, middle):
    step, day = 720, 120  # every second remainder is sampled
    x = series(23, step)
    earlier = [
        x[t - 7 * day :: -7 * day][:3] if t >= 7 * day else x[t - day :: -day] for t in range(day, len(x))
    ]
    left = x[day:] - [middle(each) for each in earlier]
    wanted = [deviations(left[t], left[:t:2][-48:], kind.robust) for t in range(15, len(left))]
    assert_tail(outputs(kind(step, [(3,)]), x)[0], wanted)


def test_tsd_expects_a_quiet_weekend_and_steady_growth():
    x = series(28, 600)
    times = np.arange(len(x)) * 600
    x += 5 * times / DAY - 60 * (times // DAY % 7 >= 5)
    assert abs(outputs(TsdMad(600, [(2,)]), x)[0, -1008:]).max() < 6


@pytest.mark.parametrize("rates", [(0.2, 0.2, 0.2), (0.8, 0.4, 0.6)])
def test_holt_winters_is_statsmodels_damped_holt_on_what_the_season_leaves(rates):
    alpha, beta, gamma = rates
    x = series(5, 300)
    rises = np.diff(x.reshape(-1, 3).mean(axis=1), prepend=x[:3].mean()).reshape(-1, 96)
    learnt = lfilter([0, gamma], [1, gamma - 1], rises, axis=0)
    season = np.interp(np.arange(len(x)), 1 + 3 * np.arange(learnt.size), np.cumsum(learnt))
    model = Holt(
        x - season, damped_trend=True, initialization_method="known", initial_level=x[0], initial_trend=0
    )
    wanted = model.fit(alpha, beta, damping_trend=0.9, optimized=False).resid
    assert_tail(outputs(HoltWinters(300, [rates]), x)[0, :-1], wanted[1:-1])


def test_holt_winters_stays_near_the_noise_for_thirty_weeks_on_the_whole_grid():
    found = outputs(HoltWinters(60), seasonal(210, 60))
    assert max(rms(row[-10_000:]) for row in found) < 2


def test_holt_winters_carries_its_season_across_a_gap():
    x = series(12, 300)
    x[-73:-1] = np.nan  # six hours, in which the wave rises by 30
    assert abs(outputs(HoltWinters(300, [(0.2, 0.2, 0.4)]), x)[0, -1]) < 4


@pytest.mark.parametrize("level", [0, 1e6])
def test_svd_is_lapacks_rank_one_residual(level):
    x = (series(0.15, 60) + level).astype(np.float32).astype(float)
    for found, (rows, columns) in zip(outputs(Svd(60), x), Svd.grid, strict=True):
        matrices = sliding_window_view(sliding_window_view(x, rows + columns - 1), columns, axis=1)
        u, s, vt = np.linalg.svd(matrices, full_matrices=False)
        assert_tail(found, matrices[:, -1, -1] - s[:, 0] * u[:, -1, 0] * vt[:, 0, -1])


def test_wavelet_bands_are_pywavelets_haar_levels():
    x = series(6, 60)
    # PyWavelets' stationary transform looks forwards, so it is given the series backwards.
    low, *details = (part[::-1] for part in pywt.swt(x[::-1], "haar", 6, trim_approx=True, norm=True))
    bands = low, sum(details[:4]), sum(details[4:])
    found = outputs(Wavelet(60, [(3, "low"), (3, "mid"), (3, "high")]), x)
    for t in range(80, len(x), 97):
        first = max(63, (t // 1440 - 3) * 1440)
        wanted = [(band[t] - band[first:t].mean()) / band[first:t].std() for band in bands]
        np.testing.assert_allclose(found[:, t], wanted, atol=1e-4)


def arima_series(ar, ma, seed=0):
    shocks = np.random.default_rng(seed).normal(size=3000)
    return np.cumsum(lfilter([1, *ma], [1, *(-each for each in ar)], shocks))


@pytest.mark.parametrize(
    ("ar", "ma"), [((), ()), ((), (-0.95,)), ((0.6, -0.3), (0.4,)), ((0.5,), (-0.8,)), ((0.9,), (0.5,))]
)
def test_arima_forecasts_as_well_as_statsmodels_maximum_likelihood(ar, ma):
    x = arima_series(ar, ma)
    with warnings.catch_warnings(action="ignore"):  # of starting values, where the order is too high
        wanted = ARIMA(x[:1000], order=(2, 1, 1)).fit().apply(x).resid[1000:]
    found = outputs(Arima(60), x)[0, 1000:]
    assert rms(found) < 1.03 * rms(wanted)
    assert np.corrcoef(found, wanted)[0, 1] > 0.97


def test_arima_follows_a_change_of_dynamics():
    before, after = arima_series((), (-0.9,)), [arima_series((0.8,), (), seed) for seed in (1, 2)]
    x = np.r_[before, after[0], after[0][-1] + after[1]]
    assert rms(outputs(Arima(60), x)[0, -1000:]) < 1.08


def test_arima_recovers_from_a_huge_outlier_within_an_hour():
    x = arima_series((), (-0.8,))
    x[2000] = 1e12
    found = outputs(Arima(60), x)[0]
    assert found[2000] == pytest.approx(1e12)
    assert rms(found[2060:]) < 1.08
