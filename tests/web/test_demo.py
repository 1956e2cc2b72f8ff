import os
import re
import signal
import subprocess
import sys

import httpx
from starlette.testclient import TestClient

from sidecar._demo.run import demo_service
from sidecar._demo.shop import METRICS
from sidecar._domain.settings import DAY, HOUR, WEEK
from sidecar._web import create_app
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
        wait_for(lambda: "INCIDENT region=eu" in output.read_text(), "the incident")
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


def test_three_answers_quiet_as_many_alerts_as_the_page_says_but_not_the_outage(tmp_path):
    search = [metric for metric in METRICS if metric.kpi.name == "search_latency"]
    with demo_service(tmp_path, "127.0.0.1:9877", NOW, search, Clock()) as service:
        api = TestClient(create_app(service), base_url="http://localhost/api/v1")

        def flagged():
            service.run_once()
            query = {"kpi": "search_latency", "series": "{}", "start": NOW - WEEK}
            return {flag["start"] for flag in api.get("/points", params=query).json()["flags"]}

        before = flagged()
        (outage,) = (start for start in before if abs(NOW - 2.6 * DAY - start) < HOUR)
        queue = review_queue(service, service.suggestions(), "search_latency", 100)["items"]
        for item in [each for each in queue if each["start"] != outage][:3]:
            service.labels.add("search_latency", "normal", item["start"], item["end"])
        after = flagged()
        assert outage in after and len(before) > 6 and len(after) <= len(before) // 2
        effect = api.get("/status").json()["kpis"][0]["training"]["effect"]
        assert f"{len(before) - len(after)} of last week's {len(before)} alerts" in effect
        for label in service.labels.labels():
            service.labels.remove(label.id)
        assert flagged() == before
