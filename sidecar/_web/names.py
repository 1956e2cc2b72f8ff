"""Chooses the Prometheus labels by which the review page names a KPI's series.

A Kubernetes series has a dozen labels, of which most are the same for every series and several are opaque
ids. Its name on the page uses only as many labels as it takes to tell the series apart.
"""

import re
from collections.abc import Sequence

from sidecar._sources.series import series_labels

_ROOM = 64  # characters; while a name is no longer than this, it keeps labels that are not strictly needed
_MOST_COMPARED = 20_000  # series
_OPAQUE = re.compile(r"(^|[_.])(id|uid|uuid|ip|hash|digest|sha)$")
_FAMILIAR = re.compile(
    r"(^|[_.])(service|app|job|deployment|pod|container|host|device|mountpoint)([_.]name)?$"
)


_latest: dict[str, tuple[list[str], tuple[str, ...]]] = {}  # each KPI's last answer, with its series


def naming_labels(kpi: str, keys: list[str]) -> tuple[str, ...]:
    """The names of the labels that set a KPI's series apart, the one with the most values first."""
    keys, known = keys[:_MOST_COMPARED], _latest.get(kpi)
    if known is None or known[0] != keys:
        known = _latest[kpi] = keys, _choose(keys)
    return known[1]


def _choose(keys: list[str]) -> tuple[str, ...]:
    series = list(map(series_labels, keys))
    columns = {name: [each.get(name, "") for each in series] for name in sorted(set().union(*series))}
    variety = {name: len(set(values)) for name, values in columns.items()}
    width = {name: len(f"{name}=, ") + sum(map(len, values)) / len(keys) for name, values in columns.items()}

    def readability(name: str) -> tuple[bool, bool, float]:
        return name != "__name__" and not _OPAQUE.search(name), bool(_FAMILIAR.search(name)), -width[name]

    def rows(names: Sequence[str]) -> set[tuple[str, ...]]:
        return set(zip(*(columns[name] for name in names), strict=True))

    ranked = sorted(columns, key=readability)
    chosen = [name for name in ranked if variety[name] > 1 or (len(keys) == 1 and name != "__name__")]
    for name in list(chosen):
        rest = [each for each in chosen if each != name]
        is_clutter = sum(width[each] for each in chosen) > _ROOM or not readability(name)[0]
        if is_clutter and len(rows(rest)) == len(keys):
            chosen = rest
    if not all(map(any, rows(chosen))):  # a series that has none of these labels needs a name too
        chosen += [name for name in ranked if variety[name] == 1 and name != "__name__"][-1:]
    return tuple(sorted(chosen, key=lambda name: (not all(columns[name]), -variety[name], name)))
