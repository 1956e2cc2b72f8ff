"""The simpler methods that the sidecar is measured against.

Each scores whole series causally and flags above the level with the best PC-Score on their training
parts. A series with ten incidents there has its own level. The others share one, which serves them
far better than a level chosen on two or three incidents. Grafana's bands are also measured as they
are shipped, with no labels.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.data import Labelled, Measured, measure
from sidecar._domain.settings import DAY, HOUR, WEEK, Preference, Settings
from sidecar._domain.track import Track
from sidecar._engine.replay import features_of
from sidecar._kernels.compiled import F32, F64
from sidecar._learning import metrics

_OWN_INCIDENTS = 10
_FLAGGED_SHARES = np.geomspace(1e-5, 0.1, 60)  # of the training points, at each level that is tried
_VOTING_QUANTILE = 0.99
_USUAL = Preference()


def run_peers(
    series: Sequence[Labelled], fraction: float, preference: Preference = _USUAL
) -> dict[str, list[Measured]]:
    """For each peer, how it did on each series after the training share `fraction`."""
    pasts = [each.head(each.cut(fraction)) for each in series]
    scores = peer_scores([each.track for each in series], pasts)
    levels = {name: choose_levels(each, pasts, preference) for name, each in scores.items()}
    scores["grafana_bands_as_shipped"] = scores["grafana_bands"]
    levels["grafana_bands_as_shipped"] = [1.0] * len(series)
    return {
        name: [
            measure(each, score, score > level, fraction)
            for each, score, level in zip(series, scores[name], levels[name], strict=True)
        ]
        for name in scores
    }


def peer_scores(tracks: Sequence[Track], pasts: Sequence[Labelled]) -> dict[str, list[F64]]:
    """Each peer's scores on each track's grid. `pasts` are the tracks' training parts."""
    scores: dict[str, list[F64]] = defaultdict(list)
    areas = []
    for track, past in zip(tracks, pasts, strict=True):
        severities = _severities(track, past)
        scores["grafana_bands"].append(grafana_bands(track))
        scores["rolling_z"].append(rolling_z(track))
        # Opprentice's two static combinations. A severity counts as a half, or as a vote, at its level.
        scores["normalised_sum"].append(np.minimum(severities / 2, 1).mean(axis=0, dtype=float))
        scores["majority_vote"].append((severities > 1).mean(axis=0))
        labels = _training(past, past.labels)
        areas.append([metrics.curve(labels, _training(past, each)).area for each in severities])
    for track, past, own in zip(tracks, pasts, areas, strict=True):
        best = np.argmax(own if _stands_alone(past) else np.mean(areas, axis=0))
        scores["best_detector"].append(_severities(track, past)[best].astype(float))
    return scores


def choose_levels(scores: Sequence[F64], pasts: Sequence[Labelled], preference: Preference) -> list[float]:
    parts = [
        (_training(past, past.labels), _training(past, score))
        for past, score in zip(pasts, scores, strict=True)
    ]
    shared = _best_level(parts, preference)
    return [
        _best_level([part], preference) if _stands_alone(past) else shared
        for part, past in zip(parts, pasts, strict=True)
    ]


def grafana_bands(track: Track) -> F64:
    """The distance from the middle line, where 1 is the band's edge. The alert's `for` is left out."""
    middle, lower, upper = adaptive_bands(track)
    off = track.values - middle
    return _ratio(abs(off), np.where(off > 0, upper - middle, middle - lower))


def adaptive_bands(track: Track) -> tuple[F64, F64, F64]:
    """The middle, lower and upper line of `rules/adaptive.yml` in grafana/promql-anomaly-detection.

    The widest of three bands counts. Two lie about the last hour's mean: half of that mean, and twice
    the 26-hour mean of those hourly deviations that exceeded half their own mean. The third is two
    deviations about the hour that surrounds this time a day and a week ago. The rules drop values
    that are not positive; they are kept here, because some benchmark series are standardised.
    """
    mean, deviation = _rolling(track.values, HOUR // track.step)
    lively = np.where(deviation > 0.5 * abs(mean), deviation, np.nan)
    reach = np.fmax(2 * _rolling(lively, 26 * HOUR // track.step)[0], 0.5 * abs(mean))
    lower, upper = mean - reach, mean + reach
    for period in (DAY, WEEK):
        lag = (period - HOUR // 2) // track.step
        lower = np.fmin(lower, _delayed(mean - 2 * deviation, lag))
        upper = np.fmax(upper, _delayed(mean + 2 * deviation, lag))
    return mean, lower, upper


def rolling_z(track: Track) -> F64:
    """Standard deviations from the mean of the 60 steps before."""
    mean, deviation = (_delayed(each, 1) for each in _rolling(track.values, 60))
    return _ratio(abs(track.values - mean), deviation)


def _severities(track: Track, past: Labelled) -> F32:
    """Opprentice's 133 on the track's grid, each over its 0.99 quantile in training."""
    rows = features_of(track, Settings(step=track.step), inputs="severities")
    grid = np.zeros((len(rows.names), len(track.values)), np.float32)
    for row, severity in zip(grid, rows.columns, strict=True):
        row[rows.at] = _ratio(severity, np.quantile(severity[rows.at < len(past.labels)], _VOTING_QUANTILE))
    return grid


def _training(past: Labelled, array: NDArray[Any]) -> NDArray[Any]:
    return array[: len(past.labels)][past.present]


def _stands_alone(past: Labelled) -> bool:
    return len(metrics.runs(_training(past, past.labels) == metrics.ANOMALY)[0]) >= _OWN_INCIDENTS


def _best_level(parts: Sequence[tuple[metrics.Labels, F64]], preference: Preference) -> float:
    def worth(level: float) -> float:
        counts = sum((metrics.count(labels, scores > level) for labels, scores in parts), metrics.Counts())
        found = counts.precision(preference.per) or 0.0, counts.recall(preference.per) or 0.0
        return float(metrics.pc_score(*found, preference))

    levels = np.quantile(np.concatenate([scores for _, scores in parts]), 1 - _FLAGGED_SHARES)
    return float(max(levels, key=worth))


def _rolling(values: F32 | F64, window: int) -> tuple[F64, F64]:
    """PromQL's `avg_over_time` and `stddev_over_time`, over `window` steps up to each point."""
    present = np.isfinite(values)
    origin = float(values[present.argmax()])  # keeps the squares of a series with a high level precise
    off = np.where(present, values.astype(np.float64) - origin, 0)
    count, total, squares = (
        np.convolve(each, np.ones(window))[: len(off)] for each in (present, off, off**2)
    )
    with np.errstate(invalid="ignore"):
        mean = total / count
        return origin + mean, np.sqrt(np.maximum(squares / count - mean**2, 0))


def _delayed(values: F64, lag: int) -> F64:
    return np.r_[np.full(lag, np.nan), values][: len(values)]


def _ratio(size: F32 | F64, scale: F64 | float) -> F64:
    """0 where either is unknown, and at most a million where the scale is 0."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nan_to_num(size / np.maximum(scale, 1e-6 * size)), np.float64)
