"""What the Prometheus and Grafana clients share: a total deadline, a size limit and safe messages."""

import base64
import ipaddress
import ssl
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import TypeVar
from urllib.parse import urlsplit

import msgspec

from sidecar import __version__
from sidecar._formatting.text import printable
from sidecar._runtime.threads import run_in_background

# Replies are asked for uncompressed, because compressing one takes Prometheus longer than the query does.
COMMON_HEADERS = {
    "Accept": "application/json",
    "Accept-Encoding": "identity",
    "User-Agent": f"kpi-sidecar/{__version__}",
}

UNREADABLE = (msgspec.MsgspecError, ValueError, RecursionError)  # what decoding a reply can raise

_SHORTEST_SECRET = 4  # hiding anything shorter would only garble the message

_Result = TypeVar("_Result")


class ReplyTooLarge(Exception):
    pass


def within(seconds: float, exchange: Callable[[float], _Result]) -> _Result:
    """Runs `exchange(deadline)`, and raises TimeoutError if it has not returned by then.

    A socket's timeout restarts with every byte and does not cover DNS. So the exchange runs in a thread
    that the caller can abandon. `read_body` ends that thread soon after the deadline.
    """
    outcome: Future[_Result] = Future()
    deadline = time.monotonic() + seconds

    def run() -> None:
        try:
            outcome.set_result(exchange(deadline))
        except Exception as error:
            outcome.set_exception(error)

    run_in_background(run)
    return outcome.result(seconds)


def read_body(chunks: Iterable[bytes], limit: int, deadline: float) -> bytearray:
    body = bytearray()
    try:
        for chunk in chunks:
            body += chunk
            if len(body) > limit:
                raise ReplyTooLarge
            if time.monotonic() > deadline:
                raise TimeoutError
    except BaseException:
        body.clear()  # frees the memory, which the traceback would keep alive
        raise
    return body


def is_html(body: bytes | bytearray) -> bool:
    return body[:200].lstrip().startswith(b"<")


def basic(user: str, password: str) -> str:
    return "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()


def redacted(text: str, header_values: Iterable[str]) -> str:
    """Makes a server's message safe to show. Some servers repeat the credentials that they refuse."""
    secrets = {secret for value in header_values for secret in _forms(value)}
    text = text[:100_000]
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET:
            text = text.replace(secret, "<hidden>")
    text = " ".join(text.split())
    # A long message keeps its end, because that is where the root cause is.
    return printable(text if len(text) <= 400 else f"{text[:150]} ... {text[-245:]}", 400)


def _forms(value: str) -> Iterator[str]:
    scheme, _, credential = value.partition(" ")
    yield from (value, credential)
    if scheme == "Basic":
        try:
            yield base64.b64decode(credential).decode().partition(":")[2]
        except ValueError:
            return


def redirect_target(location: str) -> str:
    """Where a redirect leads, without the parts that may hold a secret."""
    return location.partition("?")[0].partition("#")[0].rpartition("@")[2]


def root_cause(error: BaseException) -> tuple[str, bool]:
    """The operating system's message for why a connection failed, and whether TLS was at fault."""
    chain = [error]
    while (inner := chain[-1].__cause__ or chain[-1].__context__) and len(chain) < 20:
        chain.append(inner)
    for each in chain:
        if isinstance(each, ssl.SSLError):
            words = (
                getattr(each, "verify_message", None) or getattr(each, "reason", None) or "handshake failed"
            )
            return printable(words), True
    words = [each.strerror for each in chain if isinstance(each, OSError) and isinstance(each.strerror, str)]
    return printable(words[-1]) if words else "the connection broke", False


def is_loopback(url: str) -> bool:
    """As in Prometheus itself, a loopback address is never reached through HTTP_PROXY."""
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
