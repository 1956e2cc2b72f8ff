"""What `kpi-sidecar run` costs beside a real Prometheus, on generated series at a step of one minute.

Prometheus stores 100 series for two weeks and 10,000 for three hours. The KPI of 1,000 series is ten
scaled copies of the 100, made by its query.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property
from itertools import chain
from pathlib import Path

import httpx
import numpy as np
import yaml

from benchmarks import processes
from benchmarks.processes import PATIENCE, cpu_seconds, megabytes, memory, report
from sidecar._domain.settings import DAY, HOUR
from tests.support.running import Sidecar, traffic
from tests.support.servers import History, Prometheus, free_port, wait_for

STEP = 60
SCRAPE_INTERVAL = 15


class Bench:
    def __init__(self, folder: Path, stack: ExitStack, options: argparse.Namespace) -> None:
        self.folder, self.stack, self.options, self.sizes = folder, stack, options, sorted(options.sizes)
        self.long_series, self.days = options.long_series, options.days
        self.now = int(time.time()) // STEP * STEP
        self.incident = self.now - DAY // 2, self.now - DAY // 2 + 600
        self._end = self.now + HOUR  # points are stored ahead, so that one is there whenever it is due
        self.http = stack.enter_context(httpx.Client(trust_env=False, timeout=60))

    @cached_property
    def prometheus(self) -> Prometheus:
        """It holds only what the chosen parts read."""
        parts = set(self.options.only)
        history = chain(
            self._long() if parts & {"first-start", "small"} else (),
            self._wide(self.options.kpis) if "steady" in parts else (),
        )
        return self.stack.enter_context(Prometheus(self.folder, history))

    def _long(self) -> History:
        times = np.arange(self.now - self.days * DAY, self._end, STEP)
        for number in range(self.long_series):
            shape = traffic(str(number), 0, drops=[self.incident] * (number == 0))
            yield f'long{{pod="web-{number}"}}', int(times[0]), STEP, shape(times).round(2)

    def _wide(self, kpis: int) -> History:
        times = np.arange(self.now - 3 * HOUR, self._end, STEP)
        for number in range(self.sizes[-1]):
            size = min(size for size in self.sizes if number < size)
            labels = f'size="{size}",part="{number % kpis}",pod="web-7d9c6b5f4-{number:05}"'
            yield f"wide{{{labels}}}", int(times[0]), STEP, traffic(f"wide{number}", 0)(times).round(2)

    def configure(self, name: str, queries: list[str], delay: int = 0) -> Path:
        path = self.folder / name / "sidecar.yml"
        path.parent.mkdir()
        kpis = [
            {"name": f"kpi{number}", "query": query, "delay": delay} for number, query in enumerate(queries)
        ]
        path.write_text(yaml.safe_dump({"prometheus": {"url": self.prometheus.url}, "kpis": kpis}))
        return path

    def launch(self, config: Path, series: int) -> tuple[Sidecar, str]:
        sidecar = Sidecar(config.parent, config)
        self.stack.callback(sidecar.stop)
        return sidecar, self.start(sidecar, series)

    def start(self, sidecar: Sidecar, series: int) -> str:
        began = time.monotonic()
        sidecar.start()
        while self.http.get(f"{sidecar.url}/metrics").content.count(b"\nkpi_anomaly_score{") < series:
            if time.monotonic() - began > PATIENCE:
                raise SystemExit(f"not all series are scored:\n{sidecar.log()}")
            time.sleep(0.2)
        scored = time.monotonic() - began
        wait_for(sidecar.is_ready, "the sidecar to be ready", PATIENCE)
        ready = f"ready after {time.monotonic() - began:.1f} s and {cpu_seconds(sidecar.pid):.1f} s of CPU"
        return f"all scored after {scored:.1f} s, {ready}"

    def latencies(self, sidecar: Sidecar, done: Callable[[], object]) -> str:
        """Scrapes up to ten times a second, so that some scrapes meet every part of a cycle."""
        times = []
        while not times or not done():
            times.append(processes.scrape_time(self.http, sidecar.url))
            time.sleep(0.1)
        return processes.spread(times)


def demo(bench: Bench) -> None:
    """With no compiled kernel."""
    address, began = f"127.0.0.1:{free_port()}", time.monotonic()
    with subprocess.Popen(
        [sys.executable, "-u", "-m", "sidecar", "demo", "--listen", address],
        cwd=bench.folder,
        env=os.environ | {"NUMBA_CACHE_DIR": str(bench.folder / "kernels")},
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        next(line for line in process.stdout if "FLAGGED" in line)
        report("Very first run: until the demo flags", f"{time.monotonic() - began:.1f} s")
        wait_for(lambda: bench.http.get(f"http://{address}/-/ready").is_success, "the demo", PATIENCE)
        report("  Until all is compiled and read", f"{time.monotonic() - began:.1f} s")
        process.terminate()
        process.communicate()


def small(bench: Bench) -> None:
    sidecar, cost = bench.launch(bench.configure("small", ["long"]), bench.long_series)
    report(f"First start, {bench.long_series} series, {bench.days} days", cost)
    time.sleep(60)
    own, others = memory(sidecar.pid), processes.children_memory(sidecar.pid)
    report(
        "  All its processes a minute later",
        f"{megabytes(own + others)}; the others have {megabytes(others)}",
    )
    sidecar.stop()


def first_start(bench: Bench) -> None:
    count = 10 * bench.long_series
    copies = " or ".join(f'label_replace(long * {copy + 1}, "copy", "{copy}", "", "")' for copy in range(10))
    server = bench.prometheus._process.pid
    busy = cpu_seconds(server)
    sidecar, cost = bench.launch(bench.configure("first", [copies]), count)
    report(f"First start, {count} series, {bench.days} days", cost)
    report("  Prometheus meanwhile", f"{cpu_seconds(server) - busy:.0f} s of CPU")
    time.sleep(3)
    report(
        "  Memory then, and at its peak",
        ", ".join(megabytes(memory(sidecar.pid, each)) for each in ("VmRSS", "VmHWM")),
    )
    for ending in signal.SIGKILL, signal.SIGTERM:
        sidecar.end(ending)
        report(f"  Restart after {ending.name}", bench.start(sidecar, count))
    retrain(bench, sidecar, "a verdict", {"kind": "normal", "match": {"pod": "web-0", "copy": "0"}})
    retrain(bench, sidecar, "a second one", {"kind": "anomaly", "match": {"pod": "web-0", "copy": "1"}})
    retrain(bench, sidecar, "a label that names no series", {"kind": "anomaly"})
    sidecar.end()
    next(sidecar.folder.parent.rglob("snapshot.npz")).unlink()
    report("  Restart that replays, as after an upgrade of the features", bench.start(sidecar, count))
    sidecar.stop()


def retrain(bench: Bench, sidecar: Sidecar, what: str, label: dict) -> None:
    began, peaks, states = time.monotonic(), [], set()
    span = {"kpi": "kpi0", "start": bench.incident[0], "end": bench.incident[1]}
    sidecar.post("/api/v1/labels", json=span | label).raise_for_status()

    def trained() -> bool:
        (status,) = sidecar.get("/api/v1/status")["kpis"]
        peaks.append(processes.children_memory(sidecar.pid, "VmHWM"))
        states.add(state := status["training"]["state"])
        if state == "failed":
            raise SystemExit(f"training failed:\n{sidecar.log()}")
        return state == "idle" and len(states) > 1

    latency = bench.latencies(sidecar, trained)
    report(
        f"  From {what} to its effect",
        f"{time.monotonic() - began:.1f} s; training took {megabytes(max(peaks))}",
    )
    report("    /metrics meanwhile", latency)


def steady(bench: Bench) -> None:
    """Each size in one KPI, and the largest also split into many. They run side by side, staggered.

    Each is restarted first. That reads its whole state, whose size does not depend on the history's length.
    """
    minutes, kpis, most = bench.options.minutes, bench.options.kpis, bench.sizes[-1]
    layouts = {
        f"{size} series": (size, [f'wide{{size=~"{_up_to(bench.sizes, size)}"}}']) for size in bench.sizes
    }
    layouts[f"{most} series in {kpis} KPIs"] = most, [f'wide{{part="{part}"}}' for part in range(kpis)]
    many, other = next(reversed(layouts)), "The same in the other version"
    if bench.options.against:
        layouts[other] = layouts[many]
    sidecars, costs = {}, {}
    for number, (name, (size, queries)) in enumerate(layouts.items()):
        if name == other:
            processes.use_checkout(bench.options.against)
        config = bench.configure(f"steady{number}", queries, number * STEP // len(layouts))
        sidecars[name], _ = bench.launch(config, size)
        sidecars[name].end()
        report(f"{name}: restart", bench.start(sidecars[name], size))

    if bench.options.against:
        processes.use_checkout(bench.options.checkout)
    time.sleep(5)
    began, before = time.monotonic(), {name: cpu_seconds(each.pid) for name, each in sidecars.items()}
    for number in range(1, minutes * 60 // SCRAPE_INTERVAL + 1):
        for sidecar in sidecars.values():
            processes.scrape_time(bench.http, sidecar.url)
        time.sleep(max(0.0, began + number * SCRAPE_INTERVAL - time.monotonic()))
    for name, sidecar in sidecars.items():
        cpu, used = (cpu_seconds(sidecar.pid) - before[name]) / minutes, memory(sidecar.pid)
        if any(time.time() - kpi["last_scored"] > 3 * STEP for kpi in sidecar.get("/api/v1/status")["kpis"]):
            raise SystemExit(f"{name}: scoring has stopped:\n{sidecar.log()}")
        report(f"{name}: CPU a minute, resident memory", f"{cpu:.2f} s, {megabytes(used)}")
        sidecar.end(signal.SIGKILL)
        costs[name] = cpu
    if other in costs:
        report(f"{many}: CPU as a share of the other version's", f"{costs[many] / costs[other]:.2f}")


def _up_to(sizes: list[int], size: int) -> str:
    return "|".join(str(each) for each in sizes if each <= size)


PARTS = {"demo": demo, "small": small, "first-start": first_start, "steady": steady}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 10_000], help="series in steady state")
    parser.add_argument("--kpis", type=int, default=200, help="into which the largest size is also split")
    parser.add_argument("--long-series", type=int, default=100, help="series with long history")
    parser.add_argument("--days", type=int, default=14, help="of that history")
    parser.add_argument("--minutes", type=int, default=2, help="over which CPU is measured")
    processes.add_checkout(parser)
    parser.add_argument("--against", type=Path, help="a checkout that runs the many KPIs at the same time")
    options = parser.parse_args()
    processes.use_checkout(options.checkout)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        bench = Bench(Path(folder), stack, options)
        for name in options.only:
            PARTS[name](bench)


if __name__ == "__main__":
    main()
