import os
import re
import signal
import subprocess
import sys

import httpx

from sidecar._demo.run import demo_service
from sidecar._demo.shop import METRICS, REBUILD_LENGTH, REBUILDS
from sidecar._settings import DAY, HOUR
from sidecar._web.past import Past
from sidecar._web.review_queue import review_queue
from tests.support.servers import free_port, wait_for
from tests.support.web import NOW, Clock


def test_the_command_flags_its_incident_and_leaves_nothing_behind(tmp_path):
    port, output, folder = free_port(), tmp_path / "output", tmp_path / "temporary"
    folder.mkdir()
    command = [sys.executable, "-m", "sidecar", "demo", "--listen", f"127.0.0.1:{port}"]
    with output.open("w") as stream:
        demo = subprocess.Popen(
            command, stdout=stream, stderr=stream, env=os.environ | {"TMPDIR": str(folder)}
        )
    try:
        wait_for(lambda: "FLAGGED checkouts region=eu" in output.read_text() or demo.poll(), "the flag", 240)
        assert demo.poll() is None, output.read_text()
        flag = re.compile(r'^kpi_anomaly_flag{kpi="checkouts",region="eu"} 1', re.MULTILINE)
        wait_for(lambda: flag.search(httpx.get(f"http://127.0.0.1:{port}/metrics", trust_env=False).text))
        assert list(folder.glob("kpi-sidecar-demo-*"))
        demo.send_signal(signal.SIGINT)
        assert demo.wait(120) == 0
    finally:
        demo.kill()
    assert not list(folder.glob("kpi-sidecar-demo-*"))
    assert "Traceback" not in output.read_text()


def test_a_bad_address_is_refused(cli):
    result = cli("demo", "--listen", "nowhere")
    assert result.code == 2 and "--listen" in result.err


def test_three_false_alarms_quiet_most_other_bursts_but_not_the_outage(tmp_path):
    search = [metric for metric in METRICS if metric.kpi.name == "search_latency"]
    with demo_service(tmp_path, "127.0.0.1:9877", NOW, search, Clock()) as service:
        past = Past(service)

        def flagged(hours_ago, length=REBUILD_LENGTH):
            replay, start = past.replay("search_latency", "{}"), NOW - hours_ago * HOUR
            return bool(replay.columns["flag"][replay.track.columns(start, start + length)].any())

        service.run_once()
        unmarked = REBUILDS[3:]
        assert sum(map(flagged, unmarked)) >= 0.75 * len(unmarked)
        for item in review_queue(service, [], "search_latency", 3)["items"][:3]:
            service.labels.add("search_latency", "normal", item["start"], item["end"])
        service.run_once()
        assert sum(map(flagged, unmarked)) < len(unmarked) / 2
        assert flagged(2.6 * DAY / HOUR, HOUR / 2)
