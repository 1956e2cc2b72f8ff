"""A label as a person gave it, before its series are resolved. Times are Unix seconds."""

import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, get_args

from sidecar._domain.errors import SidecarError
from sidecar._domain.track import Kind
from sidecar._formatting.text import quoted, suggestion

Match = tuple[tuple[str, str], ...]
Pairs = Mapping[str, str] | Iterable[tuple[str, str]]

Origin = Literal[
    "local",
    "grafana",
    "pending",  # still to be written to Grafana
    "lost",  # Grafana lost it by accident
    "deleted",  # not in use: it vanished from Grafana as if on purpose, and can be brought back
    "withdrawn",  # not in use: it was removed while pending, so Grafana may have a copy to delete
]
ProblemReason = Literal[
    "no_kpi", "unknown_kpi", "no_kind", "several_kinds", "bad_tag", "bad_time", "reserved_tag", "no_match"
]

KINDS: tuple[Kind, ...] = ("anomaly", "normal", "reviewed", "maintenance", "changed")
PROBLEM_REASONS: tuple[ProblemReason, ...] = get_args(ProblemReason)

MAX_LABELS = 100_000
MAX_TEXT = 2000
MAX_PAIRS = 100
LATEST_TIME = 7_258_118_400  # the year 2200


class LabelError(SidecarError):
    """A label that cannot be made, changed or kept."""


class UnknownLabel(LabelError):
    pass


@dataclass(frozen=True)
class Remote:
    """Identifies an annotation in Grafana. An emptied Grafana reuses ids, so the creation time counts too."""

    id: int
    created: int  # milliseconds; 0 if Grafana did not say
    first_seen: int = 0

    @property
    def key(self) -> tuple[int, int]:
        return self.id, self.created


@dataclass(frozen=True)
class Label:
    """It covers each series that has, for every name in `match`, one of the values given for that name.

    An `exact` label covers only series that have no further Prometheus labels. The field names are stored.
    """

    id: str
    kpis: tuple[str, ...]  # as written, so they may be previous names
    kind: Kind
    start: int
    end: int
    match: Match = ()
    text: str = ""
    author: str = ""
    origin: Origin = "local"
    remote: Remote | None = None
    exact: bool = False

    @property
    def in_use(self) -> bool:
        return self.origin not in ("deleted", "withdrawn")

    @property
    def meaning(self) -> tuple[object, ...]:
        """Equal for two labels that say the same thing."""
        kpis = frozenset(name.lower() for name in self.kpis)
        return kpis, self.kind, self.start, self.end, self.match, self.exact


@dataclass(frozen=True)
class Problem:
    """Why an annotation or a label is not used. `kpi` is "" unless it names a configured one."""

    id: str
    reason: ProblemReason
    message: str
    kpi: str = ""


def new_id() -> str:
    return secrets.token_hex(6)


def new_label(
    kpis: Iterable[str],
    kind: str,
    start: float,
    end: float,
    match: Pairs = (),
    text: str = "",
    author: str = "",
    exact: bool = False,
) -> Label:
    """Makes a label from what a person or a file gave, or raises a LabelError that says what is wrong."""
    known = next((each for each in KINDS if each == kind.strip().lower()), None)
    if known is None:
        raise LabelError(f"{quoted(kind)} is not a kind of label; {suggestion(kind, KINDS)}")
    if not (0 <= start <= LATEST_TIME and 0 <= end <= LATEST_TIME):
        raise LabelError("a label's times must be between 1970 and 2200; give Unix seconds")
    if end < start:
        raise LabelError("the label ends before it starts; swap its start and end")
    pairs = canonical_match(match)
    if len(pairs) > MAX_PAIRS or not all(name and value for name, value in pairs):
        raise LabelError(f"narrow a label with up to {MAX_PAIRS} LABEL=VALUE pairs, with neither part empty")
    words = [text, author, *(part for pair in pairs for part in pair)]
    if any(len(each) > MAX_TEXT for each in words):
        raise LabelError(f"a label's text and series are limited to {MAX_TEXT} characters each; shorten them")
    if any("\0" in each or each != each.encode(errors="replace").decode() for each in words):
        raise LabelError("a label's text and series must be valid text; remove the broken character")
    text, author = plain_lines(text), plain_lines(author)
    return Label(new_id(), tuple(kpis), known, int(start), int(end), pairs, text, author, exact=exact)


def canonical_match(match: Pairs) -> Match:
    pairs = match.items() if isinstance(match, Mapping) else match
    return tuple(sorted({(name, value) for name, value in pairs}))


def plain_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "")
