import numpy as np
import pytest

from sidecar._domain.errors import SidecarError
from sidecar._domain.settings import DAY, HOUR
from sidecar._service.service import Service
from tests.support.running import NOW, scrape, traffic
from tests.support.servers import ScriptedServer, wait_for

RELOADED = "kpi_sidecar_config_last_reload_successful"


@pytest.fixture(autouse=True)
def series(world):
    world.add("orders", traffic("a", NOW - 2 * DAY, drops=[(NOW - 300, NOW + HOUR)]))
    world.add("visits", lambda times: 1000 + traffic("b", NOW - 3 * HOUR)(times))


def scored(service):
    return {each.labels["kpi"] for each in scrape(service).find("kpi_anomaly_score")}


def test_kpis_come_and_go_while_the_others_keep_their_state(world, configure, open_service):
    service = open_service("orders")
    world.asked.clear()
    configure("orders", "visits")
    service.reload()
    assert scored(service) == {"orders"} and service.ready()
    service.run_once(train=False)
    assert scored(service) == {"orders", "visits"}
    assert {query for query, _, _ in world.asked} == {"visits"}

    configure("visits")
    service.reload()
    assert b"orders" not in service.metrics()


@pytest.mark.parametrize(
    "change", [{"min_duration": "2m"}, {"timezone": "Asia/Tokyo"}, {"fleet": {"group_by": ["a"]}}]
)
def test_new_settings_need_no_query_and_leave_the_flag_up(world, configure, open_service, change):
    service = open_service("orders")
    world.asked.clear()
    configure({"name": "orders", "labels": {"team": "a"}, **change})
    service.reload()
    assert scrape(service).get("kpi_anomaly_flag") == 1
    service.run_once(train=False)
    assert scrape(service).get("kpi_anomaly_flag", team="a") == 1 and world.asked == []


def test_new_settings_take_effect(configure, open_service, advance):
    service = open_service("orders")
    configure({"name": "orders", "direction": "up"})
    service.reload()
    advance(service, 3)
    assert scrape(service).get("kpi_anomaly_flag") == 0


@pytest.mark.parametrize("change", [{"query": "visits"}, {"query": "visits", "step": "5m"}])
def test_another_query_is_another_history(configure, open_service, change):
    service = open_service("orders")
    configure({"name": "orders", **change})
    service.reload()
    assert scored(service) == set()
    service.run_once(train=False)
    assert np.min(service.track("orders", "{}").values) > 1000
    assert scrape(service).get("kpi_value") > 1000


def test_a_renamed_kpi_keeps_its_history_and_labels(world, configure, open_service):
    service = open_service("orders")
    service.labels.add("orders", "maintenance", NOW - DAY, NOW - DAY + 600)
    world.asked.clear()
    configure({"name": "checkouts", "query": "orders", "previous_names": ["orders"]})
    service.reload()
    service.run_once(train=False)
    assert scored(service) == {"checkouts"} and world.asked == []
    assert [span.kind for span in service.spans("checkouts")] == ["maintenance"]


def test_another_server_is_asked_from_the_next_point_on(start, world, configure, open_service, advance):
    old, new = start(ScriptedServer(world.answer)), start(ScriptedServer(world.answer))
    service = open_service("visits", url=old.url)
    configure("visits", url=new.url)
    service.reload()
    advance(service)
    asked = [request.params for request in new.requests]
    assert [params["start"] for params in asked if params["query"] == "visits"] == [str(NOW + 60)]
    assert service.kpi("visits").last_scored == NOW + 60


def test_a_bad_file_leaves_the_old_one_running(configure, open_service, advance):
    service = open_service("orders")
    configure({"name": "orders", "stepp": "5m"})
    with pytest.raises(SidecarError, match=r"sidecar\.yml:\d+.*stepp"):
        service.reload()
    advance(service)
    assert service.kpi("orders").last_scored == NOW + 60 and scrape(service).get(RELOADED) == 0
    assert "stepp" in service.problems()[0]

    configure("orders")
    service.reload()
    assert scrape(service).get(RELOADED) == 1 and service.problems() == []


def test_a_swapped_configmap_is_noticed(start, tmp_path, world, clock):
    """Kubernetes writes a new folder, then points `..data` at it."""
    for version, name in ("..1", "orders"), ("..2", "visits"):
        (tmp_path / version).mkdir()
        text = f"prometheus: {{url: 'http://127.0.0.1:1'}}\nkpis: [{{name: {name}, query: {name}}}]"
        (tmp_path / version / "sidecar.yml").write_text(text)
    (tmp_path / "..data").symlink_to("..1")
    (tmp_path / "sidecar.yml").symlink_to("..data/sidecar.yml")
    service = start(
        Service(tmp_path / "sidecar.yml", source=world, clock=clock, state_dir=tmp_path / "state")
    )
    service.start()
    wait_for(lambda: scored(service) == {"orders"})

    (tmp_path / "..new").symlink_to("..2")
    (tmp_path / "..new").replace(tmp_path / "..data")
    wait_for(lambda: scored(service) == {"visits"})
