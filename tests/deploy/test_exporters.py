"""The presets for Redis, PostgreSQL and probes, and `init`, on the real servers and their real exporters."""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest

from sidecar._config import load
from sidecar._presets import expand_preset, preset_names
from tests.support.servers import Prometheus, _Process, free_port, require, scrape_job, wait_for

PRESETS = [name for name in preset_names() if name.startswith(("redis_", "postgres_", "blackbox_"))]


class Exporter(_Process):
    ready_path = "/metrics"

    def __init__(self, folder, program, *flags, source=""):
        super().__init__(folder / program)
        self._command = ["env", f"DATA_SOURCE_NAME={source}", require(program), *flags]

    def command(self):
        return [*self._command, f"--web.listen-address=127.0.0.1:{self.port}"]


@contextmanager
def running(*command, **options):
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.send_signal(signal.SIGINT)  # after SIGTERM, PostgreSQL would wait for its clients


@contextmanager
def postgres(port):
    """PostgreSQL refuses to run as root, and Debian keeps its programs off the PATH."""
    installed = map(str, sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), reverse=True))
    programs = Path(require("initdb", *installed)).resolve().parent
    user = {"user": "nobody"} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, **user)
        create = [programs / "initdb", "--no-sync", "--auth=trust", "--username=test", folder]
        subprocess.run(create, check=True, capture_output=True, cwd=folder, **user)
        options = "-D", folder, "-k", folder, "-h", "127.0.0.1", "-p", port
        with running(programs / "postgres", *options, cwd=folder, **user) as process:
            wait_for(
                lambda: not subprocess.call([programs / "pg_isready", "-q", "-h", folder, "-p", str(port)])
            )
            yield process


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    """Prometheus, and the processes that its exporters watch."""
    folder, redis_port, postgres_port = tmp_path_factory.mktemp("exporters"), free_port(), free_port()
    (folder / "blackbox.yml").write_text("modules: {tcp: {prober: tcp}}")
    with ExitStack() as stack:
        start = stack.enter_context
        watched = [
            start(running(require("redis-server"), "--bind", "127.0.0.1", "--port", redis_port, cwd=folder)),
            start(postgres(postgres_port)),
        ]
        source = f"postgresql://test@127.0.0.1:{postgres_port}/postgres?sslmode=disable"
        redis = start(Exporter(folder, "prometheus-redis-exporter", f"--redis.addr=127.0.0.1:{redis_port}"))
        database = start(Exporter(folder, "prometheus-postgres-exporter", source=source))
        prober = start(
            Exporter(folder, "prometheus-blackbox-exporter", f"--config.file={folder}/blackbox.yml")
        )
        probe = {
            "metrics_path": "/probe",
            "params": {"module": ["tcp"], "target": [f"127.0.0.1:{redis_port}"]},
        }
        jobs = [scrape_job("redis", redis.port), scrape_job("postgres", database.port)]
        server = start(
            Prometheus(folder, [], [*jobs, scrape_job("blackbox", prober.port, **probe)], interval="2s")
        )

        def has_all_values():
            for command in ("set a 1", "get a", "get b"):
                subprocess.run(
                    [require("redis-cli"), "-p", str(redis_port), *command.split()], capture_output=True
                )
            return all(np.isfinite(value(server, name)) for name in PRESETS)

        wait_for(has_all_values, "a value of every preset", 120)
        yield server, watched


def value(server, preset):
    rows = server.query(expand_preset({"preset": preset})["query"])
    return float(rows[0]["value"][1]) if len(rows) == 1 else np.nan


def test_init_offers_the_presets_and_nothing_else_and_they_pass_check(servers, cli, tmp_path):
    config = tmp_path / "out.yml"
    assert cli("init", "--prometheus", servers[0].url, "--config", config).code == 0
    kpis = load(config).kpis
    assert {kpi.name for kpi in kpis} == {*PRESETS, "targets_up"}
    resources = {kpi.name.partition("_")[2] for kpi in kpis if kpi.role == "resource"}
    assert resources == {"memory", "clients", "hit_ratio", "evictions", "connections", "longest_transaction"}
    result = cli("check", "--config", config)
    assert result.code == 0 and "counter" not in result.out and "no label" not in result.out, result.out


def test_the_figures_are_plausible_and_an_outage_breaks_the_bounds(servers):
    server, watched = servers
    for name in (
        "redis_hit_ratio",
        "redis_latency",
        "postgres_connections",
        "postgres_hit_ratio",
        "blackbox_latency",
    ):
        assert 0 < value(server, name) <= 1, name
    assert value(server, "redis_memory") > 100_000 and value(server, "redis_clients") >= 1
    health = ["redis_up", "postgres_up", "blackbox_up"]
    wait_for(lambda: all(value(server, name) == 1 for name in health), "every server to be up")
    for process in watched:
        process.send_signal(signal.SIGINT)
    wait_for(lambda: all(value(server, name) == 0 for name in health), "every server to be down")
