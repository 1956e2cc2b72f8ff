"""The files that ship beside the package, and the tools that check them."""

import json
import subprocess
from pathlib import Path

import yaml

from sidecar._service.export import exposition, health
from sidecar._service.incidents import metrics as incident_metrics
from tests.support.servers import _Process, require

ROOT = Path(__file__).parents[2]
ALERTS = ROOT / "rules/alerts.yml"
DASHBOARDS = ROOT / "grafana/dashboards"


class NodeExporter(_Process):
    """With only the collectors that the presets read."""

    ready_path = "/metrics"

    def command(self):
        collectors = ["cpu", "meminfo", "loadavg", "filesystem", "diskstats", "netdev"]
        return [
            require("prometheus-node-exporter", "node_exporter"),
            f"--web.listen-address=127.0.0.1:{self.port}",
            "--collector.disable-defaults",
            # A container's root is an overlay, which is left out by default.
            "--collector.filesystem.fs-types-exclude=^(proc|sysfs|cgroup2?|devpts|mqueue)$",
            *(f"--collector.{name}" for name in collectors),
        ]


def run_tool(tool, *arguments):
    """What the tool prints. It must succeed."""
    done = subprocess.run([require(tool), *map(str, arguments)], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def rules():
    return [rule for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]]


def alert_names():
    return {rule["alert"] for rule in rules() if "alert" in rule}


def declared_metrics():
    """Also those that appear only in some states."""
    return {*exposition._HELP, *incident_metrics.HELP, *(health.PREFIX + name for name in health.HELP)}


def dashboards():
    return {path.name: json.loads(path.read_text()) for path in sorted(DASHBOARDS.glob("*.json"))}
