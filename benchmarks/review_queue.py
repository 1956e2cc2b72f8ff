"""CPU time of the review page's requests with 10,000 labels: `python -m benchmarks.review_queue`.

One KPI has 200 simulated series and over 1,000 alerts. The first request for the queue after a change of
labels costs the sum of the first two figures, and later requests cost only the second.
"""

import random
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from starlette.testclient import TestClient

from sidecar._config import Config, KpiConfig
from sidecar._demo.shop import MINUTE, Metric, Moments
from sidecar._demo.source import SimulatedSource
from sidecar._domain.settings import DAY
from sidecar._kernels.compiled import F64
from sidecar._labels.label import new_label
from sidecar._service.service import Service
from sidecar._sources.series import series_key
from sidecar._web import create_app

NOW, HISTORY, LABELS = 1_790_000_400, 3 * DAY, 10_000
PODS = [{"cluster": "production", "namespace": "shop", "pod": f"web-{number}"} for number in range(200)]


def _requests(at: Moments, pod: int) -> F64:
    starts = random.Random(pod).sample(range(-2 * DAY, 0, MINUTE), 10)
    return 100 + at.noise() - 80 * sum(at.during(start, 5 * MINUTE) for start in starts)


def _timed(title: str, work: Callable[[], object]) -> None:
    began = time.process_time()
    work()
    print(f"{title}: {time.process_time() - began:.2f} s")


def main() -> None:
    kpi, chance = KpiConfig(name="requests", query="requests", delay=0), random.Random(0)
    source = SimulatedSource([Metric(kpi, HISTORY, PODS, _requests)], NOW)
    with tempfile.TemporaryDirectory() as folder:
        keys = {"prometheus": {"url": "http://simulated.invalid"}, "state_dir": Path(folder), "kpis": [kpi]}
        config = Config.model_validate(keys)
        with Service(config, source=source, clock=lambda: NOW, debounce=DAY) as service:
            service.run_once(train=False)
            api = TestClient(create_app(service), base_url="http://localhost/api/v1")
            starts = (NOW - chance.randrange(HISTORY) for _ in range(LABELS))
            service.labels.add_all(
                new_label([kpi.name], chance.choice(["anomaly", "normal"]), at, at + 300, chance.choice(PODS))
                for at in starts
            )
            print(f"{len(service.alerts(limit=LABELS))} alerts and {len(service.labels.labels())} labels")
            service._feed.step(NOW)  # the questions now take the labels into account; nothing is trained yet
            api.get("/status")  # loads the routes
            _timed("Choosing the model's questions", service.suggestions)
            _timed("The queue", lambda: api.get("/queue").raise_for_status())
            verdict = {"kpi": kpi.name, "kind": "normal", "start": NOW - DAY, "end": NOW, "match": PODS[0]}
            _timed("A verdict", lambda: api.post("/labels", json=verdict).raise_for_status())
            series = {"kpi": kpi.name, "series": series_key(PODS[0])}
            _timed("The labels of a series", lambda: api.get("/labels", params=series).raise_for_status())


if __name__ == "__main__":
    main()
