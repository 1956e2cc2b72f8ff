"""Grafana's annotations API."""

import ssl
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self, TypeVar

import httpx
import msgspec

from sidecar._config import GrafanaConfig
from sidecar._config.secrets import SecretError, bearer
from sidecar._config.values import split_credentials
from sidecar._formatting.units import format_duration
from sidecar._labels.label import LabelError
from sidecar._labels.tags import KIND_TAGS, Annotation
from sidecar._runtime import http

MAX_ANNOTATIONS = 50_000
MAX_REPLY_BYTES = 64 * 2**20
PAGE = 1000
_HUGE_PAGE = 4 * MAX_ANNOTATIONS
_MOST_TAGS = 40  # in one URL
_MAX_VALUES = 40 * MAX_ANNOTATIONS
_CURES = {
    401: "check grafana.token_file and grafana.org_id",
    403: "give the service account the role Viewer to read, or Editor to write",
    404: "check grafana.url, with its sub-path",
    429: "raise grafana.poll_interval",
}

_Shape = TypeVar("_Shape")


class GrafanaError(LabelError):
    """A request failed. `status` is the HTTP status if the refusal came from Grafana and not from a proxy."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class _Receipt(msgspec.Struct):
    message: str = ""
    id: int = 0


class GrafanaClient:
    """Open one for each poll or write, so that renewed certificates are picked up."""

    def __init__(self, config: GrafanaConfig) -> None:
        self._config = config
        self.has_new_store = False  # Grafana 13's annotation store, which `meant_as_labels` detects.
        with self._failures_explained():
            self._client = httpx.Client(
                verify=self._tls(),
                timeout=config.timeout,
                trust_env=not http.is_loopback(config.url),
                headers=http.COMMON_HEADERS,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    def meant_as_labels(self, kpis: Iterable[str] = ()) -> list[Annotation]:
        """Every annotation with a kind tag, and the newest with a `kpi:` tag, whose kind may be misspelt.

        An event, such as a deploy, only counts if it has both tags.
        """
        # The store that Grafana 13 migrates to matches only whole tags: there `kpi` finds no `kpi:NAME`.
        whole = [f"kpi:{name}" for name in kpis]
        if not (named := self._page(["kpi"])):
            for at in range(0, len(whole), _MOST_TAGS):
                named += self._page(whole[at : at + _MOST_TAGS])
            self.has_new_store = bool(named)
        found = [*self.find(list(KIND_TAGS)), *(each for each in named if not each.is_judged)]
        return [
            each
            for each in {each.id: each for each in found}.values()
            if (each.is_judged and each.kpis) or not self._is_event(each)
        ]

    def find(self, tags: Sequence[str], start: int = 1, end: int | None = None) -> list[Annotation]:
        """Every annotation that has any of the tags and touches a range of milliseconds.

        The API has no offset. Rows come by falling end time, so each request ends at the lowest end time of
        the last reply. A short page need not be the last, because Grafana 13 removes hidden rows after
        it has applied the limit. So the search only ends when a request with a huge limit finds nothing new.
        """
        found: dict[int, Annotation] = {}
        limit = PAGE
        while True:
            known, page = len(found), self._page(tags, max(1, start), end, limit)
            found.update((each.id, each) for each in page)
            if len(found) > MAX_ANNOTATIONS:
                raise _too_many()
            if len(found) == known and limit == _HUGE_PAGE:
                return list(found.values())
            # Long regions are repeated on every page that they reach, and can leave no room for other rows.
            if len(page) < limit or len(found) - known < limit // 2:
                limit = _HUGE_PAGE
            lowest = min((each.last for each in page), default=None)
            if lowest is not None and lowest <= time.time() * 1000:  # Grafana 13 refuses times far ahead
                end = max(1, min(end or lowest, lowest))
            else:
                limit = _HUGE_PAGE

    def create(self, tags: Sequence[str], start: int, end: int, text: str) -> int:
        body = {"time": start, "timeEnd": end, "tags": tags, "text": text}
        if not (created := self._call("POST", "", _Receipt, json=body).id):
            raise GrafanaError("Grafana gave the new annotation no id; check grafana.url")
        return created

    def extend(self, annotation: Annotation, end: int) -> None:
        self._call("PATCH", f"/{annotation.id}", _Receipt, json={"time": annotation.time, "timeEnd": end})

    def delete(self, annotation_id: int) -> None:
        try:
            self._call("DELETE", f"/{annotation_id}", _Receipt)
        except GrafanaError as error:
            if error.status != 404:
                raise

    def _is_event(self, annotation: Annotation) -> bool:
        spellings = {form for tag in annotation.words for form in (tag, tag.partition(":")[0])}
        return not spellings.isdisjoint(self._config.event_tags)

    def _page(
        self, tags: Sequence[str], start: int = 1, end: int | None = None, limit: int | None = None
    ) -> list[Annotation]:
        params = {"tags": tags, "matchAny": True, "type": "annotation", "limit": limit or PAGE}
        if end is not None:
            params |= {"from": start, "to": end}
        return self._call("GET", "", list[Annotation], params=params)

    def _call(self, method: str, path: str, shape: type[_Shape], **content: Any) -> _Shape:
        url = f"{self._config.shown_url}/api/annotations{path}"

        def exchange(deadline: float) -> tuple[httpx.Response, bytearray]:
            with self._client.stream(method, url, headers=headers, **content) as response:
                return response, http.read_body(response.iter_bytes(), MAX_REPLY_BYTES, deadline)

        with self._failures_explained():
            headers = self._headers()
            response, body = http.within(self._config.timeout, exchange)
        if response.status_code != 200:
            raise _refusal(response, body, headers)
        if body.count(b",") > _MAX_VALUES:  # small values take many times their size once decoded
            raise _too_many()
        try:
            return msgspec.json.decode(body, type=shape)
        except http.UNREADABLE:
            what = "a web page, perhaps a login" if http.is_html(body) else "not the annotations API's JSON"
            raise GrafanaError(f"Grafana's reply is {what}; check grafana.url and any proxy") from None

    def _headers(self) -> dict[str, str]:
        config, headers = self._config, {}
        if config.token_file:
            headers["Authorization"] = bearer(config.token_file)
        elif credentials := split_credentials(config.url)[1]:
            headers["Authorization"] = http.basic(*credentials)
        if config.org_id:
            headers["X-Grafana-Org-Id"] = str(config.org_id)
        return headers

    def _tls(self) -> ssl.SSLContext:
        tls = self._config.tls
        try:
            if tls.insecure_skip_verify or not self._config.url.lower().startswith("https"):
                context = httpx.create_ssl_context(verify=False)
            else:
                context = (
                    ssl.create_default_context(cafile=tls.ca_file)
                    if tls.ca_file
                    else httpx.create_ssl_context()
                )
            if tls.cert_file:  # with no password given, OpenSSL would ask for one on the terminal
                context.load_cert_chain(tls.cert_file, tls.key_file, password="")
        except OSError as error:
            cause = http.root_cause(error)[0]
            raise GrafanaError(f"a file of grafana.tls cannot be used ({cause}); give PEM files") from None
        return context

    @contextmanager
    def _failures_explained(self) -> Iterator[None]:
        where = f"Grafana at {self._config.shown_url}"
        try:
            yield
        except SecretError as error:
            raise GrafanaError(f"grafana.token_file: {error}") from None
        except http.ReplyTooLarge:
            raise GrafanaError(
                f"{where} sent over {MAX_REPLY_BYTES >> 20} MiB; shorten its annotations"
            ) from None
        except (TimeoutError, httpx.TimeoutException):
            limit = format_duration(self._config.timeout)
            raise GrafanaError(
                f"{where} did not answer within {limit}; check it, or raise grafana.timeout"
            ) from None
        except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
            cause, is_tls = http.root_cause(error)
            key = "grafana.tls" if is_tls else "that it runs, and grafana.url"
            raise GrafanaError(f"{where} cannot be read ({cause}); check {key}") from None


def _too_many() -> GrafanaError:
    return GrafanaError(f"Grafana has more than {MAX_ANNOTATIONS} annotations to read; delete old ones")


def _refusal(response: httpx.Response, body: bytearray, headers: Mapping[str, str]) -> GrafanaError:
    status = response.status_code
    try:
        words, is_grafanas = msgspec.json.decode(body, type=_Receipt).message, True
    except http.UNREADABLE:
        words, is_grafanas = "", False
    cure = _CURES.get(status, "see its log")
    if 300 <= status < 400:
        words = f"a redirect to {http.redirect_target(response.headers.get('Location', ''))}"
        cure = "check grafana.url and grafana.token_file"
    said = f" ({http.redacted(words, headers.values())})" if words else ""
    return GrafanaError(f"Grafana answered {status}{said}; {cure}", status if is_grafanas else None)
