"""Real `kpi-sidecar run` processes on the real clock."""

import signal
import socket
import time

import numpy as np
import pytest

from sidecar._domain.settings import HOUR
from sidecar._service import logs
from sidecar._service.sharding import shard_of
from sidecar._web.serve import _bind
from tests.support.running import Sidecar, World, noise, traffic
from tests.support.servers import Reply, ScriptedServer, free_port, scrape_job, wait_for

NAMES = ["orders", "visits", "errors", "latency", "signups"]


def test_shards_split_the_kpis_and_losing_a_replica_neither_resolves_nor_repeats(
    start, tmp_path, write_config, stack
):
    level = dict.fromkeys(NAMES, 100)

    def expose(_):
        now = np.array([int(time.time())])
        lines = [f'shop{{what="{name}"}} {level[name] + noise(now, name)[0]}\n' for name in NAMES]
        return Reply(body="".join(lines))

    shop = start(ScriptedServer(expose))
    since = int(time.time()) - 3 * HOUR
    history = [
        (f'shop{{what="{name}"}}', since, 5, 100 + noise(np.arange(since, time.time(), 5), name))
        for name in NAMES
    ]
    ports = [free_port() for _ in range(3)]
    # The live series take over from the stored ones under the same labels.
    plain = scrape_job(
        "shop", shop.port, metric_relabel_configs=[{"action": "labeldrop", "regex": "job|instance"}]
    )
    servers = stack(history, ports, [plain])
    kpis = [{"name": name, "query": f'sum(shop{{what="{name}"}})'} for name in NAMES]
    defaults = {"step": "5s", "delay": "2s", "min_deviation": "30%"}
    config = write_config({"prometheus": {"url": servers.prometheus.url}, "defaults": defaults, "kpis": kpis})

    def sidecar(number, shard, state):
        return start(
            Sidecar(
                tmp_path / str(number),
                config,
                "--shards",
                2,
                "--shard",
                shard,
                "--state-dir",
                tmp_path / state,
                port=ports[number],
            )
        )

    own = shard_of("orders", 2)
    first, other, replica = sidecar(0, own, "state"), sidecar(1, 1 - own, "state"), sidecar(2, own, "replica")
    scored = []
    for each in first, other, replica:
        wait_for(each.is_ready, "the backfill", 180)
        scored.append(
            sorted(
                sample.labels["kpi"]
                for sample in wait_for(lambda each=each: each.scrape().find("kpi_anomaly_score"))
            )
        )
    assert sorted(scored[0] + scored[1]) == sorted(NAMES) and scored[2] == scored[0]

    level["orders"] = 20
    wait_for(lambda: len(servers.prometheus.query("kpi_anomaly_flag == 1")) == 2, "both replicas' flags", 120)
    wait_for(servers.pages, "the page")
    first.end(signal.SIGKILL)
    wait_for(lambda: len(servers.prometheus.query("kpi_anomaly_flag == 1")) == 1, "a failed scrape")
    replica.end(signal.SIGKILL)
    wait_for(lambda: not servers.prometheus.query("kpi_anomaly_flag == 1"), "a failed scrape")
    first.start()
    wait_for(
        lambda: servers.prometheus.query("kpi_anomaly_flag == 1 and kpi_anomaly_flag offset 3s"),
        "the flag again",
        120,
    )

    assert servers.pages() == [{"alertname": "KpiAnomaly", "kpi": "orders", "severity": "warning"}]
    assert servers.pages("resolved") == []


def test_signals_and_the_reload_route(start, tmp_path, write_config):
    world = World()
    for name in NAMES:
        world.add(name, traffic(name, time.time() - 3 * HOUR))
    prometheus = start(ScriptedServer(world.answer))

    def configure(*names, **more):
        return write_config(
            {
                "prometheus": {"url": prometheus.url},
                "kpis": [{"name": name, "query": name} for name in names],
                **more,
            }
        )

    sidecar = start(Sidecar(tmp_path, configure("orders")))
    wait_for(sidecar.is_ready, "the backfill", 180)
    sidecar.scrape().assert_clean()

    sidecar.send(signal.SIGHUP)
    wait_for(lambda: "is reloaded" in sidecar.log())
    configure("orders", lisen="x")
    refusal = sidecar.post("/-/reload")
    assert refusal.is_error and "lisen" in refusal.text
    assert sidecar.scrape().get("kpi_sidecar_config_last_reload_successful") == 0
    configure("orders", "visits")
    assert sidecar.post("/-/reload").is_success
    wait_for(lambda: len(sidecar.scrape().find("kpi_anomaly_score")) == 2)

    prometheus.fault = Reply(hang=True)
    asked = len(prometheus.requests)
    configure("orders", "visits", "errors", prometheus={"url": prometheus.url, "timeout": "1h"})
    wait_for(lambda: len(prometheus.requests) > asked)
    assert sidecar.end(signal.SIGTERM) == 0
    assert "Traceback" not in sidecar.log()


@pytest.mark.parametrize("listen", [":0", "[::]:0"])
@pytest.mark.parametrize("has_ipv6", {False, socket.has_dualstack_ipv6()})
def test_every_address_means_both_families_where_there_are_two(listen, has_ipv6, monkeypatch):
    monkeypatch.setattr(socket, "has_dualstack_ipv6", lambda: has_ipv6)
    with _bind(listen) as listener:
        assert (listener.family == socket.AF_INET6) == has_ipv6
        for host in ["127.0.0.1", "::1"][: 1 + has_ipv6]:
            socket.create_connection((host, listener.getsockname()[1])).close()


def test_what_cannot_start_says_why(cli, write_config, monkeypatch):
    monkeypatch.setattr(logs, "configure_logging", lambda _: None)  # its handler would outlive the test
    config = write_config({"prometheus": {"url": "http://127.0.0.1:1"}})
    hangup = signal.getsignal(signal.SIGHUP)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        for flags, message in [
            (["--listen", address], f"cannot listen on {address}: Address already in use"),
            (["--listen", "nine"], "--listen"),
            (["--shards", 3], "--shard 0 to 2"),
            (["--shards", 3, "--shard", 3], "from 0 to 2"),
            (["--state-dir", config], "sidecar.yml"),
        ]:
            result = cli("run", "--config", config, *flags)
            assert result.code != 0 and message in result.err
    signal.signal(signal.SIGHUP, hangup)
