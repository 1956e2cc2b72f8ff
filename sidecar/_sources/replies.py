"""Interprets a query API's status codes, errors and warnings."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress

import msgspec

from sidecar._runtime.http import UNREADABLE, is_html, redirect_target
from sidecar._sources.base import Reason, SourceError

Clean = Callable[[str], str]  # removes secrets and control characters from a server's message

# Prometheus, VictoriaMetrics, Thanos and Mimir each word this error differently, under several statuses.
_TOO_LARGE = re.compile(
    r"too many (samples|points)|maximum resolution|cannot select more than|not enough memory"
    r"|exceeded (samples|chunks|series|bytes) limit|exceeds the limit|limit \d+ violated|ResourceExhausted"
    r"|-search\.max(Samples|Points|Unique|Memory)|err-mimir-max-(\w+-)+(query|length)",
    re.IGNORECASE,
)
_TIMED_OUT = re.compile(r"timed out|timeout exceeded|deadline exceeded|maxQueryDuration", re.IGNORECASE)
_SAME_LABELS = re.compile(r"same labelset|duplicate output timeseries")
# Thanos and Mimir report a failure of one of their stores with the same status as an invalid query.
_STORE_FAILED = re.compile(
    r"rpc error|proxy Series\(\)|(receive|fetch) series (from|for)|failed to receive any data|No StoreAPIs"
    r"|connection (refused|reset)|no such host|consistency check failed|err-mimir-store-consistency"
)
_UNKNOWN_PARAMETER = re.compile(r"unknown (?:name|parameter)\W+(\w+)", re.IGNORECASE)
# These warnings only comment on the query, such as on a counter's odd name. A remote engine may prefix them.
# Any other warning may mean that data is missing.
_REMARK = re.compile(r"PromQL (info|warning):|\d+ more (\w+ )?annotations omitted")
_LONGEST_PAUSE = 300.0


class _Envelope(msgspec.Struct):
    status: str
    error: str | None = None
    warnings: list[str] | None = None
    infos: list[str] | None = None
    is_partial: bool = msgspec.field(default=False, name="isPartial")


class _GoogleStatus(msgspec.Struct):
    message: str


class _GoogleEnvelope(msgspec.Struct):
    error: _GoogleStatus


_ENVELOPE = msgspec.json.Decoder(_Envelope)
_GOOGLE_ENVELOPE = msgspec.json.Decoder(_GoogleEnvelope)


def check_envelope(body: bytes | bytearray, clean: Clean) -> list[str]:
    """Returns the harmless warnings of a 200 reply. Raises SourceError if its data may be incomplete."""
    try:
        envelope = _ENVELOPE.decode(body)
    except UNREADABLE:
        raise not_the_api(body) from None
    if envelope.status != "success":
        raise SourceError("server_error", f"the server failed: {clean(envelope.error or envelope.status)}")
    warnings = envelope.warnings or []
    if (doubts := [each for each in warnings if not _REMARK.search(each)]) or envelope.is_partial:
        words = clean(doubts[0]) if doubts else "isPartial"
        raise SourceError("partial_data", f"the data may be partial ({words}); check the server's stores")
    return [clean(each) for each in (*warnings[:5], *(envelope.infos or [])[:5])]


def not_the_api(body: bytes | bytearray) -> SourceError:
    if is_html(body):
        message = "the reply is a web page, perhaps a login; check prometheus.url and the credentials"
    else:
        message = "the reply is not the query API's JSON, or is cut short; check prometheus.url and any proxy"
    return SourceError("bad_reply", message)


def refusal(status: int, headers: Mapping[str, str], body: bytes | bytearray, clean: Clean) -> SourceError:
    words, from_the_api = _error_words(body)
    reason, cure = _diagnose(status, words, from_the_api)
    if 300 <= status < 400:
        words = f"a redirect to {redirect_target(headers.get('Location', ''))}"
    pause = headers.get("Retry-After", "")
    return SourceError(
        reason,
        f"the server answered {status}{f' ({clean(words)})' if words.strip() else ''}; {cure}",
        min(float(pause), _LONGEST_PAUSE) if re.fullmatch(r"[0-9]+", pause) else None,
    )


def unknown_parameters(body: bytes | bytearray) -> set[str]:
    """The request parameters that an error names as unknown, as Google's managed Prometheus does."""
    return set(_UNKNOWN_PARAMETER.findall(_error_words(body)[0]))


def _error_words(body: bytes | bytearray) -> tuple[str, bool]:
    with suppress(*UNREADABLE):
        return _ENVELOPE.decode(body).error or "", True
    with suppress(*UNREADABLE):
        return _GOOGLE_ENVELOPE.decode(body).error.message, True
    return "" if is_html(body) else body.decode(errors="replace"), False


def _diagnose(status: int, words: str, from_the_api: bool) -> tuple[Reason, str]:
    if status in (401, 403, 407):
        return "auth", "check the token, the password and the tenant's header"
    if status == 429:
        return "rate_limited", "raise the server's limits, or the KPIs' steps"
    if status in (408, 504) or _TIMED_OUT.search(words):
        return "timeout", "check its load, or make the query cheaper with a recording rule"
    if status == 413 or _TOO_LARGE.search(words):
        return "too_large", "narrow the query, or use a recording rule"
    if _SAME_LABELS.search(words):
        return "bad_query", "some series differ only in __name__: keep it in a label with label_replace"
    if status != 400 and _STORE_FAILED.search(words):
        return "server_error", "a store behind it has failed; check the server's stores"
    if status in (400, 422) and from_the_api:
        return "bad_query", "correct the query"
    if status >= 499:
        return "server_error", "see the server's log"
    return "bad_reply", "check prometheus.url, with its scheme and path prefix (Mimir's is /prometheus)"
