"""A checksum of every feature on a fixed series. The starter model stores it, and a test compares it.

Trees know a feature only by its name. If its values change under them, they score wrongly and nothing fails.
"""

import numpy as np

from sidecar._domain.settings import DAY, Settings
from sidecar._domain.track import Track
from sidecar._engine.replay import features_of

CHECKSUM_KEY = "feature_checksums"
_START, _STEP, _DAYS = 19_000 * DAY, 120, 24


def feature_checksums() -> dict[str, float]:
    """Each is a weighted mean, not a hash, so that another processor's rounding changes it little."""
    rows = features_of(Track("{}", _START, _STEP, _fixed_series()), Settings())
    weights = 1 + np.sin(rows.at / 97.0)
    return dict(zip(rows.names, (np.arcsinh(rows.columns) @ weights / len(weights)).tolist(), strict=True))


def _fixed_series() -> np.ndarray:
    """Traffic with weekends, bursts, an outage, a gap, a standstill and a change of level."""
    number = np.arange(_DAYS * DAY // _STEP)
    days = number * _STEP / DAY
    noise = (number * number * 7919 % 10_007) / 10_007 - 0.5  # no random generator, whose streams may change
    values = (100 + 60 * np.sin(2 * np.pi * days)) * np.where(days % 7 >= 5, 0.6, 1) * (1 + 0.1 * noise)
    values[number % 523 < 6] += 150
    values[days >= 20.5] *= 1.5
    for day, length, value in ((11.4, 0.05, 0), (13.2, 0.1, np.nan), (17.3, 0.1, 120)):
        values[(days >= day) & (days < day + length)] = value
    return values.astype(np.float32)
