"""What the chart renders."""

import json
import re

import pytest
import yaml

from sidecar import __version__
from sidecar._config import load
from tests.cluster.control_plane import CHART, EXAMPLES, Refused, run
from tests.support.shipped import ALERTS, ROOT, alert_names, dashboards, run_tool

SECRET = "/etc/kpi-sidecar/secrets/tokens"
EVERYTHING = {
    "shards": 2,
    "replicas": 2,
    "config": {
        "prometheus": {"url": "https://mimir/prometheus", "bearer_token_file": f"{SECRET}/prometheus"},
        "grafana": {"url": "http://grafana", "token_file": f"{SECRET}/grafana"},
        "web": {"token_file": f"{SECRET}/web", "external_url": "https://kpis-{shard}.example.org"},
        "kpis": [
            {"preset": "k8s_cpu", "selector": 'namespace="shop"'},
            {"name": "no", "query": '{job="{{ a }}"}', "max_series": 1_000_000, "labels": {"team": "no"}},
        ],
    },
    "secrets": ["tokens"],
    "configMaps": ["teams"],
    "env": [{"name": "TZ", "value": "UTC"}],
    "podLabels": {"team": "sre"},
    "priorityClassName": "high",
    "persistence": {"storageClass": "fast"},
    "serviceMonitor": {"enabled": True, "labels": {"release": "stack"}},
    "prometheusRule": {"enabled": True, "labels": {"release": "stack"}},
    "dashboards": {"enabled": True},
    "networkPolicy": {"enabled": True, "egress": [{"to": [{"podSelector": {}}]}]},
}
CASES = {"defaults": {}, "everything": EVERYTHING, "no volume": {"persistence": {"enabled": False}}}


def render(values, name="t", chart=CHART):
    text = run("helm", "template", name, chart, "--namespace=mon", "--values=-", given=values)
    return [document for document in yaml.safe_load_all(text) if document]


def of_kind(documents, kind):
    return [document for document in documents if document["kind"] == kind]


def configurations(documents):
    return [
        map["data"]["kpi-sidecar.yml"]
        for map in of_kind(documents, "ConfigMap")
        if "kpi-sidecar.yml" in map["data"]
    ]


def selects(selector, document):
    return selector.items() <= document["metadata"]["labels"].items()


@pytest.fixture(scope="module")
def full():
    return render(EVERYTHING)


@pytest.mark.parametrize("case", CASES)
def test_it_lints(case):
    assert "0 chart(s) failed" in run("helm", "lint", "--strict", CHART, "--values=-", given=CASES[case])


@pytest.mark.parametrize("case", CASES)
def test_every_mount_has_a_volume(case):
    for shard in of_kind(render(CASES[case]), "StatefulSet"):
        pod = shard["spec"]["template"]["spec"]
        claims = [claim["metadata"] for claim in shard["spec"].get("volumeClaimTemplates", [])]
        mounts = pod["containers"][0]["volumeMounts"]
        assert sorted(mount["name"] for mount in mounts) == sorted(
            volume["name"] for volume in pod["volumes"] + claims
        )


@pytest.mark.parametrize("case", ["defaults", "everything", *EXAMPLES])
def test_the_configuration_passes_check(case, cli, write_config):
    for text in configurations(render((CASES | EXAMPLES)[case])):
        result = cli("check", "--offline", "--config", write_config(text))
        assert result.code == 0, result.out + result.err


def test_the_configuration_is_the_users_with_each_shards_address(full, write_config):
    configs = [load(write_config(text)) for text in configurations(full)]
    assert [config.web.external_url for config in configs] == [
        f"https://kpis-{n}.example.org" for n in (0, 1)
    ]
    kpi = configs[0].kpi("no")
    assert (kpi.query, kpi.max_series, kpi.labels) == ('{job="{{ a }}"}', 1_000_000, {"team": "no"})


def test_the_pod_is_locked_down_and_writes_only_to_its_volume(write_config):
    documents = render({})
    pod = of_kind(documents, "StatefulSet")[0]["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    assert pod["securityContext"]["runAsNonRoot"]
    assert container["securityContext"]["readOnlyRootFilesystem"]
    assert f"USER {pod['securityContext']['runAsUser']}:" in (ROOT / "Dockerfile").read_text()

    (volume,) = [mount["mountPath"] for mount in container["volumeMounts"] if mount["name"] == "state"]
    config = load(write_config(configurations(documents)[0]))
    assert config.state_dir.is_relative_to(volume)
    assert container["env"] == []  # a NUMBA_CACHE_DIR would hide the image's kernels
    assert config.listen == f":{container['ports'][0]['containerPort']}"


def test_each_shard_has_its_replicas_its_service_and_its_budget(full):
    shards = of_kind(full, "StatefulSet")
    pods = [shard["spec"]["template"] for shard in shards]
    assert [pod["spec"]["containers"][0]["args"][-2:] for pod in pods] == [
        [f"--shard={n}", "--shards=2"] for n in (0, 1)
    ]
    assert [shard["spec"]["replicas"] for shard in shards] == [2, 2]

    services = {
        service["metadata"]["name"]: service["spec"]["selector"] for service in of_kind(full, "Service")
    }
    assert {name: [selects(selector, pod) for pod in pods] for name, selector in services.items()} == {
        shards[0]["spec"]["serviceName"]: [True, True],
        "t-kpi-sidecar": [True, False],
        "t-kpi-sidecar-shard-1": [False, True],
    }
    for owners in (shards, of_kind(full, "PodDisruptionBudget")):
        owned = [[selects(owner["spec"]["selector"]["matchLabels"], pod) for pod in pods] for owner in owners]
        assert owned == [[True, False], [False, True]]


def test_adding_shards_changes_nothing_immutable_in_the_first():
    def immutable(shards):
        first = of_kind(render({"shards": shards}), "StatefulSet")[0]
        return first["metadata"]["name"], {k: v for k, v in first["spec"].items() if k != "template"}

    assert immutable(1) == immutable(3)


def test_the_longest_release_name_gives_legal_names():
    names = [shard["metadata"]["name"] for shard in of_kind(render({"shards": 11}, "a" * 53), "StatefulSet")]
    assert len(set(names)) == 11
    assert max(map(len, names)) <= 52


def test_the_service_monitor_scrapes_each_pod_once_and_adds_no_pod_labels(full):
    (monitor,) = of_kind(full, "ServiceMonitor")
    assert monitor["metadata"]["labels"]["release"] == "stack"
    (service,) = [
        s for s in of_kind(full, "Service") if selects(monitor["spec"]["selector"]["matchLabels"], s)
    ]
    (endpoint,) = monitor["spec"]["endpoints"]
    assert service["spec"]["publishNotReadyAddresses"]
    assert endpoint["port"] == service["spec"]["ports"][0]["name"]
    assert endpoint["honorLabels"] is True
    dropped = endpoint["relabelings"][-1]
    added = ["job", "instance", "namespace", "service", "pod", "container", "endpoint"]
    assert dropped["action"] == "labeldrop"
    assert [label for label in added if not re.fullmatch(dropped["regex"], label)] == ["job", "instance"]


def test_the_rules_and_dashboards_are_the_shipped_ones(full, tmp_path):
    (rule,) = of_kind(full, "PrometheusRule")
    assert rule["spec"] == yaml.safe_load(ALERTS.read_text())
    (tmp_path / "rules.yml").write_text(json.dumps(rule["spec"]))
    run_tool("promtool", "check", "rules", tmp_path / "rules.yml")

    (boards,) = [map for map in of_kind(full, "ConfigMap") if selects({"grafana_dashboard": "1"}, map)]
    loaded = {name.removeprefix("kpi-sidecar-"): json.loads(text) for name, text in boards["data"].items()}
    assert loaded == dashboards()


def test_a_packaged_chart_holds_what_its_links_point_to(full, tmp_path):
    run("helm", "package", CHART, "--destination", tmp_path)
    (archive,) = tmp_path.iterdir()
    assert render(EVERYTHING, chart=archive) == full


def test_an_alert_can_be_left_out():
    (rule,) = of_kind(
        render({"prometheusRule": {"enabled": True, "disabledAlerts": ["KpiNoData"]}}), "PrometheusRule"
    )
    kept = {rule.get("alert") for group in rule["spec"]["groups"] for rule in group["rules"]}
    assert kept - {None} == alert_names() - {"KpiNoData"}


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"shards": 0}, "shards"),
        ({"replica": 2}, "replica"),
        ({"config": {"listen": ":1"}}, "listen"),
        ({"serviceMonitor": {"interval": "5m"}}, "interval"),
        ({"prometheusRule": {"enabled": True, "disabledAlerts": ["KpiNoDta"]}}, "no alert KpiNoDta"),
    ],
)
def test_bad_values_are_refused(values, named):
    with pytest.raises(Refused, match=named):
        render(values)


def test_an_existing_service_account_is_used_and_none_is_made():
    documents = render({"serviceAccountName": "ours"})
    assert of_kind(documents, "StatefulSet")[0]["spec"]["template"]["spec"]["serviceAccountName"] == "ours"
    assert not of_kind(documents, "ServiceAccount")


def test_the_chart_deploys_this_version():
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == __version__
