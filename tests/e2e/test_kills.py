"""SIGKILL at random moments of a backfill, a training and a save.

For a longer run: KILL_ROUNDS=50 pytest tests/e2e/test_kills.py
"""

import os
import random
import signal
import time
from contextlib import closing

import numpy as np
import psutil

from sidecar._config import load
from sidecar._domain.settings import DAY, HOUR
from sidecar._labels.store import LabelStore
from sidecar._state.folder import StateFolder
from tests.support.running import Sidecar, World, traffic
from tests.support.servers import ScriptedServer, wait_for

ROUNDS = int(os.environ.get("KILL_ROUNDS", "3"))
SCORED = "kpi_sidecar_last_scored_timestamp_seconds"


def test_kills_during_backfills_saves_and_training_lose_nothing(start, tmp_path, write_config):
    chance, world = random.Random(0), World()
    since = int(time.time()) // HOUR * HOUR - DAY // 2
    prometheus = start(ScriptedServer(world.answer))
    kpis, shapes, labels = [], {}, set()

    def add_kpi():
        """A new KPI has a backfill to do, and a snapshot to save at its end."""
        name = f"kpi{len(kpis)}"
        for pod in "abc":
            shape = traffic(name + pod, since, drops=[(since + 6 * HOUR, since + 7 * HOUR)])
            shapes[name, world.add(name, shape, pod=pod)] = shape
        kpis.append({"name": name, "query": name, "step": "5s", "delay": 0})
        return write_config({"prometheus": {"url": prometheus.url}, "kpis": kpis})

    def mark():
        first = since + 6 * HOUR - 600 * len(labels)  # apart, as a new label replaces one on the same event
        label = {"kpi": "kpi0", "kind": "anomaly", "start": first, "end": first + (300 if labels else HOUR)}
        sidecar.post("/api/v1/labels", json=label).raise_for_status()
        labels.add(first)

    def during_backfill():
        """Somewhere in the work on a piece."""
        name, piece = kpis[-1]["name"], chance.randint(1, 4)
        spin(lambda: sum(request.params["query"] == name for request in prometheus.requests) >= piece)
        time.sleep(chance.uniform(0, 0.03))

    def during_training():
        wait_for(sidecar.is_ready, "the backfill", 300)
        mark()  # the round's first may have been learnt already
        wait_for(lambda: sidecar.get("/api/v1/status?kpi=kpi0")["kpis"][0]["training"]["state"] == "running")
        time.sleep(chance.uniform(0, 4))

    def drafts():
        return set(tmp_path.glob("state/kpis/*/history/*/snapshot.npz.tmp"))

    def during_save():
        """A shutdown saves every snapshot that is behind, and a kill may leave its draft."""
        wait_for(sidecar.is_ready, "the backfill", 300)
        scored = sidecar.scrape().get(SCORED, kpi="kpi0")
        wait_for(lambda: sidecar.scrape().get(SCORED, kpi="kpi0") != scored, "a step to save")
        process = psutil.Process(sidecar.pid)
        left = drafts()
        sidecar.send(signal.SIGTERM)
        spin(lambda: drafts() - left or not is_alive(process))

    config = add_kpi()
    sidecar = start(Sidecar(tmp_path, config))
    for number in range(ROUNDS):
        mark()
        (during_backfill, during_training, during_save)[number % 3]()
        children = psutil.Process(sidecar.pid).children(recursive=True)
        sidecar.end(signal.SIGKILL)
        wait_for(lambda children=children: not any(map(is_alive, children)), "the training process to follow")
        if number % 3 == 2:
            add_kpi()
        sidecar.start()

    wait_for(sidecar.is_ready, "the restart", 300)
    wait_for(lambda: len(sidecar.scrape().find("kpi_anomaly_score")) == len(shapes))
    assert sidecar.scrape().get("kpi_sidecar_state_damaged_files") == 0
    assert sidecar.end() == 0

    with closing(LabelStore(tmp_path / "state")) as store:
        assert {label.start for label in store.all().values()} == labels
    loaded, folder = load(config), StateFolder.attach(tmp_path / "state")
    for (name, key), shape in shapes.items():
        track = folder.kpi(loaded.kpi(name), loaded.prometheus).history.track(key)
        assert track.start == since
        np.testing.assert_array_equal(track.values, shape(track.times).astype(np.float32))


def spin(probe) -> None:
    """For moments that `wait_for` would sleep through."""
    deadline = time.monotonic() + 300
    while not probe():
        assert time.monotonic() < deadline
        time.sleep(0.001)


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
