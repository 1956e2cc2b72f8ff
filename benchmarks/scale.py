"""An hour of cycles with five weeks of state, a snapshot and a retraining, in KPIs of generated series.

One KPI is backfilled, and its state is copied to the others. A stand-in for Prometheus answers over HTTP.
The service's clock is stepped a minute at a time, as soon as a cycle is done, and what the process costs
while it waits is measured apart and added.
"""

import argparse
import functools
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import httpx
import numpy as np
import yaml

from benchmarks import processes
from benchmarks.processes import PATIENCE, cpu_seconds, megabytes, memory, report
from sidecar._domain.settings import DAY, HOUR
from tests.support.running import Sidecar, World, disk_use, traffic
from tests.support.servers import Reply, Request, ScriptedServer, wait_for

STEP = 60
BEGIN = 1_790_035_200 - HOUR // 3  # a block of the history ends within the hour
INCIDENT = BEGIN - DAY, BEGIN - DAY + 600
SCRAPES_A_STEP = 4

_BACKFILL = """
import sys
from pathlib import Path
from sidecar._service.service import Service
from tests.support.running import World, traffic
config, width, since, now, *incident = Path(sys.argv[1]), *map(int, sys.argv[2:])
world = World()
for number in range(width):
    shape = traffic(str(number), since, drops=[incident] * (number == 0))
    world.add("cpu", shape, pod=f"web-7d9c6b5f4-{number:05}")
with Service(config, source=world, clock=lambda: now) as service:
    service.run_once(train=False)
"""
_SERVE = """
import sys
from pathlib import Path
import numpy as np
from sidecar._service.logs import configure_logging
from sidecar._service.service import Service
try:
    from sidecar._web.serve import serve
except ImportError:  # the first release
    from sidecar._service.serve import serve
for module in list(sys.modules.values()):
    if "_SNAPSHOT_STEPS" in vars(module):
        module._SNAPSHOT_STEPS = 40
now = memoryview(np.memmap(sys.argv[2], np.float64, "r"))
configure_logging()
serve(Service(Path(sys.argv[1]), clock=lambda: now[0], listen=sys.argv[3]))
"""


class SteppedSidecar(Sidecar):
    def __init__(self, folder: Path, config: Path) -> None:
        super().__init__(folder, config)
        self.now, self._config = np.memmap(folder / "clock", np.float64, "w+", shape=1), config
        self.now[0] = BEGIN

    def command(self) -> list[str]:
        return [
            sys.executable,
            "-c",
            _SERVE,
            str(self._config),
            str(self.now.filename),
            f"127.0.0.1:{self.port}",
        ]

    def kpis(self) -> list[dict]:
        return self.get("/api/v1/status")["kpis"]


def configure(folder: Path, url: str, kpis: int) -> Path:
    folder.mkdir()
    entries = [{"name": f"kpi{number}", "query": "cpu", "delay": 0} for number in range(kpis)]
    (folder / "sidecar.yml").write_text(yaml.safe_dump({"prometheus": {"url": url}, "kpis": entries}))
    return folder / "sidecar.yml"


def stand_in(width: int) -> ScriptedServer:
    world = World()
    for number in range(width):
        world.add("cpu", traffic(str(number), 0), pod=f"web-7d9c6b5f4-{number:05}")

    @functools.lru_cache(8)
    def answer(query: str, start: str, end: str, step: str) -> Reply:
        params = {"query": query, "start": start, "end": end, "step": step}
        return Reply(body=json.dumps(world.answer(SimpleNamespace(params=params)).body))

    def handle(request: Request) -> Reply:
        with lock:
            return answer(*(request.params[name] for name in ("query", "start", "end", "step")))

    lock = threading.Lock()
    return ScriptedServer(handle)


def copy_state(source: Path, target: Path, kpis: int) -> None:
    """Files that are only ever replaced whole are linked."""

    def copy(old: str, new: str) -> None:
        (os.link if old.endswith((".block", ".npz")) else shutil.copy)(old, new)

    for number in range(kpis):
        shutil.copytree(source / "kpis/kpi0", target / f"kpis/kpi{number}", copy_function=copy)
    shutil.copy(source / "format.json", target)


def run(sidecar: SteppedSidecar, prometheus: ScriptedServer, series: int, steps: int) -> int:
    """Returns its resident memory."""
    began, http = time.monotonic(), httpx.Client(trust_env=False, timeout=300)
    sidecar.start()
    wait_for(sidecar.is_ready, "the start", PATIENCE)
    report(f"{series:,} series: restart, until it is ready", f"{time.monotonic() - began:.1f} s")
    time.sleep(3)
    idle = -cpu_seconds(sidecar.pid, False)
    time.sleep(10)
    idle = (idle + cpu_seconds(sidecar.pid, False)) / 10
    cycles, scrapes, trainer, asking = [], [], 0, 0.0
    began, own, total = time.monotonic(), cpu_seconds(sidecar.pid, False), cpu_seconds(sidecar.pid)
    for number in range(1, steps + 1):
        if number == 2:
            label = {"kpi": "kpi0", "kind": "normal", "match": {"pod": "web-7d9c6b5f4-00000"}}
            sidecar.post(
                "/api/v1/labels", json=label | {"start": INCIDENT[0], "end": INCIDENT[1]}
            ).raise_for_status()
        prometheus.requests.clear()
        sidecar.now[0], stepped = BEGIN + number * STEP, time.monotonic()
        for _ in range(SCRAPES_A_STEP):  # they meet the cycle
            time.sleep(0.1 + np.median(cycles or [0]) / 8)
            scrapes.append(processes.scrape_time(http, sidecar.url))
        while True:
            before = cpu_seconds(sidecar.pid, False)
            kpis = sidecar.kpis()
            if all(kpi["last_scored"] == sidecar.now[0] for kpi in kpis):
                asking += cpu_seconds(sidecar.pid, False) - before
                break
            time.sleep(max(0.2, series / 50_000))
        cycles.append(time.monotonic() - stepped)
        trainer = max(trainer, processes.children_memory(sidecar.pid, "VmHWM"))
    wait_for(lambda: time.sleep(2) or sidecar.kpis()[0]["training"]["message"], "the training", PATIENCE)
    wait_for(
        lambda: time.sleep(1) or not any(sidecar.folder.parent.glob("state/kpis/*/history/*/*.tmp")),
        timeout=PATIENCE,
    )
    own = cpu_seconds(sidecar.pid, False) - own
    trained = cpu_seconds(sidecar.pid) - total - own
    own += idle * max(0, steps * STEP - (time.monotonic() - began)) - asking
    resident = memory(sidecar.pid)
    report(
        "  CPU a minute, with a scrape every 15 s",
        f"{own / steps:.2f} s, of which {STEP * idle:.2f} s while it waits",
    )
    report(
        "  Memory at the end, and at its peak",
        f"{megabytes(resident)}, {megabytes(memory(sidecar.pid, 'VmHWM'))}",
    )
    report("  /metrics", processes.spread(scrapes))
    report("  A cycle of all KPIs", f"median {np.median(cycles):.1f} s, worst {max(cycles):.1f} s")
    report("  Missed cycles: those of over a step", f"{sum(each > STEP for each in cycles)} of {steps}")
    report("  Training processes", f"{trained:.0f} s of CPU, {megabytes(trainer)}")
    snapshots = list(sidecar.folder.parent.glob("state/kpis/*/history/*/snapshot.npz"))
    report("  Snapshots saved", f"{sum(path.stat().st_nlink == 1 for path in snapshots)} of {len(snapshots)}")
    sidecar.end(signal.SIGKILL)
    return resident


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10_000, 100_000], help="series")
    parser.add_argument("--width", type=int, default=1000, help="series in each KPI")
    parser.add_argument("--days", type=int, default=35, help="of state")
    parser.add_argument("--steps", type=int, default=60)
    processes.add_checkout(parser)
    options = parser.parse_args()
    processes.use_checkout(options.checkout)
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folder, prometheus = Path(name), stack.enter_context(stand_in(options.width))
        first = configure(folder / "first", prometheus.url, 1)
        arguments = first, options.width, BEGIN - options.days * DAY, BEGIN, *INCIDENT
        subprocess.run([sys.executable, "-c", _BACKFILL, *map(str, arguments)], cwd=folder, check=True)
        report("Disk a series", f"{disk_use(first.parent) / options.width / 1e3:.0f} KB")
        resident = []
        for size in options.sizes:
            config = configure(folder / str(size), prometheus.url, kpis := size // options.width)
            copy_state(first.parent / "state", config.parent / "state", kpis)
            stack.callback((sidecar := SteppedSidecar(config.parent, config)).stop)
            resident.append(run(sidecar, prometheus, size, options.steps))
        if len(resident) > 1:
            more = (resident[-1] - resident[0]) / (options.sizes[-1] - options.sizes[0])
            report("Memory for each further series", f"{more / 1e3:.0f} KB")


if __name__ == "__main__":
    main()
