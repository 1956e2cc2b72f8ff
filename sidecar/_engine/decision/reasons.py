"""The one reason, out of a fixed few, that goes out with a flag."""

import numpy as np
from numpy.typing import NDArray

from sidecar._compiled import F32, I64, Mask
from sidecar._engine.features.pipeline import Rows
from sidecar._verdicts import REASON


def reason_codes(rows: Rows, series: I64, flags: Mask, forced: Mask, absent: Mask) -> NDArray[np.uint8]:
    """For [S, T] flags."""
    codes = np.full(flags.shape, REASON["unusual"], np.uint8)
    flagged = np.flatnonzero(flags[series, rows.at])
    codes[series[flagged], rows.at[flagged]] = classify(rows.columns[:, flagged], rows.names)
    codes[forced], codes[forced & absent] = REASON["bound"], REASON["absent"]
    return codes * flags


def classify(columns: F32, names: tuple[str, ...]) -> I64:
    """The first that holds, for each row."""
    feature = dict(zip(names, columns, strict=True))
    far, size, several = feature["seasonal.daily"], feature["event.size"], feature["rarity.several"]
    worse = (size > 6 * several) | (size > 6) & (
        feature["rarity.length"] > 0
    )  # than gross bursts that it has had
    holds = {
        "frozen": feature["frozen"] > 0,
        "overdue": feature["overdue"] > 0,
        "drift": feature["creeping"] > 0,
        "labelled": feature["rarity.labelled"] > 0,
        "for_hour": np.where(worse, far < 0.8, (far < 1) | (feature["new_for_hour"] > 0))
        & (feature["at_hour.daily"] > 1),
        "worse": worse,
        "sudden": (far < 1) & (feature["seasonal60.daily"] > far),
    }
    return np.select(list(holds.values()), [REASON[name] for name in holds], REASON["unusual"])
