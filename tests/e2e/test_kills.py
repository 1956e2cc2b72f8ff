"""SIGKILL at random times. For a longer run: KILL_ROUNDS=50 pytest tests/e2e/test_kills.py"""

import os
import random
import signal
import time
from contextlib import closing

import numpy as np
import psutil

from sidecar._config import load
from sidecar._engine.settings import DAY, HOUR
from sidecar._labels.store import LabelStore
from sidecar._state.folder import StateFolder
from tests.support.running import Sidecar, World, traffic
from tests.support.servers import ScriptedServer, wait_for

ROUNDS = int(os.environ.get("KILL_ROUNDS", "3"))


def test_kills_during_backfills_saves_and_training_lose_nothing(start, tmp_path, write_config):
    chance, world = random.Random(0), World()
    since = int(time.time()) // HOUR * HOUR - DAY
    prometheus = start(ScriptedServer(world.answer))
    kpis, shapes, labels = [], {}, set()

    def add_kpi():
        """A new KPI has a backfill to do, and a snapshot to save at its end."""
        name = f"kpi{len(kpis)}"
        for pod in "abc":
            shape = traffic(name + pod, since, drops=[(since + 12 * HOUR, since + 13 * HOUR)])
            shapes[name, world.add(name, shape, pod=pod)] = shape
        kpis.append({"name": name, "query": name, "step": "15s", "delay": 0})
        return write_config({"prometheus": {"url": prometheus.url}, "kpis": kpis})

    config = add_kpi()
    sidecar = start(Sidecar(tmp_path, config))
    for number in range(ROUNDS):
        mark = {
            "kpi": "kpi0",
            "kind": "anomaly",
            "start": since + 12 * HOUR - 60 * number,
            "end": since + 13 * HOUR,
        }
        sidecar.post("/api/v1/labels", json=mark).raise_for_status()
        labels.add(mark["start"])
        time.sleep(chance.uniform(0, 1.5) if number % 3 != 2 else chance.uniform(1.5, 6))
        if number % 3 == 1:  # a shutdown saves every snapshot
            sidecar.send(signal.SIGTERM)
            time.sleep(chance.uniform(0.1, 0.4))
        children = psutil.Process(sidecar.pid).children(recursive=True)
        sidecar.end(signal.SIGKILL)
        wait_for(lambda children=children: not any(map(is_alive, children)), "the training process to follow")
        if number % 2 == 0:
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


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
