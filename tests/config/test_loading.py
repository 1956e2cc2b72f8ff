"""Configurations that are accepted, and what they mean."""

import codecs
import json
import re
from pathlib import Path

import jsonschema
import pytest
import yaml

from sidecar._config import KpiConfig, PrometheusConfig, fingerprint, load
from sidecar._config.schema import json_schema
from sidecar._domain.settings import Preference, Settings

DOCS = Path(__file__).parents[2] / "docs"
HEAD = "prometheus: {url: 'http://localhost:9090'}\n"
FULL = """\
prometheus:
  url: http://localhost:9090/
grafana:
  url: http://localhost:3000
  token_file: grafana-token
state_dir: data
defaults:
  timezone: Europe/Berlin
kpis:
  - name: checkouts
    query: |
      sum by (region) (
        rate(checkouts_total{city="Zürich"}[2m]))
    step: 30s
    accuracy: {precision: 0.9, recall: 50%, per: point}
    min_duration: 5m
    direction: down
    min_deviation: 10%
    bounds: {min: 1}
    missing: alert
    adapt_after: 1d
    labels: {team: payments}
    method: muninn
"""


@pytest.fixture
def kpi_with(write_config):
    return lambda line: load(write_config(f"{HEAD}kpis:\n  - name: a\n    query: up\n    {line}\n")).kpis[0]


def test_every_key_reaches_the_engine_and_paths_are_beside_the_file(write_config, tmp_path):
    config = load(write_config(FULL, "etc/sidecar.yml"))
    assert (config.state_dir, config.grafana.token_file) == (
        tmp_path / "etc/data",
        tmp_path / "etc/grafana-token",
    )
    assert config.prometheus.url == "http://localhost:9090"
    assert config.kpi("checkouts").settings() == Settings(
        step=30,
        timezone="Europe/Berlin",
        method="muninn",
        preference=Preference(0.9, 0.5, "point"),
        min_duration=300,
        direction="down",
        min_deviation_share=0.1,
        lower_bound=1,
        missing="alert",
        adapt_after=86_400,
    )


def test_a_name_and_a_query_are_enough(kpi_with):
    kpi = kpi_with("")
    assert kpi.settings() == Settings()
    assert (kpi.delay, kpi.max_series, kpi.forget_after, len(kpi.export)) == (45, 10_000, 26 * 3600, 7)


@pytest.mark.parametrize(
    ("line", "key", "expected"),
    [
        ("step: 5 min", "step", 300),
        ("step: 60", "step", 60),
        ("min_duration: 1h 30m", "min_duration", 5400),
        ("adapt_after: 1.5 Days", "adapt_after", 129_600),
        ("min_deviation: 1e-3", "min_deviation", (0.001, 0)),
        ("min_deviation: 12.5 %", "min_deviation", (0, 0.125)),
        ("max_series: 010", "max_series", 10),
        ("max_series: 50_000", "max_series", 50_000),
        ("labels: {on: no, v: 1.10, at: 1:30}", "labels", {"on": "no", "v": "1.10", "at": "1:30"}),
        ("direction: Up", "direction", "up"),
        ("timezone: america/new york", "timezone", "America/New_York"),
        ("export: [value, kpi_anomaly_score]", "export", ("score", "flag", "value")),
        ("previous_names: old", "previous_names", ("old",)),
        ("missing:", "missing", "ignore"),
    ],
)
def test_values_as_people_type_them(kpi_with, line, key, expected):
    assert getattr(kpi_with(line), key) == expected


@pytest.mark.parametrize(
    "query", ['{job="é", a=~"b|c"}', '{__name__="up",\n      job="a"}', 'up{job="a"} > 0']
)
def test_an_unquoted_selector_is_read_as_typed(write_config, query):
    config = load(write_config(f"{HEAD}kpis:\n  - name: a # ü\n    query: {query}\n    step: 5s"))
    assert (config.kpis[0].query, config.kpis[0].step) == (query, 5)


@pytest.mark.parametrize(
    "saved",
    [
        FULL.replace("\n", "\r\n").encode("utf-8-sig"),
        FULL.replace("\n", "\r").encode(),
        FULL.encode("utf-16"),
        FULL.encode("utf-16-le"),
        codecs.BOM_UTF16_BE + FULL.encode("utf-16-be"),
        FULL.encode("utf-32"),
        f"---\n{FULL}---\n".encode(),
        FULL.replace("\n  ", "\n\xa0\xa0").encode(),
    ],
    ids=["windows", "old mac", "utf-16", "no mark", "big-endian", "utf-32", "markers", "pasted"],
)
def test_files_as_editors_save_them(write_config, saved):
    path = write_config(FULL)
    clean = load(path)
    path.write_bytes(saved)
    assert load(path) == clean


def test_a_code_page_does_no_harm_in_a_comment(tmp_path):
    (tmp_path / "a.yml").write_bytes(f"# Größe\n{HEAD}".encode("cp1252"))
    assert load(tmp_path / "a.yml").kpis == ()


def test_defaults_merge_key_by_key_under_a_files_own_a_preset_and_the_kpi(write_config):
    main = write_config(
        HEAD + "kpi_files: [teams/*.yml, teams/a.yml]\n"
        "defaults: {accuracy: {precision: 0.9}, labels: {env: prod, team: sre}, bounds: {min: 1},\n"
        "           direction: down, headers: {X-Scope-OrgID: all}}"
    )
    write_config(
        "defaults: {labels: {team: shop}}\nkpis:\n"
        "  - {name: a, query: up, accuracy: {recall: 0.5}, bounds: {max: 2},\n"
        "     headers: {x-scope-orgid: shop}}\n"
        "  - {preset: node_cpu, selector: {job='n'}, labels: {env: }, bounds: }",
        "teams/a.yml",
    )
    write_config("kpis: [{name: z, query: up}]", "teams/b.yml")
    write_config("not yaml: [", "teams/.#b.yml")
    a, cpu, z = load(main).kpis
    assert (a.accuracy.precision, a.accuracy.recall, a.bounds.min, a.bounds.max) == (0.9, 0.5, 1, 2)
    assert [value.get_secret_value() for value in a.headers.values()] == ["shop"]
    assert (cpu.direction, cpu.bounds.min, "job='n'" in cpu.query) == ("up", None, True)
    assert [kpi.labels for kpi in (a, cpu, z)] == [
        {"env": "prod", "team": "shop"},
        {"team": "shop"},
        {"env": "prod", "team": "sre"},
    ]


def test_the_fingerprint_follows_files_that_change_appear_or_are_swapped(write_config, tmp_path):
    for version in ("v1", "v2"):
        write_config(f"# {version}\n{HEAD}kpi_files: teams/*.yml", f"{version}/sidecar.yml")
    (tmp_path / "..data").symlink_to("v1")
    (main := tmp_path / "sidecar.yml").symlink_to("..data/sidecar.yml")
    seen = [fingerprint(main)]
    assert fingerprint(main) == seen[0] and load(main).state_dir == tmp_path / "state"
    for content in ("broken: [", "kpis: []"):
        write_config(content, "teams/a.yml")
        seen.append(fingerprint(main))
    (tmp_path / "..data").unlink()
    seen.append(fingerprint(main))
    (tmp_path / "..data").symlink_to("v2")
    assert len({*seen, fingerprint(main)}) == 5


def test_a_history_depends_on_the_query_step_and_tenant_alone():
    def identity(query='sum(a{b="c d"})', url="http://a", shared=None, **keys):
        server = PrometheusConfig(url=url, headers=shared or {})
        return KpiConfig(name="a", query=query, **keys).history_id(server)

    assert identity() == identity('sum (\n a{b = "c d"} # why\n)', "http://b", {"X-Key": "1"}, direction="up")
    assert identity(shared={"X-Scope-OrgID": "a"}) == identity(headers={"x-scope-orgid": "a"})
    others = [identity('sum(a{b="cd"})'), identity(step=30), identity(headers={"X-Scope-OrgID": "a"})]
    assert len({identity(), *others}) == 4


def test_the_published_schema_is_current(cli):
    """To renew it: kpi-sidecar schema > docs/configuration.schema.json"""
    assert json.loads(cli("schema").out) == json.loads((DOCS / "configuration.schema.json").read_text())


def test_the_schema_accepts_and_refuses_as_the_loader_does():
    jsonschema.Draft202012Validator.check_schema(json_schema())
    validator = jsonschema.Draft202012Validator(json_schema())
    validator.validate(yaml.safe_load(FULL))
    validator.validate({"kpis": [{"preset": "node_cpu", "bounds": None, "export": "value", "step": "5 min"}]})
    for kpi in (
        {"name": "a"},
        {"preset": "nope"},
        {"preset": "node_cpu", "stpe": 1},
        {"name": "a b", "query": "a"},
    ):
        assert not validator.is_valid({"kpis": [kpi]})


def test_the_manual_has_every_key_and_its_examples_load(write_config):
    page, schema = (DOCS / "configuration.md").read_text(), json_schema()
    keys = {key for section in (schema, *schema["$defs"].values()) for key in section["properties"]}
    assert [key for key in keys if not re.search(rf"[`.]{key}[`.]", page)] == []
    examples = re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)
    assert examples and all(
        load(write_config(HEAD * ("prometheus:" not in each) + each)).kpis for each in examples
    )


def test_the_manuals_defaults_are_the_real_ones(write_config):
    def loaded(path=(), value=None):
        data = {"prometheus": {"url": "http://a"}, "grafana": {"url": "http://b"}}
        data["kpis"] = {"name": "a", "query": "up"}
        section = data
        for key in path[:-1]:
            section = section.setdefault(key, {})
        section |= dict.fromkeys(path[-1:], value)
        return load(write_config(data | {"kpis": [data["kpis"]]})).model_dump()

    keys = (DOCS / "configuration.md").read_text().partition("## Presets")[0]
    stated = re.findall(r"^\| `([\w.]+)` \| `([^`]+)` \|", keys, re.M)
    assert len(stated) > 20
    for key, value in stated:
        path = key.split(".")
        assert loaded(["kpis"] * (path[0] in KpiConfig.model_fields) + path, value) == loaded(), key
