"""Real Prometheus, VictoriaMetrics and Alertmanager on free loopback ports."""

import json
import math
import os
import re
import shutil
import socket
import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

import httpx
import pytest
import yaml

from tests.support.scripted import FAULTS, Reply, Request, ScriptedServer, Webhook, matrix

__all__ = [
    "FAULTS",
    "Alertmanager",
    "History",
    "Prometheus",
    "Reply",
    "Request",
    "ScriptedServer",
    "VictoriaMetrics",
    "Webhook",
    "free_port",
    "matrix",
    "require",
    "scrape_job",
    "wait_for",
    "webhook_config",
]

# ('name{label="value"}', start, step, values), in which NaN is an absent point
History = Iterable[tuple[str, int, int, Sequence[float]]]

_Value = TypeVar("_Value")


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(probe: Callable[[], _Value], what: str = "the condition", timeout: float = 60) -> _Value:
    """The first true value that `probe` gives. A server that is not listening yet counts as false."""
    deadline, pause = time.monotonic() + timeout, 0.02
    while True:
        try:
            if last := probe():
                return last
        except httpx.TransportError as error:
            last = error
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout}s for {what}; last saw {last!r}")
        time.sleep(pause)
        pause = min(0.25, pause * 1.5)


def require(*names: str) -> str:
    """The path of a program, by any of its names. Without it a test is skipped, but never in CI."""
    for name in names:
        if path := shutil.which(name):
            return path
    if os.environ.get("CI"):
        pytest.fail(f"{names[0]} is not installed")
    pytest.skip(f"{names[0]} is not installed")


def scrape_job(name: str, *targets: int | str, **extra) -> dict:
    addresses = [f"127.0.0.1:{target}" if isinstance(target, int) else target for target in targets]
    return {"job_name": name, "static_configs": [{"targets": addresses}], **extra}


def webhook_config(url: str, group_by: Sequence[str] = ("...",)) -> dict:
    return {
        "route": {"receiver": "hook", "group_by": list(group_by), "group_wait": "0s", "group_interval": "1s"},
        "receivers": [{"name": "hook", "webhook_configs": [{"url": url, "send_resolved": True}]}],
    }


def _points(start: int, step: int, values: Sequence[float]) -> list[tuple[int, float]]:
    pairs = enumerate(map(float, values))
    return [(start + index * step, value) for index, value in pairs if not math.isnan(value)]


class _Process:
    """A server that keeps its port and its data from `stop` to the next `start`."""

    ready_path = "/-/ready"
    prefix = ""

    def __init__(self, folder: Path):
        self.folder = Path(folder) / type(self).__name__.lower()
        self.folder.mkdir(parents=True, exist_ok=True)
        self.port = 0
        self._process: subprocess.Popen | None = None
        self._http = httpx.Client(verify=False, trust_env=False, timeout=60)

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}{self.prefix}"

    def command(self) -> list[str]:
        raise NotImplementedError

    def start(self):
        self.port = self.port or free_port()
        with (self.folder / "log").open("ab") as log:
            self._process = subprocess.Popen(self.command(), stdout=log, stderr=log, cwd=self.folder)
        try:
            wait_for(self._is_ready, f"{type(self).__name__} to start", 120)
        except BaseException:
            self.stop()
            raise
        return self

    def _is_ready(self) -> bool:
        assert self._process and self._process.poll() is None, f"the server stopped:\n{self.log()}"
        return self._http.get(self.url + self.ready_path).status_code == 200

    def stop(self) -> None:
        if process := self._process:
            self._process = None
            process.terminate()
            try:
                process.wait(20)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()

    def log(self) -> str:
        return (self.folder / "log").read_text(errors="replace")[-5000:]

    def _get(self, path: str, **params):
        return self._http.get(self.url + path, params=params).raise_for_status().json()

    def _write(self, name: str, content: dict) -> Path:
        (self.folder / name).write_text(yaml.safe_dump(content))
        return self.folder / name

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
        self._http.close()


class Alertmanager(_Process):
    def __init__(self, folder: Path, config: dict):
        super().__init__(folder)
        self._config = self._write("alertmanager.yml", config)

    def command(self) -> list[str]:
        return [
            require("prometheus-alertmanager", "alertmanager"),
            f"--config.file={self._config}",
            f"--storage.path={self.folder / 'data'}",
            f"--web.listen-address=127.0.0.1:{self.port}",
            "--cluster.listen-address=",
        ]

    def alerts(self) -> list[dict]:
        return self._get("/api/v2/alerts")


class Prometheus(_Process):
    """`history` may reach up to now. Scrapes and rules run every `interval`."""

    def __init__(
        self,
        folder: Path,
        history: History = (),
        scrape_configs: Iterable[dict] = (),
        rule_files: Iterable[Path | str] = (),
        alertmanager: Alertmanager | None = None,
        interval: str = "1s",
        flags: Iterable[str] = (),
        prefix: str = "",
    ):
        super().__init__(folder)
        self.prefix = prefix
        self._flags = list(flags)
        config = {
            "global": {"scrape_interval": interval, "evaluation_interval": interval},
            "scrape_configs": list(scrape_configs),
            "rule_files": [str(Path(file).absolute()) for file in rule_files],
        }
        if alertmanager:
            targets = [f"127.0.0.1:{alertmanager.port}"]
            config["alerting"] = {"alertmanagers": [{"static_configs": [{"targets": targets}]}]}
        self._config = self._write("prometheus.yml", config)
        if history := list(history):
            self._backfill(history)

    def _backfill(self, history: History) -> None:
        text = self.folder / "history.txt"
        with text.open("w") as file:
            for series, *points in history:
                file.writelines(f"{series} {value} {at}\n" for at, value in _points(*points))
            file.write("# EOF\n")
        # With the default blocks of two hours, promtool reads the whole file again for each of them.
        command = ["tsdb", "create-blocks-from", "openmetrics", "--max-block-duration=10000h"]
        done = subprocess.run(
            [require("promtool"), *command, text, self.folder / "data"], capture_output=True
        )
        assert done.returncode == 0, done.stderr.decode()
        text.unlink()

    def command(self) -> list[str]:
        defaults = ["--storage.tsdb.retention.time=10y", "--rules.alert.resend-delay=1s"]
        given = {flag.partition("=")[0] for flag in self._flags}
        return [
            require("prometheus"),
            f"--config.file={self._config}",
            f"--storage.tsdb.path={self.folder / 'data'}",
            f"--web.listen-address=127.0.0.1:{self.port}",
            f"--web.external-url={self.url}",
            *(flag for flag in defaults if flag.partition("=")[0] not in given),
            *self._flags,
        ]

    def query(self, promql: str) -> list[dict]:
        return self._get("/api/v1/query", query=promql)["data"]["result"]

    def alerts(self) -> list[dict]:
        return self._get("/api/v1/alerts")["data"]["alerts"]


class VictoriaMetrics(_Process):
    ready_path = "/health"

    def __init__(self, folder: Path, history: History = (), flags: Iterable[str] = ()):
        super().__init__(folder)
        self._history = list(history)
        self._flags = list(flags)

    def command(self) -> list[str]:
        return [
            require("victoria-metrics"),
            f"-storageDataPath={self.folder / 'data'}",
            f"-httpListenAddr=127.0.0.1:{self.port}",
            "-retentionPeriod=10y",
            *self._flags,
        ]

    def start(self):
        super().start()
        history, self._history = self._history, []
        try:
            if history:
                self.add(history)
        except BaseException:
            self.stop()
            raise
        return self

    def add(self, history: History) -> None:
        """Returns when the points can be queried."""
        lines, expected = [], self._stored()
        for series, *points in history:
            labels = {
                name: json.loads(value) for name, value in re.findall(r'(\w+)=("(?:[^"\\]|\\.)*")', series)
            }
            times, values = zip(*_points(*points), strict=True)
            metric = {"__name__": series.partition("{")[0], **labels}
            lines.append(
                json.dumps({"metric": metric, "values": values, "timestamps": [t * 1000 for t in times]})
            )
            expected += len(times)
        self._http.post(f"{self.url}/api/v1/import", content="\n".join(lines)).raise_for_status()
        wait_for(lambda: self._stored() >= expected, "VictoriaMetrics to index the points")

    def _stored(self) -> int:
        self._http.get(f"{self.url}/internal/force_flush")
        result = self.query('sum(count_over_time({__name__!=""}[1y]))', time=int(time.time()) + 3600)
        return int(result[0]["value"][1]) if result else 0

    def query(self, promql: str, **params) -> list[dict]:
        return self._get("/api/v1/query", query=promql, nocache=1, **params)["data"]["result"]
