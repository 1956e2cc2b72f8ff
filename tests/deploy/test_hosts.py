"""The Dockerfile, the Compose stack and the systemd unit, as far as they can be checked without running."""

import importlib.util
import json
import re
import shlex
import sys
from pathlib import Path

import pytest
import yaml

from sidecar._config import load
from tests.support.shipped import ALERTS, ROOT, run_tool

COMPOSE = ROOT / "deploy/compose"
SERVICES = yaml.safe_load((COMPOSE / "compose.yml").read_text())["services"]
UNIT = (ROOT / "deploy/systemd/kpi-sidecar.service").read_text()
DOCKERFILE = (ROOT / "Dockerfile").read_text()


def test_systemd_accepts_the_unit(tmp_path):
    unit = tmp_path / "kpi-sidecar.service"
    unit.write_text(UNIT.replace("/opt/kpi-sidecar/bin", str(Path(sys.executable).parent)))
    # An unknown key is only a warning, so look at the output too.
    assert unit.name not in run_tool("systemd-analyze", "verify", unit)


@pytest.mark.parametrize(
    "arguments",
    [
        *map(shlex.split, re.findall(r"=/opt/kpi-sidecar/bin/kpi-sidecar (.+)", UNIT)),
        json.loads(re.search(r"^CMD (.+)", DOCKERFILE, re.MULTILINE)[1]),
    ],
)
def test_the_command_lines_get_as_far_as_the_configuration(arguments, cli, tmp_path):
    moved = [re.sub(r"^/(etc|var)/", rf"{tmp_path}/\1/", argument) for argument in arguments]
    result = cli(*moved)
    assert result.code == 1
    assert f"{tmp_path}/etc/kpi-sidecar/kpi-sidecar.yml" in result.err


def test_what_the_image_copies_is_in_its_build_context():
    copied = {
        source
        for line in re.findall(r"^COPY (?!--)(.+)", DOCKERFILE, re.MULTILINE)
        for source in line.split()[:-1]
    }
    allowed = set(re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    assert copied == allowed
    assert [source for source in copied if not (ROOT / source).exists()] == []


def test_compose_mounts_files_that_exist_and_publishes_on_loopback():
    mounts = [volume.split(":")[0] for service in SERVICES.values() for volume in service.get("volumes", [])]
    assert [mount for mount in mounts if mount.startswith(".") and not (COMPOSE / mount).exists()] == []
    assert {port.split(":")[0] for service in SERVICES.values() for port in service.get("ports", [])} == {
        "127.0.0.1"
    }


def test_compose_waits_for_the_last_save_as_long_as_kubernetes_does():
    pod = (ROOT / "helm/kpi-sidecar/templates/statefulset.yaml").read_text()
    seconds = re.search(r"terminationGracePeriodSeconds: (\d+)", pod)[1]
    assert SERVICES["kpi-sidecar"]["stop_grace_period"] == f"{seconds}s"


def test_the_module_that_the_image_runs_exists():
    (module,) = re.findall(r"python -m (sidecar\S+)", DOCKERFILE)
    assert importlib.util.find_spec(module)


def test_the_compose_configurations_load_and_name_its_services(tmp_path):
    scraping = (COMPOSE / "prometheus.yml").read_text()
    (tmp_path / "prometheus.yml").write_text(scraping)
    (tmp_path / "alerts.yml").symlink_to(ALERTS)
    assert "1 rule files found" in run_tool("promtool", "check", "config", tmp_path / "prometheus.yml")

    config = load(COMPOSE / "kpi-sidecar/kpi-sidecar.yml")
    hosts = re.findall(r"([a-z-]+):\d{4}", f"{scraping} {config.prometheus.url} {config.grafana.url}")
    assert set(hosts) == set(SERVICES)


def test_grafana_is_told_where_compose_mounts_the_dashboards():
    (provider,) = yaml.safe_load((ROOT / "grafana/provisioning/dashboards/kpi-sidecar.yml").read_text())[
        "providers"
    ]
    assert f"../../grafana/dashboards:{provider['options']['path']}:ro" in SERVICES["grafana"]["volumes"]
