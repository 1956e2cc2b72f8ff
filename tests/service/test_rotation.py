"""Cycles that are due together share a thread, and a slow one holds up no other."""

import threading

from sidecar._runtime.threads import run_in_background
from sidecar._service.cycle import rotation
from sidecar._service.cycle.rotation import Rotation
from tests.support.running import NOW, traffic
from tests.support.servers import wait_for


def stages(name, done):
    done.append(f"fetch {name}")
    yield
    done.append(f"score {name}")


def blocked(released, done):
    released.wait()
    yield from stages("slow", done)


def test_a_few_cycles_at_a_time_run_stage_by_stage():
    cycles, done, released = Rotation(width=2, patience=5), [], threading.Event()
    cycles.submit(blocked(released, done))
    for name in "abc":
        cycles.submit(stages(name, done))
    released.set()
    wait_for(lambda: len(done) == 8)
    assert ", ".join(done) == "fetch slow, fetch a, score slow, score a, fetch b, fetch c, score b, score c"


def test_cycles_that_hang_hold_up_no_other_and_still_end():
    cycles, done, released = Rotation(width=2, patience=0.01), [], threading.Event()
    for _ in range(5):
        cycles.submit(blocked(released, done))
    cycles.submit(stages("a", done))
    wait_for(lambda: done == ["fetch a", "score a"])
    released.set()
    wait_for(lambda: done.count("score slow") == 5)
    assert done.count("fetch slow") == 5


def test_a_cycle_that_raises_ends_alone(caplog):
    cycles, done = Rotation(width=2, patience=5), []
    cycles.submit(1 / 0 for _ in range(1))
    cycles.submit(stages("a", done))
    wait_for(lambda: done == ["fetch a", "score a"])
    assert caplog.messages == ["a cycle failed"]


def test_cycles_wait_while_no_thread_can_start(monkeypatch):
    cycles, done, starts = Rotation(width=2, patience=0.01), [], []

    def start(task):
        starts.append(task)
        if len(starts) in (2, 3):
            raise RuntimeError("can't start new thread")
        run_in_background(task)

    monkeypatch.setattr(rotation, "run_in_background", start)
    cycles.submit(stages("a", done))
    wait_for(lambda: done == ["fetch a", "score a"])


def test_queries_that_hang_stop_no_other_kpi(world, clock, open_service):
    names, released = ["stuck0", "orders", "stuck1", "logins"], threading.Event()
    for name in names:
        world.add(name, traffic(name, NOW - 7200))
    service = open_service(*names)
    world.before_answer = lambda query, *_: query.startswith("stuck") and released.wait()
    service.start()
    try:
        for clock.time in NOW + 60, NOW + 120:
            wait_for(lambda: [each.last_scored for each in service.kpis()] == [NOW, clock.time] * 2)
    finally:
        released.set()
    wait_for(lambda: all(each.last_scored == clock.time for each in service.kpis()))
