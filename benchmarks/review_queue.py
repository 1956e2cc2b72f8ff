"""CPU time of the review page's requests with 10,000 labels: `python -m benchmarks.review_queue`.

One KPI has 200 simulated series and about 1,000 alerts. The time is that of the whole process, so it includes
choosing the model's questions.
"""

import random
import tempfile
import time
from pathlib import Path
from typing import Any

from starlette.testclient import TestClient

from sidecar._compiled import F64
from sidecar._config import Config, KpiConfig
from sidecar._demo.shop import MINUTE, Metric, Moments
from sidecar._demo.source import SimulatedSource
from sidecar._labels.label import new_label
from sidecar._service.service import Service
from sidecar._settings import DAY
from sidecar._sources.series import series_key
from sidecar._web import create_app

NOW, HISTORY, LABELS = 1_790_000_400, 3 * DAY, 10_000
PODS = [{"cluster": "production", "namespace": "shop", "pod": f"web-{number}"} for number in range(200)]


def _requests(at: Moments, pod: int) -> F64:
    starts = random.Random(pod).sample(range(-2 * DAY, 0, MINUTE), 10)
    return 100 + at.noise() - 80 * sum(at.during(start, 5 * MINUTE) for start in starts)


def _timed(api: TestClient, title: str, method: str, path: str, **content: Any) -> None:
    began = time.process_time()
    while api.request(method, path, **content).raise_for_status().json().get("suggesting"):
        time.sleep(2)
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
            _timed(api, "The queue, first", "GET", "/queue")
            _timed(api, "The queue, again", "GET", "/queue")
            verdict = {"kpi": kpi.name, "kind": "normal", "start": NOW - DAY, "end": NOW, "match": PODS[0]}
            _timed(api, "A verdict", "POST", "/labels", json=verdict)
            series = {"kpi": kpi.name, "series": series_key(PODS[0])}
            _timed(api, "The labels of a series", "GET", "/labels", params=series)


if __name__ == "__main__":
    main()
