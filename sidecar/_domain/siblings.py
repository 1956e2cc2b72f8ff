"""Decides which series are replicas of one another, and whose history a new series can inherit."""

import re
from collections.abc import Mapping

import numpy as np

from sidecar._kernels.compiled import F32

CURE = "aggregate the label that changes away, as in sum without (LABEL) (...)"
RECENT = 9  # points that give a series' level and noise

_POD = re.compile(r"(.*_)?pod(_name)?")
_REPLICA = re.compile(
    r"(.*_)?(pod|instance|node|host|hostname|replica|replicaset|task|alloc|version|revision|image|build)"
    r"(_(name|id|uid|ip|hash))?|container_id|pod_template_hash|id|uid|pid|ip"
)
# Matches a generated part of a pod's name: a word with a digit, or Kubernetes' random suffix, which has no
# vowel.
_GENERATED = re.compile(r"[-_.:/@]([a-z]*\d|[b-df-hj-np-tv-xz]{5,10}\b)|\d")
_ALIKE = 2.0  # Siblings are alike if their levels differ by at most this many times their noise.
_FAR = 2.0  # A new series is far from its siblings if it is this many times their spread beyond them.
_ENOUGH = 3  # If this many siblings are alike, a new one is expected to be like them too.


def is_replica_label(name: str) -> bool:
    """Whether the label usually says which copy of a thing a series is, and not what it measures."""
    return bool(_REPLICA.fullmatch(name.lower().replace(".", "_")))


def role_of(labels: Mapping[str, str]) -> tuple[str, str] | None:
    """What siblings have in common: their non-replica labels, and the name of their pods' workload if any.

    Returns None if the series has no replica label.
    """
    fixed = sorted((name, value) for name, value in labels.items() if not is_replica_label(name))
    pods = (value for name, value in sorted(labels.items()) if _POD.fullmatch(name.replace(".", "_")))
    workload = "".join(_GENERATED.split(pod, maxsplit=1)[0] for pod in pods)
    return (repr(fixed), workload) if len(fixed) < len(labels) else None


def choose_sibling(recent: F32, value: float, presumed_alike: bool) -> int | None:
    """Choose the sibling that a new series inherits from, as a row of `recent`, or None.

    `recent` has each sibling's last points, and `value` is the new series' first point. If the siblings share
    a level, the median one is chosen, so a new series at another level flags. If their levels differ, an
    arbitrary sibling would make a healthy new series flag. The nearest is then chosen only if `value` matches
    it, or if the series is `presumed_alike` and `value` is far beyond all of them.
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
