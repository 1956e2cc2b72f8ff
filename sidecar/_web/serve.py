"""Runs a service and its web app until a signal ends them."""

import asyncio
import gc
import logging
import signal
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from types import FrameType

import uvicorn

from sidecar import __version__
from sidecar._config.values import parse_listen
from sidecar._domain.errors import SidecarError
from sidecar._service.service import Service
from sidecar._web import create_app

log = logging.getLogger(__name__)

# A scrape needs the GIL several times, and waits this many seconds whenever a cycle holds it.
_SWITCH_INTERVAL = 0.001
_TICK = 0.5  # seconds


class _Server(uvicorn.Server):
    async def main_loop(self) -> None:
        """Waits for a signal. uvicorn's own loop wakes ten times a second, which wastes CPU."""
        while not await self.on_tick(0):
            await asyncio.sleep(_TICK)


def serve(service: Service, on_listening: Callable[[str], None] | None = None) -> None:
    """SIGHUP reloads. SIGTERM and SIGINT save the state and return."""
    with service, _bind(service.listen) as listener:
        server = _Server(
            uvicorn.Config(
                create_app(service),
                log_config=None,
                access_log=False,
                server_header=False,
                proxy_headers=False,
                lifespan="off",
                ws="none",
                timeout_keep_alive=130,  # beyond a scrape interval
                timeout_graceful_shutdown=2,
            )
        )
        if threading.current_thread() is threading.main_thread():
            _handle_signals(service, server)
        sys.setswitchinterval(_SWITCH_INTERVAL)
        gc.freeze()  # Otherwise each full collection walks all the libraries' objects, and delays scrapes.
        host, port = listener.getsockname()[:2]
        url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        log.info("kpi-sidecar %s listens on %s; KPIs: %d", __version__, url, len(service.kpis()))
        service.start()
        if on_listening:
            on_listening(url)
        server.run(sockets=[listener])
        log.info("saving the state and stopping")


def _bind(listen: str) -> socket.socket:
    host, port = parse_listen(listen)
    try:
        if host == "::" or listen.startswith(":"):
            listener = _bind_everywhere(port)
        else:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            listener = socket.create_server((host, port), family=family)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0]
        raise SidecarError(
            f"cannot listen on {listen}: {cause}; choose another address with --listen"
        ) from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _bind_everywhere(port: int) -> socket.socket:
    """IPv4 and IPv6 on one socket, or IPv4 alone on a host that has no IPv6."""
    if socket.has_dualstack_ipv6():
        with suppress(OSError):  # if the port is the problem, the next bind reports it
            return socket.create_server(("::", port), family=socket.AF_INET6, dualstack_ipv6=True)
    return socket.create_server(("0.0.0.0", port))


def _handle_signals(service: Service, server: uvicorn.Server) -> None:
    def reload() -> None:
        with suppress(SidecarError):  # the error is logged and exported as a metric
            service.reload()

    def on_hangup(_number: int, _frame: FrameType | None) -> None:
        threading.Thread(target=reload, name="reload", daemon=True).start()

    def on_end(_number: int, _frame: FrameType | None) -> None:
        server.should_exit = True

    # uvicorn raises the signal again after it stops. The default handler would then exit without saving.
    signal.signal(signal.SIGTERM, on_end)
    signal.signal(signal.SIGINT, on_end)
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, on_hangup)
