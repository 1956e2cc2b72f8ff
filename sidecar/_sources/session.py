"""The session for prometheus-api-client. It adds credentials, a deadline, a size limit and clear errors."""

import email.utils
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any
from urllib.parse import urlencode

import requests
import urllib3
from requests.cookies import extract_cookies_to_jar
from requests.structures import CaseInsensitiveDict

from sidecar._config import PrometheusConfig
from sidecar._config.secrets import SecretError, bearer, read_secret, shown_path
from sidecar._config.values import split_credentials
from sidecar._formatting.units import format_duration
from sidecar._runtime import http
from sidecar._sources.base import SourceError
from sidecar._sources.replies import check_envelope, refusal, unknown_parameters

MAX_REPLY_BYTES = 128 * 2**20
_MAX_ERROR_BYTES = 2**20
_LONGEST_URL = 2000  # proxies refuse long URLs, so a longer query is sent as a form


class Answer(requests.Response):
    """A successful reply that has been read completely."""

    def __init__(self, body: bytearray, notes: list[str]) -> None:
        super().__init__()
        self.status_code = 200
        self.body = body
        self.notes = notes

    @property
    def content(self) -> bytes:
        return bytes(self.body)


class GuardedSession(requests.Session):
    """Every request ends in an `Answer` or a SourceError, within the configured timeout.

    Redirects are not followed, because they could send credentials to an unconfigured server.
    """

    def __init__(self, config: PrometheusConfig) -> None:
        super().__init__()
        self.config = config
        self._shown_url, self._login_in_url = split_credentials(config.url)
        self.clock_offset: float | None = None
        self.is_victoria_metrics = False
        self._query_options = {
            "timeout": f"{config.timeout:g}",  # so that the server stops when we stop waiting
            "partial_response": "false",  # Thanos: fail if a store is down
            "deny_partial_response": "1",  # VictoriaMetrics cluster: the same
            "nocache": "1",  # VictoriaMetrics: keep the range as it is, and see late samples
        }
        self.trust_env = not http.is_loopback(config.url)
        environment = self.merge_environment_settings(config.shown_url, {}, True, True, None)
        self._proxies, self._trusted = environment["proxies"], environment["verify"]
        if config.tls.insecure_skip_verify:
            urllib3.disable_warnings(urllib3.exceptions.InsecureRequestWarning)

    def request(  # type: ignore[override]
        self,
        method: str,
        url: str,
        params: Mapping[str, Any] | None = None,
        headers: Mapping[str, str] | None = None,
        **_: Any,  # the client's own TLS and timeout settings, which the configuration overrides
    ) -> Answer:
        """Most servers ignore a query option that they do not know. If one refuses it, it is left out."""
        params = params or {}
        options = self._query_options if "query" in params else {}
        with self._failures_explained():
            private = self._private_headers(headers or {})
            response, body = http.within(
                self.config.timeout, partial(self._exchange, url, {**options, **params}, private)
            )
        if response.status_code == 400 and (unknown := unknown_parameters(body) & options.keys()):
            self._query_options = {name: value for name, value in options.items() if name not in unknown}
            return self.request(method, url, params, headers)

        def clean(text: str) -> str:
            return http.redacted(text, private.values())

        if response.status_code != 200:
            raise refusal(response.status_code, response.headers, body, clean)
        return Answer(body, check_envelope(body, clean))

    def _private_headers(self, own: Mapping[str, str]) -> CaseInsensitiveDict[str]:
        config = self.config
        headers = CaseInsensitiveDict({name: v.get_secret_value() for name, v in config.headers.items()})
        if config.bearer_token_file:
            headers["Authorization"] = bearer(config.bearer_token_file)
        elif login := config.basic_auth:
            headers["Authorization"] = http.basic(login.username, read_secret(login.password_file))
        elif self._login_in_url:
            headers["Authorization"] = http.basic(*self._login_in_url)
        headers.update(own)
        return headers

    def _exchange(
        self, url: str, params: Mapping[str, Any], private: Mapping[str, str], deadline: float
    ) -> tuple[requests.Response, bytearray]:
        request = self._prepared(url, params, private)
        adapter, timeout = self.get_adapter(url), self.config.timeout
        with adapter.send(
            request, stream=True, timeout=timeout, proxies=self._proxies, **self._tls()
        ) as response:
            if "Set-Cookie" in response.headers:  # a load balancer may pin us to one replica that way
                extract_cookies_to_jar(self.cookies, request, response.raw)
            self._observe(response.headers)
            chunks = iter(lambda: response.raw.read1(2**18, decode_content=True), b"")
            if response.status_code == 200:
                return response, http.read_body(chunks, MAX_REPLY_BYTES, deadline)
            try:
                return response, http.read_body(chunks, _MAX_ERROR_BYTES, deadline)
            except http.ReplyTooLarge:
                return response, bytearray()

    def _prepared(
        self, url: str, params: Mapping[str, Any], private: Mapping[str, str]
    ) -> requests.PreparedRequest:
        """`Session.request` merges settings and reads the environment, which costs more than the exchange."""
        request, form = requests.PreparedRequest(), urlencode(params, doseq=True)
        request.prepare_headers({**self.headers, **http.COMMON_HEADERS, **private})
        if len(form) > _LONGEST_URL:
            request.method, request.url, request.body = "POST", _normalised(url), form
            request.headers["Content-Type"] = "application/x-www-form-urlencoded"
            request.headers["Content-Length"] = str(len(form))
        else:
            request.method, request.url = "GET", f"{_normalised(url)}?{form}".removesuffix("?")
        if self.cookies:
            request.prepare_cookies(self.cookies)
        return request

    def _tls(self) -> dict[str, Any]:
        """The files are read for each new connection, so renewed certificates are used."""
        tls = self.config.tls
        for key, path in (("ca_file", tls.ca_file), ("cert_file", tls.cert_file), ("key_file", tls.key_file)):
            if path and not path.exists():
                raise SourceError("tls", f"{shown_path(path)} does not exist; check prometheus.tls.{key}")
        return {
            "verify": not tls.insecure_skip_verify and (str(tls.ca_file) if tls.ca_file else self._trusted),
            "cert": tls.cert_file and (str(tls.cert_file), str(tls.key_file or tls.cert_file)),
        }

    def _observe(self, headers: Mapping[str, str]) -> None:
        self.is_victoria_metrics = "X-Server-Hostname" in headers
        try:
            stamped = email.utils.parsedate_to_datetime(headers.get("Date", "")).timestamp()
        except (ValueError, OverflowError):
            return
        self.clock_offset = stamped + 0.5 - time.time()  # the header drops the second's fraction

    @contextmanager
    def _failures_explained(self) -> Iterator[None]:
        """The libraries' errors are not chained, because they quote addresses and headers."""
        where = self._shown_url
        try:
            yield
        except SecretError as error:
            raise SourceError("auth", str(error)) from None
        except http.ReplyTooLarge:
            message = f"the reply is larger than {MAX_REPLY_BYTES >> 20} MiB; aggregate with sum by (...)"
            raise SourceError("too_large", message) from None
        except (TimeoutError, requests.Timeout, urllib3.exceptions.ReadTimeoutError):
            limit = format_duration(self.config.timeout)
            message = f"{where} did not answer within {limit}; check its load, or raise prometheus.timeout"
            raise SourceError("timeout", message) from None
        except (urllib3.exceptions.ProtocolError, urllib3.exceptions.DecodeError):
            message = f"the reply from {where} broke off; check the server and any proxy before it"
            raise SourceError("bad_reply", message) from None
        except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:
            cause, is_tls = http.root_cause(error)
            if is_tls or isinstance(error, requests.exceptions.SSLError):
                raise SourceError("tls", f"TLS with {where} failed ({cause}); check prometheus.tls") from None
            message = f"{where} cannot be reached ({cause}); check that it runs, and prometheus.url"
            raise SourceError("unreachable", message) from None


@lru_cache(maxsize=64)
def _normalised(url: str) -> str:
    """With an international host name and unusual characters in the path encoded."""
    request = requests.PreparedRequest()
    request.prepare_url(url, None)
    return request.url or url
