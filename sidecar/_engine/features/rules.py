"""Features of 0 or 1 that state what the data sets cannot teach, as they disagree or lack the case.

The starter model gives each a fixed weight or cap, and labels can overrule it like any other.
"""

from collections.abc import Callable, Mapping

import numpy as np

from sidecar._compiled import F32, Mask

Features = Mapping[str, F32]


def _is_averaged(f: Features) -> Mask:
    """As by `rate(...[5m])`, which makes a minute's outage a level dip of a fifth.

    Plain noise has a smoothness of a third, and its moving average of a half or more.
    """
    return f["smoothness"] > 0.47


def new_for_hour(f: Features) -> Mask:
    """Far beyond all that this hour has seen, though other hours are as noisy."""
    return (
        (f["at_hour.daily"] > 3)
        & (f["at_hour.record"] > 1.3)
        & (f["seasonal.quiet"] < 3)
        & (f["seasonal.share"] > 0.3)
    )


def familiar(f: Features) -> Mask:
    """A brief burst to a multiple of the level, or a job of one size or shape, with three precedents.

    Repeated spikes of less than that are what some teams mean by an incident. So is a loss of nearly all.
    """
    up, share = f["side"] > 0, f["seasonal.share"]
    burst = up & (share >= 1.5) & (f["step_seconds"] * f["event.length"] < 3000)
    job = (f["rarity.alike"] >= 3) & (f["rarity.spread"] < 1.5) & (f["event.size"] >= 6)
    job |= (f["rarity.plateaus"] >= np.maximum(3, 0.6 * f["rarity.precedents"])) & (f["event.size"] >= 1.5)
    loss = ~up & (share > 0.85) & (f["median60.typical"] > 4)
    loss |= ~up & _is_averaged(f) & (share < 0.4) & (f["rarity.length"] * f["step_seconds"] <= 420)
    return (f["rarity.precedents"] >= 3) & (burst | job) & ~loss & ~new_for_hour(f)


def unheard_of(f: Features) -> Mask:
    """Gross, lasting, and twice as large or as long as all that the last weeks had."""
    gross = (f["event.size"] >= 6) & (f["seasonal.share"] > 0.4) & (f["event.length"] >= 2)
    longer = (f["rarity.length"] > 0) & (f["event.length"] > 2 * f["rarity.length"] + 2)
    return gross & (f["rarity.record"] >= 2) & ((f["seasonal.record"] >= 1.5) | longer) & (f["age"] >= 3)


def slight_dip(f: Features) -> Mask:
    """Of a few minutes, and less than a third, unless averaging may have hidden its depth."""
    slight = (abs(f["seasonal.share"]) < 0.3) & (f["event.size"] < 6) & (f["run.length"] < 5)
    return (f["side"] < 0) & slight & ~_is_averaged(f) & ~coarse(f)


def coarse(f: Features) -> Mask:
    """A day of few points has a lower extreme, so the same ratio to it is less of a surprise."""
    return f["step_seconds"] >= 300


def hourly(f: Features) -> Mask:
    """More so, unless much of the value is lost."""
    return (f["step_seconds"] >= 1800) & ((f["side"] > 0) | (f["seasonal.share"] < 0.4))


RULES: tuple[Callable[[Features], Mask], ...] = (
    new_for_hour,
    familiar,
    unheard_of,
    slight_dip,
    coarse,
    hourly,
)
