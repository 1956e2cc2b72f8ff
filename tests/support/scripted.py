"""HTTP servers that run inside the test: one that answers as it is told to, and a webhook receiver."""

import json
import ssl
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import httpx


@dataclass(frozen=True)
class Request:
    method: str
    target: str  # the path with its query string
    headers: Message
    body: bytes

    @property
    def path(self) -> str:
        return urlsplit(self.target).path

    @property
    def lists(self) -> dict[str, list[str]]:
        """Every value of each parameter, from the address and from a form."""
        is_form = "urlencoded" in self.headers.get("Content-Type", "")
        return parse_qs(urlsplit(self.target).query) | parse_qs(self.body.decode() if is_form else "")

    @property
    def params(self) -> dict[str, str]:
        return {name: values[-1] for name, values in self.lists.items()}

    def json(self):
        return json.loads(self.body)


@dataclass(frozen=True)
class Reply:
    status: int = 200
    body: bytes | str | dict | list = b""
    headers: dict[str, str] = field(default_factory=dict)
    delay: float = 0  # seconds before it answers
    hang: bool = False  # it never answers
    drip: float = 0  # seconds between the body's bytes
    drip_headers: bool = False  # the headers drip too
    cut: bool = False  # the connection ends after half the body

    def content(self) -> bytes:
        if isinstance(self.body, dict | list):
            return json.dumps(self.body).encode()
        return self.body.encode() if isinstance(self.body, str) else self.body


def matrix(series=(), **extra) -> dict:
    """A range query's answer, from `[(labels, [(time, value), ...]), ...]`."""
    result = [{"metric": labels, "values": [[t, str(v)] for t, v in points]} for labels, points in series]
    return {"status": "success", "data": {"resultType": "matrix", "result": result}, **extra}


def like_google(handler: Callable[[Request], Reply], known=("query", "start", "end", "step", "time")):
    """Google's managed Prometheus refuses the first parameter that it does not know."""

    def strict(request: Request) -> Reply:
        if unknown := next((name for name in request.params if name not in known), None):
            message = f'Invalid JSON payload received. Unknown name "{unknown}": Cannot bind query parameter.'
            return Reply(400, {"error": {"code": 400, "message": message, "status": "INVALID_ARGUMENT"}})
        return handler(request)

    return strict


FAULTS = {
    "hang": Reply(hang=True),
    "drip": Reply(body=" " * 100_000, drip=0.05),
    "429": Reply(429, "slow down", {"Retry-After": "1"}),
    "503": Reply(503, "no healthy upstream"),
    "html": Reply(body="<!doctype html><html><h1>Sign in</h1></html>", headers={"Content-Type": "text/html"}),
    "half_body": Reply(body=matrix([({"a": "b"}, [(0, 1)])]), cut=True),
    "partial": Reply(body=matrix(warnings=["No StoreAPIs matched for this query"])),
}


class ScriptedServer:
    """Answers with the first of: `fault`, the next scripted reply, `handler`, what `upstream` says."""

    def __init__(
        self,
        handler: Callable[[Request], Reply] | None = None,
        upstream: str | None = None,
        tls: ssl.SSLContext | None = None,
    ):
        self.handler = handler
        self.upstream = upstream
        self.fault: Reply | None = None
        self.requests: list[Request] = []
        self.port = 0
        self._tls = tls
        self._script: deque[Reply] = deque()
        self._server: ThreadingHTTPServer | None = None
        self._stopped = threading.Event()

    @property
    def url(self) -> str:
        return f"{'https' if self._tls else 'http'}://127.0.0.1:{self.port}"

    def script(self, *replies: Reply) -> None:
        self._script.extend(replies)

    def start(self):
        self._stopped = threading.Event()
        self._server = _Server(("127.0.0.1", self.port), _handler_class(self._answer, self._stopped))
        if self._tls:
            self._server.socket = self._tls.wrap_socket(
                self._server.socket, server_side=True, do_handshake_on_connect=False
            )
        self.port = self._server.server_address[1]
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def stop(self) -> None:
        self._stopped.set()
        if self._server:
            self._server.shutdown()
            self._server.server_close()
            self._server = None

    def log(self) -> str:
        return "\n".join(f"{request.method} {request.target}" for request in self.requests)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def _answer(self, request: Request) -> Reply:
        self.requests.append(request)
        if fault := self.fault:
            return fault
        with suppress(IndexError):
            return self._script.popleft()
        if self.handler:
            return self.handler(request)
        return self._forward(request) if self.upstream else Reply(404, "404 page not found")

    def _forward(self, request: Request) -> Reply:
        headers = {name: value for name, value in request.headers.items() if name.lower() != "host"}
        try:
            with httpx.Client(verify=False, trust_env=False, timeout=120) as client:
                reply = client.request(
                    request.method, f"{self.upstream}{request.target}", headers=headers, content=request.body
                )
        except httpx.TransportError:
            return Reply(502, "bad gateway")
        return Reply(
            reply.status_code, reply.content, {"Content-Type": reply.headers.get("Content-Type", "")}
        )


class _Server(ThreadingHTTPServer):
    request_queue_size = 128

    def finish_request(self, request, client_address):
        with suppress(OSError):  # clients give up on faulty replies
            super().finish_request(request, client_address)


def _handler_class(answer: Callable[[Request], Reply], stopped: threading.Event):
    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def respond(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if stopped.is_set():  # a kept-alive connection outlives the listening socket
                self.close_connection = True
                return
            reply = answer(Request(self.command, self.path, self.headers, body))
            if stopped.wait(None if reply.hang else reply.delay):
                self.close_connection = True
                return
            content = reply.content()
            headers = {
                "Date": self.date_time_string(),
                "Content-Type": "application/json" if isinstance(reply.body, dict | list) else "text/plain",
                "Content-Length": str(len(content)),
                **reply.headers,
            }
            lines = [f"HTTP/1.1 {reply.status} Status", *(f"{k}: {v}" for k, v in headers.items()), "", ""]
            self.send_bytes("\r\n".join(lines).encode(), reply.drip * reply.drip_headers)
            self.send_bytes(content[: len(content) // 2] if reply.cut else content, reply.drip)
            self.close_connection |= reply.cut or stopped.is_set()

        def send_bytes(self, data: bytes, pause: float):
            if not pause:
                self.wfile.write(data)
                return
            for byte in data:
                if stopped.wait(pause):
                    return
                self.wfile.write(bytes([byte]))

        do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = respond

        def log_message(self, *_):
            pass

    return Handler


class Webhook(ScriptedServer):
    """Receives Alertmanager's notifications."""

    def __init__(self):
        super().__init__(lambda _: Reply())

    @property
    def notifications(self) -> list[dict]:
        return [request.json() for request in self.requests]

    @property
    def alerts(self) -> list[dict]:
        return [alert for notification in self.notifications for alert in notification["alerts"]]
