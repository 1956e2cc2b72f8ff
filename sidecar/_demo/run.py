"""Serves the demo, and tells the terminal what it flags and learns."""

import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from urllib.parse import urlencode

from sidecar._config import Config
from sidecar._demo.shop import CALLS, DEPLOYS, METRICS, Metric
from sidecar._demo.source import SimulatedSource
from sidecar._domain.settings import HOUR
from sidecar._events.store import new_event
from sidecar._formatting.text import printable
from sidecar._formatting.units import format_value
from sidecar._service.service import Service
from sidecar._service.status import KpiStatus
from sidecar._sources.series import series_labels
from sidecar._web.serve import serve

# Facts that are now true, each as an identity and a line of text. The identity keeps it from being repeated.
News = Iterator[tuple[object, str]]

_PROGRESS_EVERY = 5  # seconds
_GREETING = """\
The review page is at {url}/ and the metrics at {url}/metrics. Ctrl-C stops the demo.

These are the simulated metrics of a web shop. Payments in one region began to fail five minutes
ago, and in two minutes a rollout will unsettle a fleet of pods.

Since a deploy, three services that call each other have also been slow. To see which of them to
look at first, open {url}/?view=incidents

To teach it: the bursts in search_latency are harmless. Open {url}/?view=queue&kpi=search_latency
and press N, for a false alarm, on three of them. The page says what changed, and U undoes it.
"""


def demo_service(
    folder: Path,
    listen: str,
    started: float,
    metrics: Iterable[Metric] = METRICS,
    clock: Callable[[], float] | None = None,
) -> Service:
    metrics = tuple(metrics)
    config = Config.model_validate(
        {
            "prometheus": {"url": "http://simulated.invalid"},
            "listen": listen,
            "state_dir": folder,
            "incidents": {"group_by": ["region", "service"], "dependencies": {"calls": CALLS}},
            "kpis": [each.kpi for each in metrics],
        }
    )
    service = Service(config, source=SimulatedSource(metrics, started), clock=clock, debounce=1.0)
    service.events.store.add(
        new_event(f"Deployed {name} {version}", {"service": name}, started + after, started + after)
        for after, name, version in DEPLOYS
    )
    return service


def run_demo(listen: str, started: float, say: Callable[[str], None]) -> None:
    stopped = threading.Event()

    def narrate(url: str) -> None:
        say(_GREETING.format(url=url))
        told: set[object] = set()
        while not stopped.wait(0.25):
            news = {subject: text for status in service.kpis() for subject, text in _news(status, url)}
            news.update(_incidents(service, url))
            for subject, text in news.items():
                if subject not in told:
                    say(f"{time.strftime('%H:%M:%S')}  {text}")
            told = set(news)

    with (
        tempfile.TemporaryDirectory(prefix="kpi-sidecar-demo-") as folder,
        demo_service(Path(folder), listen, started) as service,
    ):
        try:
            serve(service, lambda url: threading.Thread(target=narrate, args=(url,), daemon=True).start())
        finally:
            stopped.set()


def _incidents(service: Service, url: str) -> News:
    for incident in service.incidents.recent(service.now() - HOUR):
        if incident.firing:
            link = urlencode({"view": "incidents", "time": incident.start, "group": incident.group})
            origin = service.incidents.get(incident.explained_by)
            note = f", probably a symptom of {origin.group}" if origin else ""
            yield (incident.id, note), f"INCIDENT {incident.group}{note}  {url}/?{link}"


def _news(status: KpiStatus, url: str) -> News:
    name, table, training = status.name, status.series, status.training
    if status.last_scored and status.reason != "backfilling" and not status.provisional:
        yield (name, "scoring"), f"{name}: has read its history and is scoring {len(table)} series"
    if status.reason == "backfilling" and status.detail and name == METRICS[0].kpi.name:
        yield ("starting", time.monotonic() // _PROGRESS_EVERY), status.detail
    if training.message and not (training.pending or training.running):
        learnt = f"{name}: trained: {printable(training.effect or training.message)}"
        yield learnt, learnt
    if events := [fleet for fleet in status.fleets if fleet.flag]:
        drivers = ", ".join(" ".join(series_labels(key).values()) for key, _ in events[0].drivers[:3])
        yield (name, "fleet"), f"FLAGGED {name}: a fleet anomaly, driven by {drivers}  {url}/?kpi={name}"
        return
    for row in table.flag.nonzero()[0]:
        pairs = [f"{label}={value}" for label, value in series_labels(table.keys[row]).items()]
        link = urlencode({"kpi": name, "series": pairs}, doseq=True)
        value, usual = (
            format_value(float(each[row]), status.config.unit) for each in (table.value, table.expected)
        )
        figures = f"{value}, usually {usual}"
        yield (name, "flag", table.keys[row]), f"FLAGGED {' '.join([name, *pairs])}: {figures}  {url}/?{link}"
