"""Chooses the one reason, from a fixed list, that is reported with a flag."""

import numpy as np
from numpy.typing import NDArray

from sidecar._domain.detections import REASON
from sidecar._engine.features.pipeline import Rows
from sidecar._kernels.compiled import F32, I64, Mask

_GROSS = 6  # gates, from which an earlier event counts as one of the series' bursts
_INSIDE = 0.8  # of the daily scale


def reason_codes(rows: Rows, series: I64, flags: Mask, forced: Mask, absent: Mask) -> NDArray[np.uint8]:
    """The reason code of each of the [S, T] flags."""
    codes = np.full(flags.shape, REASON["unusual"], np.uint8)
    flagged = np.flatnonzero(flags[series, rows.at])
    codes[series[flagged], rows.at[flagged]] = classify(rows.columns[:, flagged], rows.names)
    codes[forced], codes[forced & absent] = REASON["bound"], REASON["absent"]
    return codes * flags


def classify(columns: F32, names: tuple[str, ...]) -> I64:
    """For each row, the first reason that applies."""
    feature = dict(zip(names, columns, strict=True))
    far, size, sudden = feature["seasonal.daily"], feature["event.size"], feature["seasonal60.daily"]
    lasting = np.maximum(feature["seasonal_area.daily"], feature["seasonal_mean30.daily"])
    larger, longer = (
        size > _GROSS * feature["rarity.several"],
        (size > _GROSS) & (feature["rarity.length"] > 0),
    )
    worse = (larger | longer) & (feature["rarity.precedents"] == 0)
    holds = {
        "frozen": feature["frozen"] > 0,
        "overdue": feature["overdue"] > 0,
        "drift": feature["creeping"] > 0,
        "labelled": feature["rarity.labelled"] > 0,
        "for_hour": (far < np.where(worse, _INSIDE, 1)) & (feature["at_hour.daily"] > 1),
        "worse": worse,
        "unusual": far >= 1,
        "zeros": feature["zeros.daily"] > 1,
        "lasting": lasting > np.maximum(sudden, 1),
        "sudden": sudden > far,
    }
    return np.select(list(holds.values()), [REASON[name] for name in holds], REASON["unusual"])
