"""What the state folder costs for one wide KPI of generated series at a 1m step, and retraining it."""

import argparse
import json
import resource
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from sidecar._compiled import F32
from sidecar._config import Config, KpiConfig, PrometheusConfig
from sidecar._engine.engine import Engine
from sidecar._engine.fleet import Fleet
from sidecar._retraining.trainer import Trainer
from sidecar._settings import DAY, HISTORY, HOUR
from sidecar._starter import load_starter
from sidecar._state.backup import back_up
from sidecar._state.folder import KpiState, StateFolder
from sidecar._track import Span

STEP = 60
START = 1_790_035_200
END = START + HISTORY
PIECE = 6 * HOUR
KPI = KpiConfig(name="wide", query="generated")
CONFIG = Config(prometheus=PrometheusConfig(url="http://127.0.0.1:9090"), kpis=(KPI,))  # never asked

_IN_FLEET = 100  # series that the stored fleet context is worked out from; its size is the same


def incident(number: int) -> int:
    return END - DAY - number * (DAY + HOUR) % (HISTORY - 3 * DAY)


def points(series: int, start: int, seconds: int, incidents: int) -> F32:
    """A daily wave with noise. Each incident is ten low minutes in one series."""
    times = np.arange(start, start + seconds, STEP)
    values = np.random.default_rng(start).standard_normal((series, len(times)), np.float32)
    values += (100 + 30 * np.sin(times * 2 * np.pi / DAY)).astype(np.float32)
    for number in range(incidents):
        values[number * 7 % series, (times >= incident(number)) & (times < incident(number) + 600)] -= 12
    return values


def measure(name: str, work: Callable[[], object], times: int = 1) -> None:
    walls, cpu = [], time.process_time()
    for _ in range(times):
        began = time.perf_counter()
        work()
        walls.append(time.perf_counter() - began)
    cpu = (time.process_time() - cpu) / times
    print(
        f"{name:<46}{statistics.median(walls) * 1e3:>10.1f}{max(walls) * 1e3:>10.1f}{cpu * 1e3:>10.1f}",
        flush=True,
    )


def fill(state: KpiState, keys: list[str], incidents: int) -> None:
    fleet = Fleet(KPI.settings())
    fleet.add([""] * len(keys[:_IN_FLEET]))
    for start in range(START, END, PIECE):
        values = points(len(keys), start, PIECE, incidents)
        state.history.write(start, keys, values)
        state.history.stage_fleet(start, keys[:_IN_FLEET], fleet.advance(start, values[:_IN_FLEET]))


def history_costs(state: KpiState, keys: list[str]) -> None:
    history, values = state.history, points(len(keys), END, PIECE, 0)
    columns = iter(enumerate(values.T))

    def append() -> None:
        column, step = next(columns)
        history.write(END + column * STEP, keys, step[:, None])

    measure("append one step, over six hours", append, values.shape[1])
    measure("read one series' five weeks", lambda: history.track(keys[len(keys) // 2]), 5)
    measure("read one hour of every series", lambda: history.read(keys, END - DAY, END - DAY + HOUR), 5)
    measure("prune", lambda: history.prune(END))


def snapshot_costs(state: KpiState, keys: list[str]) -> None:
    engine = Engine(KPI.settings(), load_starter())
    engine.add(keys)
    engine.advance(END - 600, points(len(keys), END - 600, 600, 0))
    measure("save the engine's snapshot", lambda: state.save_snapshot(engine.snapshot()))

    def restart() -> None:
        again = Engine.restore(KPI.settings(), load_starter(), state.load_snapshot() or {})
        for slab in state.history.slabs(again.keys, again.next_time):
            again.advance(slab.start, slab.values)

    measure("load it, and score the six hours since", restart)


def training_costs(folder: StateFolder, keys: list[str], labels: int) -> None:
    trainer = Trainer(folder)
    trainer.configure(CONFIG, [KPI])
    spans = [
        Span("anomaly", incident(each) - 300, incident(each) + 900, None, str(each)) for each in range(labels)
    ]
    for name, given in [
        ("cluster", []),
        ("train on the first label", spans[:1]),
        (f"train on all {labels}", spans),
    ]:
        trainer.watch(KPI.name, given, name)
        before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        trainer.settle(END)
        trainer.worker.stop()
        after, wall = resource.getrusage(resource.RUSAGE_CHILDREN), (time.perf_counter() - began) * 1e3
        cpu = (after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime) * 1e3
        print(f"{name + ', in a new process':<46}{wall:>10.1f}{'':>10}{cpu:>10.1f}", flush=True)
        if error := trainer.status(KPI.name).error:
            raise SystemExit(error)
    marks = trainer.marks(KPI.name)
    placed = sum(mark.keys == {keys[int(mark.id) * 7 % len(keys)]} for mark in marks)
    print(f"Narrowed to the right series: {placed} of {labels} labels. Other marks: {len(marks) - placed}")
    print(f"The training process peaked at {after.ru_maxrss / 1e3:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=1000)
    parser.add_argument("--labels", type=int, default=20, help="on the whole KPI; 0 skips training")
    arguments = parser.parse_args()
    keys = [
        json.dumps({"namespace": "shop", "pod": f"checkout-{number}"}) for number in range(arguments.series)
    ]
    with tempfile.TemporaryDirectory() as scratch, StateFolder.open(Path(scratch, "state")) as folder:
        state = folder.kpi(KPI, CONFIG.prometheus)
        print(f"{f'{len(keys)} series, in ms':<46}{'median':>10}{'longest':>10}{'mean CPU':>10}")
        measure("generate and write five weeks", lambda: fill(state, keys, arguments.labels))
        size = sum(path.stat().st_size for path in folder.path.rglob("*"))
        history_costs(state, keys)
        if arguments.labels:
            training_costs(folder, keys, arguments.labels)
        snapshot_costs(state, keys)
        measure("back up", lambda: back_up(folder.path, Path(scratch, "backup.zip")))
        [snapshot] = folder.path.rglob("snapshot.npz")
        kilobytes = [each // len(keys) // 1000 for each in (size, snapshot.stat().st_size)]
        print("KB a series: history {}, snapshot {}".format(*kilobytes))


if __name__ == "__main__":
    main()
