import zipfile
from contextlib import closing

import pytest
from numpy.testing import assert_array_equal

from sidecar._config import load
from sidecar._labels.book import LabelBook
from sidecar._labels.store import LabelStore
from sidecar._learning.model import Outcome
from sidecar._retraining.material import labelled_history
from sidecar._retraining.versions import ModelVersions, Report
from sidecar._state.files import StateError
from tests.support.state import T0, contents, flip_byte, full_disk, model_with, models_of, noise

KEY = '{"region":"[red]eu\\u001b"}'


def points():
    values = noise(1, 3000)
    values[0, [1500, 1501, 2500, 2501]] += 30
    return values


@pytest.fixture
def path(write_config):
    kpis = [{"name": name, "query": name} for name in ("orders", "errors")]
    return write_config({"prometheus": {"url": "http://127.0.0.1:9"}, "listen": ":9877", "kpis": kpis})


@pytest.fixture
def running(path, folder):
    """A locked folder with history, a snapshot, a model and a label."""
    config = load(path)
    state = folder.kpi(config.kpi("orders"), config.prometheus)
    state.history.write(T0, [KEY], points())
    state.save_snapshot({})
    models_of(state).save(
        ModelVersions().after(Outcome(model_with(0.7), True, "it did [bold]better"), Report(T0)), None
    )
    with closing(LabelBook(LabelStore(folder.path), config)) as book:
        book.add("orders", "anomaly", T0 + 1500 * 60, T0 + 1501 * 60)
    return folder


def stored(path, state_dir):
    config = load(path).model_copy(update={"state_dir": state_dir})
    return labelled_history(config, config.kpi("orders"))


def test_the_backtests_reader_works_while_the_service_runs(path, running):
    [track], [span] = stored(path, running.path)
    assert_array_equal(track.values, points()[0])
    assert (track.key, span.kind, span.start) == (KEY, "anomaly", T0 + 1500 * 60)
    with pytest.raises(StateError, match="no history of KPI errors"):
        labelled_history(load(path), load(path).kpi("errors"))


def test_a_backup_of_a_running_service_restores_elsewhere(cli, path, running, tmp_path):
    backup, target = tmp_path / "backup.zip", tmp_path / "elsewhere"
    assert cli("backup", backup, "--config", path).code == 0
    assert "exists already" in cli("backup", backup, "--config", path).err
    assert "in use by another kpi-sidecar" in cli("restore", backup, "--config", path).err
    assert cli("restore", backup, "--state-dir", target).code == 0
    [track], spans = stored(path, target)
    assert_array_equal(track.values, points()[0])
    assert spans == stored(path, running.path)[1]
    assert cli("model", "list", "--config", path, "--state-dir", target) == cli(
        "model", "list", "--config", path
    )
    assert not list(target.rglob("snapshot.npz"))


def test_restore_keeps_what_it_replaces_and_can_take_one_kpi(cli, path, running, tmp_path):
    backup, config = tmp_path / "backup.zip", load(path)
    cli("backup", backup, "--config", path)
    running.kpi(config.kpi("errors"), config.prometheus).history.write(T0, [KEY], noise(1, 1))
    running.close()
    before = contents(running.path / "kpis")

    assert "holds no KPI named errors" in cli("restore", backup, "--config", path, "--kpi", "errors").err
    assert cli("restore", backup, "--config", path, "--kpi", "orders").code == 0
    [aside] = running.path.glob("before-restore-*")
    assert contents(aside / "kpis") == {
        name: data for name, data in before.items() if name.parts[0] == "orders"
    }
    assert (running.path / "kpis/errors").exists()

    assert "What it replaced is in" in cli("restore", backup, "--config", path).out
    assert not (running.path / "kpis/errors").exists()
    assert len(list(running.path.glob("before-restore-*/labels.db"))) == 1


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("flipped", "is damaged"),
        ("cut", "not a whole backup"),
        ("newer", "state format 99"),
        ("gone", "cannot read"),
    ],
)
def test_a_bad_backup_changes_nothing(cli, path, running, tmp_path, fault, message):
    backup = tmp_path / "backup.zip"
    cli("backup", backup, "--config", path)
    running.close()
    if fault == "flipped":
        with zipfile.ZipFile(backup) as bundle:
            member = bundle.getinfo("labels.db")
        flip_byte(backup, member.header_offset + member.compress_size // 2 + 40)
    elif fault == "cut":
        backup.write_bytes(backup.read_bytes()[:5000])
    elif fault == "newer":
        with zipfile.ZipFile(backup, "w") as bundle:
            bundle.writestr("format.json", '{"format": 99}')
    else:
        backup.unlink()
    before, result = contents(running.path), cli("restore", backup, "--config", path)
    assert result.code == 1 and message in result.err
    assert contents(running.path) == before


def test_a_backup_that_does_not_fit_leaves_no_file(cli, path, running, tmp_path):
    with full_disk(5000):
        result = cli("backup", tmp_path / "out/backup.zip", "--config", path)
    assert result.code == 1 and "backup.zip" in result.err
    assert list((tmp_path / "out").iterdir()) == []


def test_models_are_listed_rolled_back_and_forward_again(cli, path, running):
    def listed():
        return [line.split()[:4] for line in cli("model", "list", "--config", path).out.splitlines()[1:]]

    rollback = ("model", "rollback", "--config", path, "--kpi")
    first = listed()
    assert first == [
        ["orders", "in", "use", "2026-09-22"],
        ["orders", "previous", "starter", "-"],
        ["errors", "in", "use", "starter"],
    ]
    assert "it did [bold]better" in cli("model", "list", "--config", path).out
    assert "orders uses the starter model until its labels change" in cli(*rollback, "orders").out
    assert listed()[0] == ["orders", "in", "use", "starter"]
    cli(*rollback, "orders")
    assert listed() == first
    assert "has no earlier model" in cli(*rollback, "errors").err
    assert cli(*rollback, "nothing").code == 1


def test_suggest_names_the_unjudged_span_and_changes_nothing(cli, path, running):
    (running.path / "kpis/orders/models.npz").unlink()
    before, result = contents(running.path / "kpis"), cli("suggest", "--config", path)
    assert "1. judge orders region=[red]eu" in result.out and "\x1b" not in result.out
    assert f"http://localhost:9877/?kpi=orders&time={T0 + 2500 * 60}&series=region%3D" in result.out
    assert f"time={T0 + 1500 * 60}" not in result.out
    assert contents(running.path / "kpis") == before
    assert "Nothing to suggest" in cli("suggest", "--config", path, "--kpi", "errors").out


def test_suggest_leaves_out_what_the_kpi_would_never_flag(cli, running, write_config):
    kpis = [{"name": "orders", "query": "orders", "min_deviation": 50}]
    path = write_config({"prometheus": {"url": "http://127.0.0.1:9"}, "kpis": kpis})
    (running.path / "kpis/orders/models.npz").unlink()
    assert "Nothing to suggest" in cli("suggest", "--config", path).out


def test_commands_say_when_there_is_no_state(cli, path):
    for command in (["suggest"], ["model", "list"], ["backup", path.with_name("backup.zip")]):
        assert "holds no state" in cli(*command, "--config", path).err
    assert not load(path).state_dir.exists()
