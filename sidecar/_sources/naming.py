"""The labels under which a series is exported."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache

from sidecar._config import KpiConfig
from sidecar._sources.series import rank, series_labels

# A scrape sets `job` and `instance`, and an alert sets the next three. promtool allows `le` and `quantile`
# only on histograms and summaries. We add `series_id` to series that would otherwise have the same labels.
_RESERVED = frozenset(
    {"job", "instance", "alertname", "alertstate", "severity", "le", "quantile", "series_id"}
)
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})


def exported_labels(kpi: KpiConfig, key: str, named: bool = True) -> dict[str, str]:
    """The labels of a series or a fleet group. Its metric's name is left out unless `named`."""
    own = series_labels(key) if key else {}
    if not named:
        own = {name: value for name, value in own.items() if name != "__name__"}
    return merged({"kpi": kpi.name, **kpi.labels}, own, _RESERVED)


def merged(
    ours: Mapping[str, str], theirs: Mapping[str, str], reserved: frozenset[str] = frozenset()
) -> dict[str, str]:
    """Merges two label sets. As in Prometheus, a taken name of `theirs` gets the prefix `exported_`."""
    labels = dict(ours)
    # Names that need no change are placed first, so that a renamed label cannot displace them.
    for name in sorted(
        theirs, key=lambda name: (name in ours or name in reserved or _legal(name) != name, name)
    ):
        free = _legal(name)
        while free in labels or free in reserved:
            free = f"exported_{free}"
        labels[free] = theirs[name]
    return labels


@lru_cache(maxsize=4096)
def _legal(name: str) -> str:
    """A name that every version of Prometheus accepts and promtool does not criticise."""
    plain = re.sub(r"[^A-Za-z0-9_]", "_", name)
    if re.search(r"[a-z][A-Z]", plain):
        plain = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", plain).lower()
    if not plain or plain.startswith("__") or plain[0].isdigit():
        return f"exported_{plain.strip('_')}"
    return plain


def written(labels: Mapping[str, str]) -> bytes:
    """The text between a metric's name and its value in the exposition format."""
    pairs = ",".join(
        f'{name}="{labels[name].translate(_ESCAPES)}"' for name in sorted(labels) if labels[name]
    )
    return f"{{{pairs}}} ".encode(errors="replace") if pairs else b" "


class LabelTexts:
    """Caches each series' `{name="value",...} ` text, and makes sure that no two series share one."""

    def __init__(self, kpi: KpiConfig) -> None:
        self._kpi = kpi
        self._known: dict[str, tuple[bytes, str]] = {}  # the text without the metric's name, and that name
        self._keys: Sequence[str] = []
        self._texts: list[bytes] = []

    def of(self, keys: Sequence[str]) -> list[bytes]:
        if keys != self._keys:
            self._known = {key: self._known.get(key) or self._describe(key) for key in keys}
            self._keys, self._texts = keys, self._distinct(keys)
        return self._texts

    def _describe(self, key: str) -> tuple[bytes, str]:
        metric = series_labels(key).get("__name__", "") if '"__name__"' in key else ""
        return written(exported_labels(self._kpi, key, named=False)), metric

    def _distinct(self, keys: Sequence[str]) -> list[bytes]:
        named = len({metric for _, metric in self._known.values()}) > 1
        texts = [written(exported_labels(self._kpi, key)) if named else self._known[key][0] for key in keys]
        uses = Counter(texts)
        return [
            text
            if uses[text] == 1
            else written(exported_labels(self._kpi, key, named) | {"series_id": rank(key).hex()})
            for key, text in zip(keys, texts, strict=True)
        ]
