"""The label file under other processes, damage and a full disk."""

import random
import resource
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest

from sidecar._labels import store as storing
from sidecar._labels.label import LabelError, new_label
from sidecar._labels.store import LabelStore

T = 1_790_000_040


def labels(count):
    return [new_label(["orders"], "anomaly", T + n, T + n, {"a": "ü"}, f"note {n}") for n in range(count)]


@pytest.fixture
def store(tmp_path):
    store = LabelStore(tmp_path)
    store.update(labels(100))
    return store


@contextmanager
def full_disk():
    """No file can grow, whoever runs the test."""
    before, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


def test_reading_creates_nothing(tmp_path):
    with closing(LabelStore(tmp_path / "state")) as store:
        assert store.all() == {}
    assert not (tmp_path / "state").exists()


def test_processes_write_side_by_side_and_see_each_other(store, tmp_path):
    script = (
        "import sys; from sidecar._labels.store import *; from sidecar._labels.label import new_label\n"
        "store = LabelStore(sys.argv[1])\n"
        "for n in range(25): store.update([new_label(['a'], 'normal', n, n)])"
    )
    revision = store.revision()
    writers = [subprocess.Popen([sys.executable, "-c", script, tmp_path]) for _ in range(2)]
    assert [writer.wait(120) for writer in writers] == [0, 0]
    assert len(store.all()) == 150 and store.revision() != revision


@pytest.mark.parametrize("lock", ["EXCLUSIVE", "IMMEDIATE"])
def test_reads_go_on_while_a_write_waits_for_another_programs_lock(store, monkeypatch, lock):
    monkeypatch.setattr(storing, "PATIENCE", 600)
    with ThreadPoolExecutor() as pool, closing(sqlite3.connect(store.path)) as other:
        other.execute(f"BEGIN {lock}")
        write = pool.submit(store.update, labels(1))
        assert {len(store.all()) for _ in range(200)} == {100} and not write.done()
        other.rollback()
        write.result()
    assert len(store.all()) == 101


def test_a_lock_that_lasts_is_named_as_the_cause(store, monkeypatch):
    monkeypatch.setattr(storing, "PATIENCE", 0.05)
    with closing(sqlite3.connect(store.path)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(LabelError, match="another program has locked it; close that"):
            store.update(labels(1))


def test_a_backup_holds_the_same_labels(store, tmp_path):
    (tmp_path / "copy").mkdir()
    store.backup(tmp_path / "copy" / "labels.db")
    assert LabelStore(tmp_path / "copy").all() == store.all()


def test_a_newer_format_is_refused_untouched(store, tmp_path):
    with closing(sqlite3.connect(store.path)) as database:
        database.execute("PRAGMA user_version = 2")
    before = store.path.read_bytes()
    with pytest.raises(LabelError, match="newer kpi-sidecar"):
        LabelStore(tmp_path)
    with pytest.raises(LabelError, match="newer kpi-sidecar"):
        store.update(labels(1))
    assert store.path.read_bytes() == before


def test_damage_under_a_running_process_loses_nothing(store, tmp_path):
    before = store.all()
    store.path.write_bytes(b"garbage" * 999)
    assert store.all() == before == LabelStore(tmp_path).all()
    assert store.set_aside.read_bytes() == b"garbage" * 999


def test_a_damaged_row_costs_only_itself(store, tmp_path):
    damaged = store.path.read_bytes().replace(b'"note 42"', b'"note 24"')
    store.path.write_bytes(damaged)
    reopened = LabelStore(tmp_path)
    assert {each.text for each in reopened.all().values()} == {f"note {n}" for n in range(100) if n != 42}
    assert reopened.set_aside.read_bytes() == damaged


def test_any_damage_is_noticed_or_harmless(store, tmp_path):
    whole, before, chance = store.path.read_bytes(), set(store.all().values()), random.Random(1)
    for number in range(60):
        at = chance.randrange(3900, 4096) if number % 3 == 0 else chance.randrange(100, len(whole))
        (folder := tmp_path / str(number)).mkdir()
        (folder / "labels.db").write_bytes(
            whole[:at] + (chance.randbytes(8) + whole[at + 8 :]) * (number % 5 > 0)
        )
        reopened = LabelStore(folder)
        found = set(reopened.all().values())
        assert found == before or (found < before and reopened.set_aside)
        reopened.update(labels(1))
        assert len(LabelStore(folder).all()) == len(found) + 1


def test_on_a_full_disk_an_addition_fails_and_grafana_is_still_followed(open_book, grafana, caplog):
    local, book = open_book(), open_book(grafana)
    local.add("orders", "normal", T, T)
    grafana.annotate(["anomaly", "kpi:orders"], T + 60)
    with full_disk():
        with pytest.raises(LabelError, match="free some space"):
            local.add("orders", "changed", T, T)
        book.sync()
        book.add("orders", "reviewed", T + 120, T + 120)
        assert [each.kind for each in book.labels()] == ["normal", "anomaly", "reviewed"]
    assert len(local.labels()) == 1
    book.sync()
    assert local.labels() == book.labels() and len(local.labels()) == 3


def test_the_number_of_labels_is_limited(store, monkeypatch):
    monkeypatch.setattr(storing, "MAX_LABELS", 101)
    with pytest.raises(LabelError, match="more than 101"):
        store.update(labels(2))
    assert len(store.all()) == 100
