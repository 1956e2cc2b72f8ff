"""Wrote formats/1-incidents.zip under the second release: `python -m tests.state.released_incidents`.

That release was stopped during an incident, with two faults of its own in the folder: a model that gives
no score, and too early a last point for a series that ended during the first backfill.
"""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np

from sidecar._domain.settings import DAY, HOUR
from sidecar._service.service import Service
from tests.support.running import NOW, Clock, World, traffic
from tests.support.servers import wait_for

TARGET = Path(__file__).parent / "formats/1-incidents.zip"
BEGAN, STOPPED, OUTAGE = NOW - 3 * DAY, NOW + 900, (NOW + 120, NOW + 2 * HOUR)
PAST, DIP, ENDED = (NOW - 9 * HOUR, NOW - 8 * HOUR), (NOW - DAY, NOW - DAY + 600), NOW - 5 * HOUR
SURGE = NOW + 3 * HOUR, NOW + 4 * HOUR
CONFIG = """\
prometheus: {url: "http://127.0.0.1:9"}
incidents: {group_by: [job]}
kpis:
  - {name: orders, query: orders, delay: 0s}
  - {name: latency, query: latency, delay: 0s, direction: up}
"""


def world() -> World:
    made = World()
    made.add("orders", traffic("a", BEGAN, drops=[OUTAGE]), job="failing")
    made.add("orders", traffic("b", BEGAN, drops=[PAST]), job="well")
    made.add("orders", traffic("c", BEGAN, NOW + 420, drops=[OUTAGE]), job="vanished")
    made.add("orders", traffic("d", BEGAN, ENDED, drops=[(ENDED - 600, ENDED)]), job="ended")
    latency = traffic("e", BEGAN, drops=[DIP])
    made.add(
        "latency", lambda at: latency(at) * np.where((SURGE[0] <= at) & (at < SURGE[1]), 10, 1), job="api"
    )
    return made


def main() -> None:
    if TARGET.exists():
        raise SystemExit(f"{TARGET} is never made again")
    with tempfile.TemporaryDirectory() as scratch:
        root, clock = Path(scratch), Clock()
        (config := root / "sidecar.yml").write_text(CONFIG)
        with Service(config, source=world(), clock=clock) as service:
            service.start()
            wait_for(lambda: service.ready() and service.incidents.recent(), "the backfill", 600)
        with Service(config, source=world(), clock=clock, debounce=0) as service:
            service.labels.add("latency", "anomaly", *DIP, text="a dip", author="ana")
            for clock.time in range(NOW, STOPPED + 1, 60):
                service.run_once(train=clock.time == STOPPED)
            incidents = [
                [each.id, each.group, each.start, each.firing] for each in service.incidents.recent()
            ]
            (root / "expected.json").write_text(json.dumps({"incidents": incidents}))
        shutil.make_archive(str(TARGET.with_suffix("")), "zip", root)


if __name__ == "__main__":
    main()
