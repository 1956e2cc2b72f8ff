"""Which series are replicas of one another, and which of them a new one can take its memory from."""

import re
from collections.abc import Mapping

import numpy as np

from sidecar._compiled import F32

CURE = "aggregate the label that changes away, as in sum without (LABEL) (...)"
RECENT = 9  # points that give a series' level and noise

_POD = re.compile(r"(.*_)?pod(_name)?")
_REPLICA = re.compile(
    r"(.*_)?(pod|instance|node|host|hostname|replica|replicaset|task|alloc|version|revision|image|build)"
    r"(_(name|id|uid|ip|hash))?|container_id|pod_template_hash|id|uid|pid|ip"
)
# A word with a digit, or Kubernetes' random suffix, which has no vowel.
_GENERATED = re.compile(r"[-_.:/@]([a-z]*\d|[b-df-hj-np-tv-xz]{5,10}\b)|\d")
_ALIKE = 2.0  # the spread of the siblings' levels, in steps of their noise
_FAR = 2.0  # in that spread
_ENOUGH = 3  # siblings whose agreement shows that one more will be like them


def is_replica_label(name: str) -> bool:
    """Whether the label usually says which copy of a thing a series is, and not what it measures."""
    return bool(_REPLICA.fullmatch(name.lower().replace(".", "_")))


def role_of(labels: Mapping[str, str]) -> tuple[str, str] | None:
    """What siblings share: their other labels, and their pods' workload if that has a name.

    None if the series has no replica label.
    """
    fixed = sorted((name, value) for name, value in labels.items() if not is_replica_label(name))
    pods = (value for name, value in sorted(labels.items()) if _POD.fullmatch(name.replace(".", "_")))
    workload = "".join(_GENERATED.split(pod, maxsplit=1)[0] for pod in pods)
    return (repr(fixed), workload) if len(fixed) < len(labels) else None


def choose_sibling(recent: F32, value: float, presumed_alike: bool) -> int | None:
    """The row of `recent`, the siblings' last points, that a series which begins at `value` starts from.

    Siblings that agree say what the newcomer should be. Those with levels of their own say only what it
    should not be: between the two, any of them would make an ordinary newcomer flag.
    """
    levels, noise = np.median(recent, axis=1), np.median(np.abs(np.diff(recent)))
    order = np.argsort(levels, kind="stable")
    low, high = levels[order[[len(order) // 8, -1 - len(order) // 8]]]
    nearest = int(np.abs(levels - value).argmin())
    if presumed_alike or len(levels) >= _ENOUGH:
        spread = high - low
        if spread <= _ALIKE * noise:
            return int(order[len(order) // 2])
        if presumed_alike and not low - _FAR * spread <= value <= high + _FAR * spread:
            return nearest
    return nearest if abs(levels[nearest] - value) <= noise else None
