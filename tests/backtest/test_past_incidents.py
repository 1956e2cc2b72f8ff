"""Lists of incidents, and `labels import` of incidents and labels that are older than the sidecar."""

import csv
import io
import time
from pathlib import Path

import numpy as np
import pytest

from sidecar._backtest.importing.standing_out import stood_out
from sidecar._backtest.incident_list import MAX_ROWS, ColumnNames, label_values, read_incidents, service_hint
from sidecar._config import load
from sidecar._domain.errors import SidecarError
from sidecar._domain.settings import Settings
from sidecar._domain.track import Track
from sidecar._engine.replay import replay
from sidecar._learning.train import train
from sidecar._retraining.material import gather, stored_spans
from sidecar._sources.series import series_key
from sidecar._starter import load_starter
from sidecar._state.folder import StateFolder
from tests.backtest.shop import DAY, LENGTH, STEP, configuration, incident_list, iso, shop
from tests.support.blocks import START, seasonal
from tests.support.servers import Prometheus, free_port

NOON = 1_772_366_400  # 2026-03-01T12:00:00Z
HISTORY, FAULTS = shop(days_ago=90)


def read(text, zone="UTC", **columns):
    return read_incidents(text.encode(), "a.csv", ColumnNames(**columns), zone)[0]


@pytest.mark.parametrize(
    ("text", "options", "end"),
    [
        (
            "Incidents\n\nService;End;Start\ncart;01.03.2026 13:10;01.03.2026 13:00\n",
            {"zone": "Europe/Berlin"},
            600,
        ),
        (f"id,service_name,created_on,resolved_on\n1,cart,{iso(NOON)},2026-03-01T04:10:00-08:00\n", {}, 600),
        (f"description,service_name,created_on,seconds_to_resolve\nx,cart,{iso(NOON)},600\n", {}, 600),
        (f"Alert ID,CreatedAt,CreatedAtDate,UpdatedAt,Teams\n1,{NOON}000,x,{NOON + 600}000,cart\n", {}, None),
        (
            f"CreatedAt,UpdatedAt,Teams,App\n{NOON}000,{NOON + 600}000,a,cart\n",
            {"end": "updatedat", "service": "App"},
            600,
        ),
        (f"start,end,service\n{NOON},,cart\nstart,end,service\n{NOON},,cart\n", {}, None),
    ],
)
def test_it_reads_the_exports_of_paging_tools(text, options, end):
    (incident,) = read(text, **options)
    assert (incident.start, incident.end, incident.service) == (NOON, end and NOON + end, "cart")


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("", {}, "a.csv: it is empty"),
        ("from,to,service\n", {}, "a.csv:1: found no column start.*--start-column.*from, to, service"),
        ("start,end,service\n", {"end": "ende"}, "did you mean end"),
        ("start,start,service\n", {}, "'start' is repeated"),
        (
            f"start,end,service\n{NOON},{NOON - 1},a\n",
            {},
            "a.csv:2: column 'end'.*before the fault's start",
        ),
        (f"start,service\n{iso(NOON)},a\nsoon,b\n", {}, "a.csv:3: column 'start': 'soon'"),
        ("start,service\n01/02/2026 10:00,a\n", {}, "ambiguous"),
        (f"start,service\n{NOON},a,b\n", {}, "a.csv:2: there are more cells"),
        (f"start,service,duration\n{NOON},a,45\n", {"end": "duration"}, "has no unit"),
        pytest.param("start,service\n" + f"{NOON},a\n" * (MAX_ROWS + 1), {}, "shorter period", id="long"),
    ],
)
def test_a_faulty_list_is_refused_with_the_place_and_the_cure(text, options, words):
    with pytest.raises(SidecarError, match=words):
        read(text, **options)


def test_a_series_belongs_to_its_labels_values_and_to_those_that_its_query_selects():
    query = 'sum by (a) (x{job="Shop", a="other", env!="test", path=~"b|c", note="c=\'d\'"}) # e="f"'
    assert label_values(query, {"a": "one"}) == {"shop", "one"}


def test_a_lasting_departure_stands_out_even_if_it_does_not_flag_and_noise_does_not():
    values = seasonal(9, STEP)
    values[2400:2415] += 4
    track = Track("{}", START, STEP, values)
    scored = replay(track, Settings(min_duration=DAY), load_starter())
    windows = [(START + at * STEP, START + (at + 14) * STEP) for at in range(1200, 2401, 20)]
    assert not scored.flag.any()
    assert [window for window in windows if stood_out(track, scored, window)] == windows[-1:]


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    with Prometheus(tmp_path_factory.mktemp("past"), HISTORY) as server:
        yield server


@pytest.fixture
def run_import(cli, prometheus, write_config, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(text, url=prometheus.url):
        write_config(configuration(url), "kpi-sidecar.yml")
        Path("a.csv").write_text(text)
        return cli("labels", "import", "a.csv")

    return run


def exported(cli):
    rows = csv.DictReader(io.StringIO(cli("labels", "export").out))
    return {(row["kpi"], row["series"].split("service=")[1].split(",")[0], row["start"]) for row in rows}


def taught(name):
    """The series that training finds an incident in, from the state folder alone."""
    config = load(Path("kpi-sidecar.yml"))
    kpi = config.kpi(name)
    state = StateFolder.attach(config.state_dir).kpi(kpi, config.prometheus)
    spans = stored_spans(config, {name: state.known_keys()})[name]
    tracks = gather(state, state.archive.excerpts(), spans, kpi.settings()).tracks
    return [
        key for keys in train(tracks, spans, kpi.settings(), load_starter()).affected.values() for key in keys
    ]


@pytest.mark.parametrize(
    ("service", "hint"), [("Cart Service", "cart"), ("Shop API", "shop-api"), ("Bank", "")]
)
def test_a_paging_tools_name_for_a_service_gets_a_hint(service, hint):
    assert service_hint(service, {"cart", "shop", "shop-api"}, "no") == (
        f"did you mean {hint}?" if hint else "no"
    )


def test_incidents_label_the_series_that_stood_out_and_rows_that_taught_nothing_are_named(run_import, cli):
    checkout, search = FAULTS.values()
    useless = (
        (search, "checkout"),
        (search, "serach"),
        (search - 200 * DAY, "search"),
        (time.time() + DAY, "a"),
    )
    text = incident_list((checkout, "checkout"), (search, "Search"), *useless)
    result = run_import(text)
    assert exported(cli) == {("orders", "checkout", iso(checkout)), ("latency", "search", iso(search))}
    reasons = "nothing stood out in its 2 series", "did you mean search?", "still has points", "in the future"
    for line, (said, reason) in enumerate(zip(result.out.splitlines(), reasons, strict=False), 4):
        assert said.startswith(f"a.csv:{line}: ") and reason in said
    assert "in 2 of 6 faults.\nImported 2 labels" in result.out and "?." not in result.out
    assert taught("orders") == [series_key({"__name__": "orders", "service": "checkout"})]
    assert "Imported 0 labels; 2 existed" in run_import(text).out


def test_the_sidecars_own_history_serves_where_prometheus_cannot(run_import, cli):
    text, nowhere = incident_list((FAULTS["checkout"], "checkout")), f"http://127.0.0.1:{free_port()}"
    assert run_import(text, nowhere).code == 1
    config, (_, first, _, values) = load(Path("kpi-sidecar.yml")), HISTORY[2]
    with StateFolder.open(config.state_dir) as folder:
        history = folder.kpi(config.kpi("orders"), config.prometheus).history
        history.write(first, [series_key({"service": "checkout"})], np.array([values]))
    assert run_import(text, nowhere).code == 0
    assert exported(cli) == {("orders", "checkout", iso(FAULTS["checkout"]))}


def test_an_old_label_gets_its_points_or_a_warning(run_import):
    start = FAULTS["search"]
    rows = [f"latency,anomaly,{at},{at + LENGTH}\n" for at in (start, start - 100 * DAY)]
    result = run_import("".join(["kpi,kind,start,end\n", *rows]))
    (warning,) = result.err.splitlines()
    assert f"{iso(start - 100 * DAY)} will teach nothing" in warning and "Imported 2" in result.out
    assert taught("latency") == [series_key({"__name__": "latency", "service": "search"})]
