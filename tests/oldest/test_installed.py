"""The installed wheel, with the oldest version of each dependency. `make test-oldest` sets that up."""

import importlib.metadata
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import httpx
import numpy as np
import pytest
import typer.main
from packaging.requirements import Requirement
from packaging.version import Version

from sidecar._cli import app
from tests.support.recordings import CUT, LATER_DROPS, read_output, with_drops, write_csv
from tests.support.servers import free_port, wait_for

PROGRAM = Path(sys.executable).with_name("kpi-sidecar")


def run(folder, *arguments):
    done = subprocess.run([PROGRAM, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return done.stdout


def test_each_dependency_is_installed_at_its_lower_bound():
    """A bound that no installation can reach, because another package needs more, would never be tested."""
    requirements = map(Requirement, importlib.metadata.requires("kpi-sidecar"))
    needed = [each for each in requirements if not each.marker or each.marker.evaluate({"extra": "dask"})]
    bounds = {
        each.name: [Version(limit.version) for limit in each.specifier if limit.operator == ">="]
        for each in needed
    }
    assert bounds == {each.name: [Version(importlib.metadata.version(each.name))] for each in needed}


def test_the_rules_and_the_example_route_are_installed():
    installed, source = Path(sys.prefix, "share/kpi-sidecar/rules"), Path(__file__).parents[2] / "rules"
    for name in ("alerts.yml", "examples/alertmanager.yml"):
        assert (installed / name).read_text() == (source / name).read_text()


def test_every_command_prints_its_help(cli):
    for name in typer.main.get_command(app).commands:
        result = cli(name, "--help")
        assert result.code == 0 and "Usage" in result.out, name


@pytest.mark.parametrize("method", ["auto", "opprentice", "ads", "muninn"])
def test_a_backtest_learns_from_labels_and_finds_the_later_drops(tmp_path, method):
    write_csv(tmp_path / "orders.csv", *with_drops())
    run(tmp_path, "backtest", "orders.csv", "--method", method, "--out", "out")
    scores = read_output(tmp_path / "out/orders.csv")["score"]
    assert scores[LATER_DROPS - CUT].min() > np.quantile(scores, 0.8)


def test_the_demo_flags_a_series_serves_its_page_and_takes_a_label(tmp_path):
    address, output = f"127.0.0.1:{free_port()}", tmp_path / "output"
    with output.open("w") as stream:
        command = [PROGRAM, "demo", "--listen", address]
        demo = subprocess.Popen(command, cwd=tmp_path, stdout=stream, stderr=stream)
    try:
        wait_for(lambda: "FLAGGED" in output.read_text() or demo.poll() is not None, "a flag", 300)
        assert demo.poll() is None, output.read_text()
        with httpx.Client(base_url=f"http://{address}", timeout=60, trust_env=False) as client:
            flag = re.compile(r'^kpi_anomaly_flag{.*?\bkpi="(\w+)".*} 1', re.MULTILINE)
            kpi = wait_for(lambda: flag.search(client.get("/metrics").text), "the flag's metric")[1]
            for path in ("/", "/static/chart.js", "/api/v1/status", "/api/v1/queue", "/api/v1/incidents"):
                client.get(path).raise_for_status()
            label = {"kpi": kpi, "kind": "anomaly", "start": time.time() - 60, "end": time.time()}
            client.post("/api/v1/labels", json=label).raise_for_status()
        demo.send_signal(signal.SIGINT)
        assert demo.wait(120) == 0
    finally:
        demo.kill()
    assert "Traceback" not in output.read_text()
