"""Writes the state folder that every later release must open: `python -m tests.state.released`.

Run it once for each new format. The files of earlier formats are never made again.
"""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np

from sidecar._domain.settings import DAY, HOUR
from sidecar._labels.table import write_csv
from sidecar._service.service import Service
from sidecar._state.folder import FORMAT
from tests.support.grafana import Grafana
from tests.support.running import NOW, Clock, World, traffic

FOLDER = Path(__file__).parent / "formats"
STEP = 900
END = NOW // STEP * STEP
START = END - 12 * DAY
DIPS = [START + hours * HOUR for hours in (101, 139, 186, 221)]
OUTAGE = END - DAY
CONFIG = f"""\
prometheus: {{url: "http://127.0.0.1:9"}}
kpis:
  - {{name: orders, query: orders, step: {STEP}s, delay: 0s, bounds: {{min: 10}}, fleet: {{min_series: 5}}}}
"""


def scores(classifier) -> list[float]:
    """Of made-up rows of the classifier's own features, so that it needs nothing of the engine."""
    names = tuple(sorted({name for forest in classifier.forests for name in forest.names}))
    columns = 8 * np.sin(np.arange(len(names) * 12, dtype=np.float64)).reshape(-1, 12)
    return classifier.score(columns.astype(np.float32), names).tolist()


def _run(root: Path, world: World, keys: list[str], grafana: Grafana) -> dict:
    config = root / "sidecar.yml"
    config.write_text(f"{CONFIG}grafana: {{url: '{grafana.url}'}}\n")
    with Service(config, source=world, clock=Clock(END), debounce=0) as service:
        for dip in DIPS[1:]:
            grafana.annotate(["normal", "kpi:orders", "pod=0"], dip - STEP, dip + 4 * STEP, "batch job")
        grafana.annotate(["anomaly", "kpi:orders"], OUTAGE - STEP, OUTAGE + 5 * STEP, "outage in Zürich")
        service.run_once(train=False)
        config.write_text(CONFIG)
        service.reload()
        service.labels.add(
            "orders", "reviewed", DIPS[0] + DAY, DIPS[1] + DAY, text="two\nlines", author="ana"
        )
        service.labels.add("orders", "maintenance", START + DAY, START + DAY + HOUR)
        service.labels.add("orders", "changed", START + 2 * DAY, START + 2 * DAY, {"pod": "5"})
        service.run_once()
        classifier = service.classifier("orders", keys[0])
        assert service.kpi("orders").training.trained_at and service.cluster("orders", keys[0])
        return {
            "keys": keys,
            "labels": write_csv(service.labels.labels()),
            "origins": [label.origin for label in service.labels.labels()],
            "alerts": [[alert.key, alert.start, alert.end] for alert in service.alerts()],
            "scores": scores(classifier),
        }


def main() -> None:
    target = FOLDER / str(FORMAT)
    if target.with_suffix(".zip").exists():
        raise SystemExit(f"format {FORMAT} has its file already")
    times, world = np.arange(START, END + 1, STEP), World()
    shapes = [traffic("0", START, drops=[(dip, dip + 3 * STEP) for dip in DIPS])]
    shapes += [traffic(str(pod), START) for pod in range(1, 5)]
    shapes += [lambda at: traffic("5", START)(at) * ((at < OUTAGE) | (at >= OUTAGE + 4 * STEP))]
    keys = [world.add("orders", shape, pod=str(pod)) for pod, shape in enumerate(shapes)]
    with tempfile.TemporaryDirectory() as scratch, Grafana() as grafana:
        root = Path(scratch)
        expected = _run(root, world, keys, grafana) | {"start": START, "end": END}
        (root / "expected.json").write_text(json.dumps(expected))
        np.save(root / "points.npy", np.array([shape(times) for shape in shapes], np.float32))
        shutil.make_archive(str(target), "zip", root)


if __name__ == "__main__":
    main()
