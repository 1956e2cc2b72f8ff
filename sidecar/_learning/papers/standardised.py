"""ADS's Table I on a standardised series, and how a forest that reads it is moved to a series' own unit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sidecar._detectors import DETECTORS
from sidecar._domain.settings import Settings
from sidecar._domain.track import Span, Track
from sidecar._engine.model.classifier import Classifier
from sidecar._engine.replay import features_of
from sidecar._kernels.compiled import F32, F64, I64

Scale = tuple[float, float]  # a series' mean and standard deviation
STANDARD: Scale = (0.0, 1.0)

_ONE_WEEK_ONLY = ("tsd", "tsd_mad", "historical_average", "historical_mad")
_FARTHEST = 1e9  # standard deviations: scikit-learn's sums must stay within float32
_TABLE = [kind(60, kind.grid[:1] if kind.family in _ONE_WEEK_ONLY else None) for kind in DETECTORS]
NAMES = tuple(name for detector in _TABLE for name in detector.names)
_IN_UNIT = frozenset(name for detector in _TABLE if detector.in_series_unit for name in detector.names)


def severities(track: Track, scale: Scale, settings: Settings, spans: Sequence[Span] = ()) -> tuple[F32, I64]:
    """The columns, [NAMES, N], of the points that the engine would score, and where those are."""
    rows = features_of(track, settings, spans, "severities")
    columns = rows.columns[[rows.names.index(name) for name in NAMES]][:, rows.warm]
    offset, factor = _units(NAMES, scale)
    columns = np.clip((columns - offset[:, None]) / factor[:, None], -_FARTHEST, _FARTHEST)
    return columns.astype(np.float32), rows.at[rows.warm]


def rescaled(classifier: Classifier, old: Scale, new: Scale) -> Classifier:
    """The engine computes raw severities, so a series' scale is folded into its forest's splits."""
    forests = []
    for forest in classifier.forests:
        old_offset, old_factor = (each[forest.feature] for each in _units(forest.names, old))
        new_offset, new_factor = (each[forest.feature] for each in _units(forest.names, new))
        split = (forest.split - old_offset) / old_factor * new_factor + new_offset
        limit = np.finfo(np.float32).max  # only a leaf's split is infinite
        split = np.where(np.isinf(forest.split), forest.split, np.clip(split, -limit, limit))
        forests.append(replace(forest, split=split.astype(np.float32)))
    return replace(classifier, forests=tuple(forests))


def _units(names: Sequence[str], scale: Scale) -> tuple[F64, F64]:
    """Only the simple threshold, whose severity is the value's size, keeps the series' mean."""
    mean, deviation = scale
    offset = [abs(mean) if name == "threshold" else 0.0 for name in names]
    return np.array(offset), np.array([deviation if name in _IN_UNIT else 1.0 for name in names])
