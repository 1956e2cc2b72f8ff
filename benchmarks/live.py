"""What `kpi-sidecar run` costs beside a real Prometheus, on generated series at a step of one minute.

Prometheus stores 100 series for five weeks and 10,000 for three hours. The KPI of 1,000 series with two
weeks of history is ten scaled copies of the 100, made by its query.
"""

import argparse
import signal
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path

import httpx
import numpy as np
import psutil
import yaml

from sidecar._service.service import Service
from sidecar._settings import DAY, HOUR, WEEK
from sidecar._state.folder import SNAPSHOT
from tests.support.running import Clock, Sidecar, disk_use, traffic
from tests.support.servers import History, Prometheus, wait_for
from tests.support.warm import warm

STEP = 60
SCRAPE_INTERVAL = 15
PATIENCE = 3600


def report(what: str, figure: str) -> None:
    print(f"{what:<66}{figure}", flush=True)


class Bench:
    """Prometheus holds only what the chosen parts read."""

    def __init__(self, folder: Path, stack: ExitStack, options: argparse.Namespace) -> None:
        self.folder, self.stack, self.sizes = folder, stack, sorted(options.sizes)
        self.long_series = options.long_series
        self.days = min(14, options.days) if options.only == "first-start" else options.days
        self.now = int(time.time()) // STEP * STEP
        self.incident = self.now - DAY // 2, self.now - DAY // 2 + 600
        self._end = self.now + HOUR  # points are stored ahead, so that one is there whenever it is due
        history = chain(
            self._long() if options.only != "steady" else (),
            self._wide(options.kpis) if options.only in (None, "steady") else (),
        )
        self.prometheus = stack.enter_context(Prometheus(folder, history))
        self.http = stack.enter_context(httpx.Client(trust_env=False, timeout=60))

    def _long(self) -> History:
        times = np.arange(self.now - self.days * DAY - 4 * HOUR, self._end, STEP)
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

    def launch(self, config: Path) -> tuple[Sidecar, str]:
        sidecar = Sidecar(config.parent, config)
        self.stack.callback(sidecar.stop)
        return sidecar, self.until_scoring(sidecar)

    def until_scoring(self, sidecar: Sidecar) -> str:
        began = time.monotonic()
        sidecar.start()
        wait_for(sidecar.is_ready, "the sidecar to be ready", PATIENCE)
        url = f"{sidecar.url}/metrics"
        if b"\nkpi_anomaly_score{" not in self.http.get(url).content:
            print(f"Ready, but with no score yet:\n{sidecar.log()}", flush=True)
            wait_for(lambda: b"\nkpi_anomaly_score{" in self.http.get(url).content, "a score", PATIENCE)
        return f"{time.monotonic() - began:.1f} s ({cpu_seconds(sidecar.pid):.1f} s of CPU)"

    def latency(self, sidecar: Sidecar) -> float:
        """Until the last byte, compressed as Prometheus asks for it."""
        began = time.perf_counter()
        with self.http.stream("GET", f"{sidecar.url}/metrics", headers={"Accept-Encoding": "gzip"}) as reply:
            for _ in reply.raise_for_status().iter_raw():
                pass
        return time.perf_counter() - began

    def latencies(self, sidecar: Sidecar, done: Callable[[], object]) -> str:
        """Scrapes up to ten times a second, so that some scrapes meet every part of a cycle."""
        times = []
        while not times or not done():
            times.append(1000 * self.latency(sidecar))
            time.sleep(0.1)
        return "median {:.0f} ms, 99% {:.0f} ms, worst {:.0f} ms".format(*np.quantile(times, [0.5, 0.99, 1]))


def cpu_seconds(pid: int) -> float:
    """With those of its training processes."""
    process = psutil.Process(pid)
    total = sum(process.cpu_times()[:4])
    for child in process.children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            total += sum(child.cpu_times()[:4])
    return total


def memory(pid: int, field: str = "VmRSS") -> int:
    return 1024 * int(Path(f"/proc/{pid}/status").read_text().partition(f"{field}:")[2].split()[0])


def megabytes(size: float) -> str:
    return f"{size / 1e6:.0f} MB"


def since(query: str, time: int) -> str:
    return f"({query}) and on () (vector(time()) >= {time})"


def first_start(bench: Bench) -> None:
    days, count = min(14, bench.days), 10 * bench.long_series
    copies = " or ".join(f'label_replace(long * {copy + 1}, "copy", "{copy}", "", "")' for copy in range(10))
    server = bench.prometheus._process.pid
    busy = cpu_seconds(server)
    sidecar, cost = bench.launch(bench.configure("first", [since(copies, bench.now - days * DAY)]))
    peak = megabytes(memory(sidecar.pid, "VmHWM"))
    report(f"First start, {count} series, {days} days", f"{cost}, peak memory {peak}")
    report("  Prometheus meanwhile", f"{cpu_seconds(server) - busy:.0f} s of CPU")
    for ending in signal.SIGKILL, signal.SIGTERM:
        sidecar.end(ending)
        report(f"  Restart after {ending.name}, to scores", bench.until_scoring(sidecar))
    retrain(bench, sidecar, "anomaly", *bench.incident)
    retrain(bench, sidecar, "reviewed", bench.now - days * DAY // 2, bench.now)
    sidecar.end()
    state = sidecar.folder.parent / "state"
    report("  State folder", megabytes(disk_use(state)))
    next(state.rglob(SNAPSHOT)).unlink()
    report("  Restart that replays the whole history", bench.until_scoring(sidecar))
    sidecar.stop()


def retrain(bench: Bench, sidecar: Sidecar, kind: str, start: int, end: int) -> None:
    """The label names no series, so it may be about any of them."""
    began, busy, lags, peaks, states = time.time(), cpu_seconds(sidecar.pid), [], [], set()
    label = {"kpi": "kpi0", "kind": kind, "start": start, "end": end}
    sidecar.post("/api/v1/labels", json=label).raise_for_status()

    def trained() -> bool:
        (status,) = sidecar.get("/api/v1/status")["kpis"]
        lags.append(time.time() - status["last_scored"])
        peaks.extend(memory(child.pid, "VmHWM") for child in psutil.Process(sidecar.pid).children())
        states.add(state := status["training"]["state"])
        if state == "failed":
            raise SystemExit(f"training failed:\n{sidecar.log()}")
        return state == "idle" and "running" in states

    latency = bench.latencies(sidecar, trained)
    cost = f"{time.time() - began:.0f} s ({cpu_seconds(sidecar.pid) - busy:.0f} s of CPU)"
    report(f"  Retraining after a label `{kind}`", f"{cost}, its process peaked at {megabytes(max(peaks))}")
    report("    Outcome", sidecar.get("/api/v1/status")["kpis"][0]["training"]["message"])
    report("    Greatest age of the newest score meanwhile", f"{max(lags):.0f} s")
    report("    /metrics meanwhile", latency)


def steady(bench: Bench, minutes: int, kpis: int) -> None:
    """Each size in one KPI, and the largest also split into `kpis`. They run side by side, staggered.

    Each is restarted first. That reads its whole state, whose size does not depend on the history's length.
    """
    layouts = {f"{size} series": [f'wide{{size=~"{_up_to(bench.sizes, size)}"}}'] for size in bench.sizes}
    layouts[f"{bench.sizes[-1]} series in {kpis} KPIs"] = [f'wide{{part="{part}"}}' for part in range(kpis)]
    sidecars = {}
    for number, (name, queries) in enumerate(layouts.items()):
        config = bench.configure(f"steady{number}", queries, number * STEP // len(layouts))
        sidecar, _ = bench.launch(config)
        began = time.monotonic()
        sidecar.end()
        report(f"{name}: stop, which saves everything", f"{time.monotonic() - began:.1f} s")
        report("  Restart, to scores", bench.until_scoring(sidecar))
        report("  State folder", megabytes(disk_use(config.parent / "state")))
        sidecars[name] = sidecar

    began, before = time.monotonic(), {name: cpu_seconds(each.pid) for name, each in sidecars.items()}
    for number in range(1, minutes * 60 // SCRAPE_INTERVAL + 1):
        for sidecar in sidecars.values():
            bench.latency(sidecar)
        time.sleep(max(0.0, began + number * SCRAPE_INTERVAL - time.monotonic()))
    resident = [memory(sidecar.pid) for sidecar in sidecars.values()]
    for (name, sidecar), used in zip(sidecars.items(), resident, strict=True):
        cpu = (cpu_seconds(sidecar.pid) - before[name]) / minutes
        if any(time.time() - kpi["last_scored"] > 3 * STEP for kpi in sidecar.get("/api/v1/status")["kpis"]):
            raise SystemExit(f"{name}: scoring has stopped:\n{sidecar.log()}")
        report(f"{name}: CPU a minute, resident memory", f"{cpu:.2f} s, {megabytes(used)}")
    if len(bench.sizes) > 1:
        more = (resident[-2] - resident[0]) / (bench.sizes[-1] - bench.sizes[0])
        report("Resident memory for each further series", f"{more / 1e3:.0f} KB")

    watched = list(sidecars.items())[-2:]
    for name, sidecar in watched:
        deadline = time.monotonic() + STEP
        latency = bench.latencies(sidecar, lambda deadline=deadline: time.monotonic() > deadline)
        report(f"{name}: /metrics over a minute with its cycle", latency)
    for sidecar in sidecars.values():
        sidecar.end(signal.SIGKILL)


def _up_to(sizes: list[int], size: int) -> str:
    return "|".join(str(each) for each in sizes if each <= size)


def ageing(bench: Bench, cycles: int = 200) -> None:
    """In this process, with the clock moved by hand and the two taking turns."""
    clock = Clock(bench.now - cycles * STEP)
    services, costs = {}, {}
    for days in 1, bench.days:
        config = bench.configure(f"aged{days}", [since("long", int(clock.time) - days * DAY)])
        services[days], costs[days] = bench.stack.enter_context(Service(config, clock=clock)), []
        services[days].run_once(train=False)
    for _ in range(cycles):
        clock.time += STEP
        for days, service in services.items():
            began = time.process_time()
            service.run_once(train=False)
            costs[days].append(time.process_time() - began)
    for days, seconds in costs.items():
        report(
            f"CPU a cycle, {bench.long_series} series, after {days} days", f"{1000 * np.mean(seconds):.1f} ms"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sizes", type=int, nargs="+", default=[100, 1000, 10_000], help="series in steady state"
    )
    parser.add_argument("--kpis", type=int, default=200, help="into which the largest size is also split")
    parser.add_argument("--long-series", type=int, default=100, help="series with long history")
    parser.add_argument("--days", type=int, default=5 * WEEK // DAY, help="of that history, at least 2")
    parser.add_argument("--minutes", type=int, default=2, help="over which CPU is measured")
    parser.add_argument("--only", choices=["first-start", "steady", "ageing"])
    options = parser.parse_args()
    warm()  # compiling is paid once for each installation
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        bench = Bench(Path(folder), stack, options)
        parts = {
            "first-start": first_start,
            "steady": lambda bench: steady(bench, options.minutes, options.kpis),
            "ageing": ageing,
        }
        for name, part in parts.items():
            if options.only in (None, name):
                part(bench)


if __name__ == "__main__":
    main()
