"""A real service on a small simulated shop, its app on a real port, and Chromium."""

import hashlib
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import uvicorn
from playwright.sync_api import Browser, sync_playwright

from sidecar._config import Config, KpiConfig
from sidecar._demo.shop import MINUTE, Metric, Moments
from sidecar._demo.source import SimulatedSource
from sidecar._domain.settings import DAY, HOUR
from sidecar._service.service import Service
from sidecar._sources.series import series_key
from sidecar._web import create_app
from tests.support.servers import require, wait_for

NOW = 1_790_000_400  # a multiple of a minute
MARKUP = '<img src=x onerror="document.title=1"> & "quoted"'
EU = {"instance": "eu:9100", "job": "shop"}
US = {"instance": "us:9100", "job": MARKUP}
DROPS = (NOW - 30 * HOUR, NOW - 9 * HOUR, NOW - 5 * MINUTE)  # in EU's orders; the last is still going on
LAG = 2 * MINUTE  # after which EU's latency follows the last two
SPIKE = NOW - 20 * DAY
ROLLOUTS = (NOW - 5 * HOUR, NOW - 2 * MINUTE)
ROLLED_OUT = {f"web-{pod}" for pod in range(0, 30, 5)}


def _orders(at: Moments, place: int):
    dropped = sum(at.during(start - NOW, 10 * MINUTE) for start in DROPS) * (place == 0)
    return 100 * at.traffic() * (1 - 0.7 * dropped) * (1 + 0.01 * at.noise())


def _latency(at: Moments, _: int):
    slow = sum(at.during(start - NOW + LAG, 10 * MINUTE - LAG) for start in DROPS[1:])
    return 0.2 + 0.004 * at.noise() + 0.6 * slow


def _errors(at: Moments, _: int):
    return 5 + 0.1 * at.noise() + 95 * (at.times == SPIKE)


def _cpu(at: Moments, pod: int):
    rolling = sum(at.during(start - NOW, 10 * MINUTE) for start in ROLLOUTS) * (pod % 5 == 0)
    return 1 + 0.01 * (at.noise() + 15 * rolling)


def _kpi(name: str, **keys) -> KpiConfig:
    return KpiConfig(name=name, query=f'{name}{{note="<b>"}}', delay=0, **keys)


RUNBOOK = "https://wiki.example/orders"
_NOTES = {"runbook_url": RUNBOOK, "owner": MARKUP, "odd_url": "javascript:document.title=1"}
ORDERS = Metric(
    _kpi("orders", labels={"team": "payments"}, unit="reqps", annotations=_NOTES), 9 * DAY, [EU, US], _orders
)
_CALENDAR = {
    "holidays": ["2026-09-19"],
    "maintenance": [{"weekdays": ["sunday"], "times": [{"start_time": "02:00", "end_time": "04:00"}]}],
}
ERRORS = Metric(_kpi("errors", unit="suffix:errors a minute", **_CALENDAR), 35 * DAY, [{}], _errors)
LATENCY = Metric(_kpi("latency", unit="s"), 2 * DAY, [EU], _latency)
CPU = Metric(_kpi("cpu"), 12 * HOUR, [{"pod": f"web-{pod}"} for pod in range(30)], _cpu)
EU_ID, US_ID = series_key(EU), series_key(US)


def pod_labels(number: int) -> dict[str, str]:
    """As many labels, and as long, as cAdvisor gives a container."""
    digest = hashlib.sha256(str(number).encode()).hexdigest()
    return {
        "__name__": "container_memory_working_set_bytes",
        "cluster": "production-europe-west1-primary",
        "container": "checkout",
        "id": f"/kubepods.slice/kubepods-burstable.slice/cri-containerd-{digest}.scope",
        "instance": f"10.132.{number % 40}.17:10250",
        "namespace": "payments-production",
        "node": f"gke-production-europe-west1-general-pool-4f1c2a7b-{number % 40:04}",
        "pod": f"checkout-service-deployment-7d9f8b6c5d-{digest[:5]}{number:03}",
    }


class Clock:
    def __init__(self, time: float = NOW):
        self.time = time

    def __call__(self) -> float:
        return self.time


def shop_service(folder: Path, metrics=(), clock: Clock | None = None, **keys) -> Service:
    """It does not run by itself: call `run_once`."""
    top = {"prometheus": {"url": "http://127.0.0.1:1"}, "state_dir": folder / "state", **keys}
    config = Config.model_validate({**top, "kpis": [metric.kpi for metric in metrics]})
    return Service(config, source=SimulatedSource(metrics, NOW), clock=clock or Clock())


@contextmanager
def served(service: Service) -> Iterator[str]:
    """Gives the address of the service's app. It is on loopback, whatever the configuration says."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = uvicorn.Server(
            uvicorn.Config(create_app(service), log_config=None, timeout_graceful_shutdown=2)
        )
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            wait_for(lambda: server.started, "the web server")
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            thread.join()


@contextmanager
def chromium() -> Iterator[Browser]:
    path = require("chromium", "chromium-browser", "google-chrome")
    offline = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=["--disable-gpu", *offline])
        yield browser
        browser.close()
