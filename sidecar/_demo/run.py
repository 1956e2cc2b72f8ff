"""Serves the demo, and tells the terminal what it flags and learns."""

import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from urllib.parse import urlencode

from sidecar._config import Config, PrometheusConfig
from sidecar._demo.shop import METRICS, Metric
from sidecar._demo.source import SimulatedSource
from sidecar._service.service import Service
from sidecar._service.status import KpiStatus
from sidecar._sources.series import series_labels
from sidecar._text import printable
from sidecar._web.serve import serve

_GREETING = """\
The review page is at {url}/ and the metrics at {url}/metrics. Ctrl-C stops the demo.

These are the simulated metrics of a web shop. Checkouts in one region are about to drop, and in
two minutes a rollout will unsettle a fleet of pods. The first start also compiles the engine.

To teach it: the bursts in search_latency are harmless. Open {url}/?view=queue&kpi=search_latency
and press N, for a false alarm, on three of them. Most of the rest stop flagging; the outage does not.
"""


def demo_service(
    folder: Path,
    listen: str,
    started: float,
    metrics: Iterable[Metric] = METRICS,
    clock: Callable[[], float] | None = None,
) -> Service:
    metrics = tuple(metrics)
    unused = PrometheusConfig(url="http://simulated.invalid")
    config = Config(
        prometheus=unused, listen=listen, state_dir=folder, kpis=tuple(each.kpi for each in metrics)
    )
    return Service(config, source=SimulatedSource(metrics, started), clock=clock, debounce=1.0)


def run_demo(listen: str, started: float, say: Callable[[str], None]) -> None:
    stopped = threading.Event()

    def narrate(url: str) -> None:
        say(_GREETING.format(url=url))
        told: set[tuple[object, ...]] = set()
        while not stopped.wait(0.25):
            news = {subject: text for status in service.kpis() for subject, text in _news(status, url)}
            for subject in news.keys() - told:
                say(f"{time.strftime('%H:%M:%S')}  {news[subject]}")
            told = set(news)

    with (
        tempfile.TemporaryDirectory(prefix="kpi-sidecar-demo-") as folder,
        demo_service(Path(folder), listen, started) as service,
    ):
        try:
            serve(service, lambda url: threading.Thread(target=narrate, args=(url,), daemon=True).start())
        finally:
            stopped.set()


def _news(status: KpiStatus, url: str) -> Iterator[tuple[tuple[object, ...], str]]:
    """What is now true of a KPI: each fact's identity, by which it is told only once, and its words."""
    name, table, training = status.name, status.series, status.training
    if status.last_scored and status.reason != "backfilling":
        yield (name, "scoring"), f"{name}: has read its history and is scoring {len(table)} series"
    if training.message and not (training.pending or training.running):
        yield (name, "trained", training.message), f"{name}: trained: {printable(training.message)}"
    if events := [fleet for fleet in status.fleets if fleet.flag]:
        drivers = ", ".join(" ".join(series_labels(key).values()) for key, _ in events[0].drivers[:3])
        yield (name, "fleet"), f"FLAGGED {name}: a fleet event, driven by {drivers}  {url}/?kpi={name}"
        return
    for row in table.flag.nonzero()[0]:
        pairs = [f"{label}={value}" for label, value in series_labels(table.keys[row]).items()]
        link = urlencode({"kpi": name, "series": pairs}, doseq=True)
        figures = f"{table.value[row]:.3g}, expected {table.expected[row]:.3g}"
        yield (name, "flag", table.keys[row]), f"FLAGGED {' '.join([name, *pairs])}: {figures}  {url}/?{link}"
