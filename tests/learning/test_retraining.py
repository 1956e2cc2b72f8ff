"""The trainer with its real process. One is shared, as starting it takes seconds."""

import errno
import os
import signal
from concurrent.futures import Future
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sidecar._config import Config
from sidecar._domain.settings import DAY, HOUR, WEEK
from sidecar._engine.replay import replay
from sidecar._labels.label import Label
from sidecar._learning.model import Model, Outcome
from sidecar._retraining import archiving, material
from sidecar._retraining.archiving import archive_labels
from sidecar._retraining.jobs import KpiHandle, TrainingJob, learn
from sidecar._retraining.process import JobProcess
from sidecar._retraining.trainer import Trainer
from sidecar._retraining.versions import ModelStore, ModelVersions, Report
from sidecar._starter import load_starter
from tests.support.bursts import (
    BURSTS,
    FALSE_ALARMS,
    LATER_BURST,
    NOW,
    ORDERS,
    STEP,
    bursty,
    daily,
    span,
)
from tests.support.servers import wait_for
from tests.support.state import (
    PROMETHEUS,
    T0,
    dask_cluster,
    flip_byte,
    full_disk,
    keys_of,
    kpi,
    model_with,
)


def configuration(*kpis):
    return Config(prometheus=PROMETHEUS, kpis=kpis), kpis


@pytest.fixture(scope="module")
def process():
    shared = JobProcess(timeout=600)
    yield shared
    shared.stop()


@pytest.fixture
def trainer_for(process, monkeypatch):
    monkeypatch.setattr("sidecar._retraining.trainer._KEEP_ALIVE", float("inf"))

    def make(folder, *kpis, debounce=0, starter=None):
        trainer = Trainer(folder, debounce, starter=starter)
        trainer.process, trainer._keep_alive_until = process, float("inf")
        trainer.configure(*configuration(*kpis))
        return trainer

    return make


def flags_later_burst(trainer, state):
    verdicts = replay(state.history.track("a"), ORDERS.settings(), trainer.classifier_of("orders")("a"))
    return verdicts.flag[0, LATER_BURST : LATER_BURST + 3].any()


def poisoned(model):
    """As an earlier release stored it, after an anomaly label on the side that `direction` rules out."""
    return Model(replace(model.default, correction=replace(model.default.correction, shift=np.nan)))


def teach(trainer, spans=FALSE_ALARMS, now=NOW):
    trainer.watch("orders", spans)
    return trainer.settle(now)


def test_labels_change_the_model_a_restart_keeps_it_and_deleting_them_undoes_it(folder, state, trainer_for):
    trainer = trainer_for(folder, ORDERS)
    assert teach(trainer, []) == set() and flags_later_burst(trainer, state)
    assert teach(trainer) == {"orders"} and not flags_later_burst(trainer, state)
    status = trainer.status("orders")
    assert (status.trained_at, status.adopted, status.pending, status.failures) == (NOW, True, False, 0)

    again = trainer_for(folder, ORDERS)
    assert not flags_later_burst(again, state)
    teach(again, now=NOW + HOUR)
    assert again.status("orders") == status

    teach(again, [])
    assert again.classifier_of("orders")("a") is load_starter() and again.status("orders").trained_at is None
    assert again.settle(NOW + WEEK) == set()


def test_training_waits_for_labels_to_settle_and_follows_settings_and_the_schedule(
    folder, state, trainer_for
):
    trainer = trainer_for(folder, ORDERS, debounce=3600)
    trainer.watch("orders", FALSE_ALARMS[:1])
    trainer.poll(NOW)
    assert trainer.status("orders").pending and not trainer.status("orders").running
    trainer.hurry()
    trainer.poll(NOW)
    assert trainer.status("orders").running
    assert trainer.settle(NOW) == {"orders"}
    trainer.configure(*configuration(kpi(step=STEP, labels={"team": "shop"})))
    assert trainer.settle(NOW + DAY - 1) == set()
    assert trainer.settle(NOW + DAY) == {"orders"}
    trainer.configure(*configuration(kpi(step=STEP, accuracy={"precision": 0.9})))
    assert trainer.settle(NOW + DAY) == {"orders"}


def test_a_new_starter_model_is_trained_from_unaided_and_its_bias_is_kept(folder, state, trainer_for):
    teach(trainer_for(folder, ORDERS))
    upgraded = trainer_for(folder, ORDERS, starter=replace(load_starter(), bias=0.25))
    assert upgraded.classifier_of("orders")("a").bias == load_starter().bias
    teach(upgraded)
    classifier = upgraded.classifier_of("orders")("a")
    assert classifier.correction and classifier.bias == 0.25 and not upgraded.status("orders").pending


def test_a_label_that_is_moved_to_another_series_no_longer_teaches_the_first(folder, state, trainer_for):
    state.history.write(T0, ["a", "b"], np.vstack([bursty(), daily(1, seed=5)]))
    trainer = trainer_for(folder, ORDERS)
    teach(trainer, [replace(each, keys=frozenset("a")) for each in FALSE_ALARMS])
    assert not flags_later_burst(trainer, state)
    teach(trainer, [replace(each, keys=frozenset("b")) for each in FALSE_ALARMS])
    assert flags_later_burst(trainer, state)


def test_with_no_labels_no_process_is_started_until_the_clusters_are_asked_for(folder):
    folder.kpi(ORDERS, PROMETHEUS).history.write(T0, keys_of(6), daily(6, 600))
    trainer = Trainer(folder)
    trainer.configure(*configuration(ORDERS))
    trainer.watch("orders", [])
    trainer.poll(NOW)
    assert trainer.process.pid is None and trainer.membership("orders", keys_of(1)[0]) is None
    trainer.settle(NOW)
    assert trainer.process.pid is None and trainer.membership("orders", keys_of(1)[0]).size == 6


def test_a_budget_needs_no_label_outlives_a_verdict_and_ends_with_its_key(folder, trainer_for):
    values = daily(8)
    for row, column in np.ndindex(8, 4):
        values[row, 1000 + 600 * column + 50 * row] += 14 + row + column
    limited = kpi(step=STEP, accuracy={"alerts_per_week": 3})
    folder.kpi(limited, PROMETHEUS).history.write(T0, keys_of(8), values)
    trainer = trainer_for(folder, limited)
    teach(trainer, [])
    rates = trainer.status("orders").rates
    assert rates.per_week < rates.unbudgeted / 2
    assert trainer.classifier_of("orders")("new").threshold > load_starter().threshold
    teach(trainer, [span("normal", 3150, 3151, keys_of(8)[7:])])
    assert trainer.status("orders").rates != rates and trainer.status("orders").effect
    assert ModelStore(folder.kpi(limited, PROMETHEUS).path).load().previous.model.rates == rates

    trainer.configure(*configuration(ORDERS))
    teach(trainer, [])
    assert trainer.classifier_of("orders")("new") is load_starter() and not trainer.status("orders").rates
    assert trainer.alert_rates("orders").per_week == rates.unbudgeted


def test_a_rollback_is_noticed_and_sticks_until_the_labels_change(folder, state, trainer_for):
    trainer = trainer_for(folder, ORDERS)
    teach(trainer)
    trainer.poll(NOW + DAY)
    assert trainer.status("orders").running
    ModelStore(state.path).roll_back()
    assert trainer.settle(NOW + WEEK) == {"orders"}
    for each in (trainer, trainer_for(folder, ORDERS)):
        teach(each, now=NOW + 2 * WEEK)
        assert each.classifier_of("orders")("a") is load_starter() and each.status("orders").rolled_back
    teach(trainer, FALSE_ALARMS[1:])
    assert trainer.model("orders").default and not trainer.status("orders").rolled_back


def test_a_model_that_cannot_be_saved_is_used_and_saved_later(
    folder, state, trainer_for, process, monkeypatch
):
    monkeypatch.setattr("sidecar._retraining.kpi_model._FILE_RETRY", 0)
    trainer = trainer_for(folder, ORDERS)
    trainer.watch("orders", FALSE_ALARMS)
    trainer.poll(NOW)
    with full_disk():
        trainer.settle(NOW)
    assert trainer.model("orders").default and ModelStore(state.path).load().previous is None
    trainer.poll(NOW)
    assert ModelStore(state.path).load().current.model.default


@pytest.mark.parametrize("fault", ["a lost feature", "weights that are NaN", "damage"])
def test_a_model_that_cannot_be_used_is_trained_again(folder, state, trainer_for, fault):
    teach(trainer_for(folder, ORDERS))
    if fault == "damage":
        flip_byte(state.path / "models.npz", 200)
    else:
        versions = ModelStore(state.path).load()
        unusable = model_with(0.5, "withdrawn") if "lost" in fault else poisoned(versions.current.model)
        versions = versions.after(Outcome(unusable, True, ""), versions.report)
        ModelStore(state.path).save(versions, ModelStore(state.path).version())
    trainer = trainer_for(folder, ORDERS)
    assert trainer.classifier_of("orders")("a") is load_starter()
    teach(trainer)
    assert not flags_later_burst(trainer, state)
    assert len(folder.damaged()) == (fault == "damage")


def test_a_model_from_another_release_is_a_failure_and_not_trained_again_at_once(
    folder, state, trainer_for, monkeypatch
):
    trainer = trainer_for(folder, ORDERS)
    monkeypatch.setattr("sidecar._learning.admission.can_score", lambda _: False)
    teach(trainer)
    status = trainer.status("orders")
    assert status.failures == 1 and "restart after an upgrade" in status.message
    assert trainer.classifier_of("orders")("a") is load_starter()


def test_an_anomaly_on_a_wide_kpi_is_narrowed_to_its_series(folder, trainer_for, monkeypatch):
    state, keys, values = folder.kpi(ORDERS, PROMETHEUS), keys_of(60), daily(60, 1000)
    values[37, 900:906] -= 60
    state.history.write(T0, keys, values)
    trainer, outage, ancient = (
        trainer_for(folder, ORDERS),
        span("anomaly", 895, 910),
        span("anomaly", -90, -80),
    )
    teach(trainer, [ancient, outage])
    assert trainer.marks("orders") == [ancient, replace(outage, keys=frozenset([keys[37]]))]
    assert trainer.status("orders").unused == {ancient.id: material.NO_POINTS}
    assert len(state.archive.keys()) == archiving.MOST_SERIES

    monkeypatch.setattr(archiving, "_SCREEN_POINTS", 1)
    in_heats = archive_labels(state, [span("anomaly", 896, 910)]).excerpts[archiving.MOST_SERIES :]
    assert len(in_heats) == archiving.MOST_SERIES and in_heats[0].key == keys[37]


def test_a_like_series_of_another_kpi_inherits_and_a_newcomer_is_assigned(folder, trainer_for):
    folder.kpi(ORDERS, PROMETHEUS).history.write(T0, list("abc"), bursty(3))
    others = kpi("others", step=STEP)
    history, keys = folder.kpi(others, PROMETHEUS).history, keys_of(9)
    history.write(T0, keys[:8], daily(8, seed=1))
    trainer = trainer_for(folder, ORDERS, others)
    trainer.watch("others", [])
    assert teach(trainer, [replace(each, keys=frozenset("a")) for each in FALSE_ALARMS]) == {"orders"}
    marks = [replace(each, keys=frozenset("abc")) for each in FALSE_ALARMS]
    assert teach(trainer, marks) == {"orders", "others"}
    assert trainer.membership("others", keys[0]).donor[0] == "orders"
    assert trainer.membership("others", keys[8]) is None

    history.write(NOW - 2 * DAY, keys[8:], daily(1, 2 * DAY // STEP, seed=2))
    assert trainer.settle(NOW) == {"others"}
    for each in (trainer, trainer_for(folder, ORDERS, others)):
        assert each.membership("others", keys[8]).size == 12
        assert each.classifier_of("others")(keys[8]) is each.model("orders").default
    teach(trainer, [])
    assert trainer.classifier_of("others")(keys[8]) is load_starter()


def test_suggestions_leave_out_what_has_been_judged(folder, state, trainer_for):
    def suggests(column):
        return any(each.start - HOUR <= T0 + column * STEP <= each.end for each in trainer.suggestions())

    trainer = trainer_for(folder, ORDERS, debounce=3600)
    trainer.watch("orders", [])
    column = next(filter(suggests, [*BURSTS, LATER_BURST]))
    trainer.watch("orders", [span("normal", column - 1, column + 5)])
    trainer.poll(NOW)
    assert not suggests(column) and trainer.suggestions()


def test_a_crash_is_counted_and_a_reload_during_training_is_not(folder, state, trainer_for, process):
    versions = ModelVersions().after(Outcome(model_with(0.7), True, ""), Report(T0))
    ModelStore(state.path).save(versions, None)
    process.stop()
    trainer = trainer_for(folder, ORDERS)
    trainer.watch("orders", FALSE_ALARMS)
    trainer.poll(NOW)
    os.kill(process.pid, signal.SIGKILL)
    trainer.settle(NOW)
    status = trainer.status("orders")
    assert (status.failures, status.failed, status.pending) == (1, True, False)
    assert "its process died" in status.message and trainer.classifier_of("orders")("a").threshold == 0.7

    trainer.watch("orders", FALSE_ALARMS[1:])
    assert trainer.status("orders").pending
    trainer.poll(NOW)
    trainer.configure(*configuration(kpi(step=STEP, query="up")))
    wait_for(lambda: not trainer.poll(NOW) and not trainer.status("orders").running, "the job to be dropped")
    assert trainer.status("orders").failures == 1 and trainer.model("orders").default.threshold == 0.7


def test_training_on_dask_gives_the_same_model(state, tmp_path):
    def arrays(scheduler):
        handle = KpiHandle("orders", state.path, state.identity, ORDERS.settings())
        outcome = learn(
            TrainingJob(handle, tuple(FALSE_ALARMS), load_starter(), None, dask_scheduler=scheduler)
        ).outcome
        assert outcome.adopted
        return outcome.model.to_arrays()

    with dask_cluster(tmp_path, 1) as cluster:
        np.testing.assert_equal(arrays(cluster.scheduler_address), arrays(None))
        assert cluster.scheduler.n_tasks


def test_the_archive_shrinks_with_the_labels_but_keeps_those_that_may_come_back(folder, trainer_for):
    def size():
        return sum(path.stat().st_size for path in state.archive.folder.rglob("*.block"))

    def wait_out_the_grace_period():
        state.history.write(state.history.end + archiving.GRACE, ["c"], daily(1, 1))
        trainer.settle(NOW)

    state, values = folder.kpi(ORDERS, PROMETHEUS), daily(2, 1500)
    state.history.write(T0, ["a", "b"], values)
    early, late = span("normal", 700, 705, "a"), span("normal", 1300, 1305, "b")
    trainer = trainer_for(folder, ORDERS)
    teach(trainer, [early, late])
    whole = size()
    trainer.watch("orders", [early], [Label("lost", ("orders",), "normal", late.start, late.end)])
    trainer.settle(NOW)
    assert size() == whole
    teach(trainer, [replace(early, id="again")])
    assert size() == whole
    wait_out_the_grace_period()
    assert state.archive.keys() == {"a"} and size() < whole / 2
    kept = state.archive.blocks(state.identity, STEP).read(["a"], T0, early.end)
    assert_array_equal(kept, values[:1, :706])
    teach(trainer, [])
    wait_out_the_grace_period()
    assert size() == 0 and trainer.settle(NOW + 5 * WEEK) == set()


def test_removing_an_old_label_and_undoing_that_keeps_what_it_taught(folder, state, trainer_for):
    trainer = trainer_for(folder, ORDERS)
    teach(trainer)
    edited = kpi(step=STEP, query="up")  # so that only the archive has the labels' points
    folder.kpi(edited, PROMETHEUS).history.write(NOW + WEEK, ["a"], daily(1, 300))
    trainer.configure(*configuration(edited))
    teach(trainer, [])
    teach(trainer)
    assert not trainer.status("orders").unused and trainer.model("orders").default


def test_an_unreadable_model_file_is_logged_once_and_read_when_it_can_be(
    folder, state, trainer_for, monkeypatch, caplog
):
    def denied(_):
        raise PermissionError(errno.EACCES, "Permission denied")

    ModelStore(state.path).save(ModelVersions().after(Outcome(model_with(0.7), True, ""), Report(T0)), None)
    monkeypatch.setattr("sidecar._retraining.kpi_model._FILE_RETRY", 0)
    with monkeypatch.context() as patch:
        patch.setattr("sidecar._state.files.ArrayFile._read", denied)
        trainer = trainer_for(folder, ORDERS)
        trainer.poll(NOW)
        assert trainer.status("orders").failed and "models.npz" in trainer.status("orders").message
        assert caplog.text.count("Permission denied") == 1
    assert trainer.poll(NOW) == {"orders"} and not trainer.status("orders").failed
    assert trainer.classifier_of("orders")("a").threshold == 0.7


def test_a_refused_model_counts_as_a_failed_training_also_after_a_restart(
    folder, state, trainer_for, process, monkeypatch
):
    def at_once(function, job):
        done = Future()
        done.set_result(function(job))
        return done

    monkeypatch.setattr(process, "submit", at_once)
    monkeypatch.setattr("sidecar._learning.train.train_auto", lambda *_: Outcome(model_with(0.9), True, ""))
    trainer = trainer_for(folder, ORDERS)
    teach(trainer)
    status = trainer.status("orders")
    assert (status.failed, status.failures, status.pending, status.trained_at) == (True, 1, False, None)
    assert "refused" in status.message and trainer_for(folder, ORDERS).status("orders").failed
