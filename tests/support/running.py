"""For tests of the running service: made-up metrics, a clock, a reader of /metrics, and the real process."""

import re
import signal
import subprocess
import sys
import zlib
from collections.abc import Callable
from pathlib import Path

import httpx
import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from sidecar._domain.settings import DAY
from sidecar._sources.base import Batch
from sidecar._sources.series import series_key
from tests.support.servers import Reply, Request, _Process, matrix, require

NOW = 1_790_000_400  # a multiple of ten minutes
Shape = Callable[[np.ndarray], np.ndarray]


class Clock:
    def __init__(self, time: float = NOW):
        self.time = time

    def __call__(self) -> float:
        return self.time


def noise(times: np.ndarray, seed: str) -> np.ndarray:
    """About standard normal, and the same for a time however it is asked for."""
    mixed = times.astype(np.uint64) + np.uint64(zlib.crc32(seed.encode()) << 32)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 0x9E3779B97F4A7C15):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    quarters = mixed.view(np.uint16).reshape(*times.shape, 4)
    return (quarters.sum(axis=-1) / 65536 - 2) * 3**0.5


def traffic(seed: str, since: float, until: float = np.inf, drops=(), gaps=()) -> Shape:
    """A daily wave near 100, down by four fifths within each of `drops` and absent within each of `gaps`."""

    def shape(times):
        values = 100 + 20 * np.sin(2 * np.pi * times / DAY) + noise(times, seed)
        for start, end in drops:
            values[(start <= times) & (times < end)] *= 0.2
        for start, end in (*gaps, (-np.inf, since), (until, np.inf)):
            values[(start <= times) & (times < end)] = np.nan
        return values

    return shape


class World:
    """Series by query. It is a Source, and `answer` serves the same as Prometheus's API."""

    def __init__(self):
        self.series: dict[str, list[tuple[dict, Shape]]] = {}
        self.asked: list[tuple[str, int, int]] = []
        self.before_answer: Callable[[str, int, int], None] = lambda *_: None

    def add(self, query: str, shape: Shape, **labels) -> str:
        self.series.setdefault(query, []).append((labels, shape))
        return series_key(labels)

    def points(self, query: str, times: np.ndarray) -> list[tuple[dict, np.ndarray]]:
        found = [(labels, shape(times)) for labels, shape in self.series.get(query, ())]
        return [(labels, values) for labels, values in found if not np.isnan(values).all()]

    def fetch(self, kpi, start, end):
        self.asked.append((kpi.query, start, end))
        self.before_answer(kpi.query, start, end)
        times = np.arange(start, end + 1, kpi.step)
        found = self.points(kpi.query, times)
        values = np.array([values for _, values in found], np.float32).reshape(len(found), len(times))
        return Batch([series_key(labels) for labels, _ in found], values, start=start)

    def oldest(self, kpi, start, end):
        times = np.arange(start, end + 1, kpi.step)
        firsts = [times[np.argmax(~np.isnan(values))] for _, values in self.points(kpi.query, times)]
        return int(min(firsts)) if firsts else None

    def clock_offset(self):
        return None

    def close(self):
        pass

    def answer(self, request: Request) -> Reply:
        query, (start, end, step) = (
            request.params["query"],
            (int(request.params[name]) for name in ("start", "end", "step")),
        )
        counted = re.fullmatch(r"count\(\s*(.*?)\s*\)", query, re.DOTALL)
        times = np.arange(start, end + 1, step)
        self.before_answer(query, start, end)
        found = self.points(counted[1] if counted else query, times)
        if counted and found:
            counts = np.sum([~np.isnan(values) for _, values in found], axis=0)
            found = [({}, np.where(counts, counts, np.nan))]
        series = []
        for labels, values in found:
            present = ~np.isnan(values)
            series.append((labels, zip(times[present].tolist(), values[present].tolist(), strict=True)))
        return Reply(body=matrix(series))


class Metrics:
    """One scrape. Labels that are not given may have any value."""

    def __init__(self, body: bytes):
        self.body = body
        self.samples = [
            sample for family in text_string_to_metric_families(body.decode()) for sample in family.samples
        ]

    def find(self, name: str, /, **labels) -> list:
        return [each for each in self.samples if each.name == name and labels.items() <= each.labels.items()]

    def get(self, name: str, /, **labels) -> float | None:
        found = self.find(name, **labels)
        assert len(found) <= 1, found
        return found[0].value if found else None

    def reason(self, kpi: str) -> str | None:
        return next((each.labels["reason"] for each in self.find("kpi_sidecar_not_scoring", kpi=kpi)), None)

    def assert_clean(self) -> None:
        """promtool misses duplicates."""
        done = subprocess.run([require("promtool"), "check", "metrics"], input=self.body, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        names = [(each.name, *sorted(each.labels.items())) for each in self.samples]
        assert len(names) == len(set(names))


def disk_use(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def scrape(service) -> Metrics:
    return Metrics(service.metrics())


class Sidecar(_Process):
    """`kpi-sidecar run`. Starting it waits only until it listens."""

    ready_path = "/-/healthy"

    def __init__(self, folder: Path, config: Path, *flags, port: int = 0):
        super().__init__(folder)
        self.port, self._arguments = port, ["--config", config, *flags]

    def command(self):
        return [
            sys.executable,
            "-m",
            "sidecar",
            "run",
            "--listen",
            f"127.0.0.1:{self.port}",
            *map(str, self._arguments),
        ]

    def scrape(self) -> Metrics:
        return Metrics(self._http.get(f"{self.url}/metrics").raise_for_status().content)

    def is_ready(self) -> bool:
        return self._http.get(f"{self.url}/-/ready").status_code == 200

    def get(self, path: str):
        return self._http.get(self.url + path).raise_for_status().json()

    def post(self, path: str, **options) -> httpx.Response:
        return self._http.post(self.url + path, **options)

    @property
    def pid(self) -> int:
        return self._process.pid

    def send(self, number: int) -> None:
        self._process.send_signal(number)

    def end(self, number: int = signal.SIGTERM) -> int:
        """Its exit status."""
        process, self._process = self._process, None
        process.send_signal(number)
        return process.wait(90)
