"""The grammar of an annotation's tags: one kind, `kpi:NAME`, and `LABEL=VALUE` to narrow it."""

import hashlib
import re
from collections.abc import Iterable
from urllib.parse import quote, unquote

import msgspec

from sidecar._formatting.text import quoted
from sidecar._labels.label import (
    KINDS,
    LATEST_TIME,
    MAX_PAIRS,
    MAX_TEXT,
    Label,
    Match,
    Problem,
    ProblemReason,
    Remote,
    canonical_match,
    plain_lines,
)

OWN_TAG = "kpi-sidecar"
ALERT_TAG = "flagged"  # with OWN_TAG, it marks an alert that the sidecar wrote and that can be judged
EXACT_TAG = "match:exact"  # the label leaves out series that have further Prometheus labels
# Grafana searches tags by their exact case, so these are all the spellings that can be found.
KIND_TAGS = {tag: kind for kind in KINDS for tag in (kind, kind.title(), kind.upper())}

MAX_TAG_BYTES = 500  # of all an annotation's tags, as Grafana is set up by default
MAX_TAG_PART = 100  # characters before or after a colon: the width of a column in its database
_EARLIEST_MS = 10**11  # 1973; a smaller number is in seconds by mistake
# Characters to percent-encode. Grafana cuts a tag at its second colon and trims the pieces, and the other
# characters would be read as the sidecar's own syntax.
_UNSAFE = re.compile(r"""[%:,"'={}]|^[~\s]|[!\s]\Z|[^\S ]|[\x00-\x1f\x7f]""")


class Annotation(msgspec.Struct, rename="camel", frozen=True):
    """A row of Grafana's API, which leaves out whatever is empty. Times are in milliseconds."""

    id: int
    time: int = 0
    time_end: int | None = None
    tags: list[str] | None = None
    text: str | None = None
    login: str | None = None
    created: int | None = None

    @property
    def last(self) -> int:
        return max(self.time, self.time_end or 0)

    @property
    def key(self) -> tuple[int, int]:
        return self.id, self.created or 0

    @property
    def words(self) -> list[str]:
        return [tag.strip() for tag in self.tags or ()]

    @property
    def is_judged(self) -> bool:
        return any(tag in KIND_TAGS for tag in self.words)

    @property
    def kpis(self) -> tuple[str, ...]:
        names = (tag.partition(":")[2].strip() for tag in self.words if _is_kpi_tag(tag))
        return tuple(dict.fromkeys(name for name in names if name))


class _Unusable(Exception):
    def __init__(self, reason: ProblemReason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def read_annotation(annotation: Annotation, now: float = 0) -> Label | Problem | None:
    """Returns None for one of the sidecar's own alerts that has no verdict yet."""
    tags = annotation.words
    if OWN_TAG in tags and not annotation.is_judged:
        return None
    # Every replica and shard derives the same id.
    label_id = hashlib.sha256(repr(annotation.key).encode()).hexdigest()[:12]
    kpis = annotation.kpis
    try:
        _check(annotation, tags, kpis)
        match = parse_match(tag for tag in tags if "=" in tag and not _is_kpi_tag(tag))
    except (_Unusable, ValueError) as error:
        reason = error.reason if isinstance(error, _Unusable) else "bad_tag"
        return Problem(label_id, reason, f"annotation {annotation.id}: {error}", kpis[0] if kpis else "")
    return Label(
        label_id,
        kpis,
        next(KIND_TAGS[tag] for tag in tags if tag in KIND_TAGS),
        min(annotation.time, annotation.time_end or annotation.time) // 1000,
        annotation.last // 1000,
        match,
        plain_lines(annotation.text or "")[:MAX_TEXT],
        plain_lines(annotation.login or "")[:MAX_TEXT],
        "grafana",
        Remote(*annotation.key, first_seen=int(now)),
        EXACT_TAG in tags,
    )


def _is_kpi_tag(tag: str) -> bool:
    return tag.partition(":")[0].strip().lower() == "kpi"


def _check(annotation: Annotation, tags: list[str], kpis: tuple[str, ...]) -> None:
    kinds = sorted({KIND_TAGS[tag] for tag in tags if tag in KIND_TAGS})
    if OWN_TAG in tags and ALERT_TAG not in tags:
        raise _Unusable("reserved_tag", f"the tag {OWN_TAG} is for the sidecar's own alerts; remove it")
    if not kinds:
        raise _Unusable("no_kind", f"it has no kind; add one of the tags {', '.join(KINDS)}")
    if len(kinds) > 1:
        raise _Unusable("several_kinds", f"it is tagged {' and '.join(kinds)}; keep one")
    if not kpis:
        raise _Unusable("no_kpi", "it names no KPI; add the tag kpi:NAME, with a colon")
    if len(tags) > 2 * MAX_PAIRS or any(len(tag) > MAX_TEXT for tag in tags):
        raise _Unusable("bad_tag", "its tags are too many or too long; remove some")
    first = min(annotation.time, annotation.time_end or annotation.time)
    if first < _EARLIEST_MS or annotation.last > LATEST_TIME * 1000:
        raise _Unusable("bad_time", "its time is not between 1973 and 2200; Grafana takes milliseconds")


def parse_match(tags: Iterable[str]) -> Match:
    """Reads percent-encoded `LABEL=VALUE` texts. A ValueError says how to correct a bad one."""
    return canonical_match(map(_pair, tags))


def _pair(tag: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in tag.partition("="))
    if name.endswith("!") or value.startswith("~"):
        raise ValueError(f"{quoted(tag)} is not LABEL=VALUE; name each wanted value, with no != or =~")
    if len(value) > 1 and value[0] == value[-1] and value[0] in "\"'":
        value = value[1:-1]
    if not name or not value:
        raise ValueError(f"{quoted(tag)} is not LABEL=VALUE; give both parts")
    return unquote(name), unquote(value)


def match_tags(match: Match) -> list[str]:
    return [f"{_escaped(name)}={_escaped(value)}" for name, value in match]


def _escaped(text: str) -> str:
    return _UNSAFE.sub(lambda found: "%7E" if found[0] == "~" else quote(found[0], safe=""), text)


def label_tags(label: Label) -> list[str]:
    exact = [EXACT_TAG] if label.exact else []
    return [label.kind, *(f"kpi:{name}" for name in label.kpis), *exact, *match_tags(label.match)]


def alert_tags(kpi: str, match: Match, exact: bool = False) -> list[str]:
    return [OWN_TAG, ALERT_TAG, f"kpi:{kpi}", *([EXACT_TAG] if exact else []), *match_tags(match)]


def fit_in_grafana(tags: list[str]) -> bool:
    parts = (part for tag in tags for part in tag.split(":"))
    return len(msgspec.json.encode(tags)) <= MAX_TAG_BYTES and max(map(len, parts)) <= MAX_TAG_PART
