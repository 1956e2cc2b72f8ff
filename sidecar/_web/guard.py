"""Decides who may read and who may write, before a request reaches its route."""

import base64
import hashlib
import hmac
import ipaddress
import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sidecar._config.secrets import read_secret
from sidecar._domain.errors import SidecarError

log = logging.getLogger(__name__)

MAX_BODY = 64 * 1024
Writes = Literal["open", "token", "off"]

# Kubelets and Prometheus call these by any address, and carry no token.
_UNGUARDED = frozenset({"/metrics", "/-/healthy", "/-/ready"})


def _inline_scripts() -> str:
    """The hashes by which the content policy allows the scripts that are written into index.html."""
    page = (Path(__file__).with_name("static") / "index.html").read_bytes()
    digests = (hashlib.sha256(script).digest() for script in re.findall(rb"<script>(.*?)</script>", page))
    return " ".join(f"'sha256-{base64.b64encode(digest).decode()}'" for digest in digests)


_HEADERS = {
    "Content-Security-Policy": (
        f"default-src 'none'; script-src 'self' {_inline_scripts()}; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


@dataclass(frozen=True)
class Policy:
    host: str  # the address that the server listens on
    token_file: Path | None = None
    protect_reads: bool = False
    external_url: str | None = None

    def writes(self, headers: Headers) -> Writes:
        """Who may write. A request that a proxy passes to a loopback listener counts as remote."""
        if self.token_file:
            return "token"
        names = self.host, _host_name(headers.get("host", "")), _host_name(headers.get("origin", "localhost"))
        return "open" if all(map(_is_loopback, names)) else "off"


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower().removesuffix(".") == "localhost"


def error_response(error: HTTPException) -> JSONResponse:
    return JSONResponse({"error": error.detail}, error.status_code, error.headers)


class Guard:
    """ASGI middleware. `policy` is asked at each request, so that a reload takes effect."""

    def __init__(self, app: ASGIApp, policy: Callable[[], Policy]) -> None:
        self._app = app
        self._policy = policy

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        try:
            if scope["path"] not in _UNGUARDED:
                _admit(self._policy(), scope)
                receive = await _read_body(receive)
        except HTTPException as error:
            return await error_response(error)(scope, receive, send_with_headers)
        await self._app(scope, receive, send_with_headers)


def _admit(policy: Policy, scope: Scope) -> None:
    headers = Headers(scope=scope)
    _check_host(policy, headers)
    if scope["method"] in ("GET", "HEAD"):
        # The page's own files hold no data, and must load for the token to be typed in.
        if policy.protect_reads and scope["path"].startswith("/api/"):
            _check_token(policy, headers)
        return
    _check_origin(policy, headers)
    if policy.writes(headers) != "open":
        _check_token(policy, headers)


def _check_host(policy: Policy, headers: Headers) -> None:
    """Stops DNS rebinding, by which a page on another site could reach a loopback listener."""
    name = _host_name(headers.get("host", ""))
    external = urlsplit(policy.external_url or "").hostname
    if _is_loopback(policy.host) and not _is_loopback(name) and name != external:
        raise HTTPException(
            403, "this Host is not served: use localhost, or set web.external_url to the proxy's address"
        )


def _check_origin(policy: Policy, headers: Headers) -> None:
    origin = headers.get("origin")
    if origin is None:  # not a browser, unless it says so
        own = headers.get("sec-fetch-site", "none") in ("none", "same-origin")
    else:
        external = urlsplit(policy.external_url or "")
        allowed = {f"{scheme}://{headers.get('host')}".lower() for scheme in ("http", "https")}
        own = origin.lower() in allowed | {f"{external.scheme}://{external.netloc}".lower()}
    if not own:
        raise HTTPException(
            403, "writes from another origin are refused; behind a proxy, set web.external_url"
        )


def _check_token(policy: Policy, headers: Headers) -> None:
    if policy.token_file is None:
        raise HTTPException(403, "only local clients may write until web.token_file is set")
    scheme, _, given = headers.get("authorization", "").partition(" ")
    token = _read_token(policy.token_file)
    if scheme.lower() != "bearer" or not hmac.compare_digest(given.strip().encode("latin-1"), token):
        message = "send the token of web.token_file as `Authorization: Bearer TOKEN`"
        raise HTTPException(401, message, {"WWW-Authenticate": "Bearer"})


def _read_token(path: Path) -> bytes:
    """Reads the token at each use, so that it can be rotated. An empty file lets nobody in."""
    try:
        return read_secret(path).encode()
    except SidecarError as error:
        log.warning("web.token_file: %s", error)
        raise HTTPException(503, "the sidecar cannot use web.token_file: its log says why") from error


def _host_name(address: str) -> str:
    """The host name in a Host or an Origin header."""
    try:
        return urlsplit(address if "://" in address else f"//{address}").hostname or ""
    except ValueError:
        return ""


async def _read_body(receive: Receive) -> Receive:
    """Limits the body's size, also of a chunked one. Returns a `receive` that delivers it again."""
    body = bytearray()
    while (message := await receive())["type"] == "http.request":
        body += message.get("body", b"")
        if len(body) > MAX_BODY:
            raise HTTPException(413, f"a request body may be at most {MAX_BODY} bytes")
        if not message.get("more_body"):
            message = {"type": "http.request", "body": bytes(body)}
            break
    waiting = [message]

    async def repeat() -> Message:
        return waiting.pop() if waiting else await receive()

    return repeat
