"""The chart against a real API server: its validation, its immutable fields and its Pod Security."""

import re
import shutil
from contextlib import ExitStack

import pytest
import yaml

from tests.cluster.control_plane import CHART, EXAMPLES, Namespace, Refused, start_cluster
from tests.cluster.test_chart import EVERYTHING
from tests.support.servers import wait_for
from tests.support.shipped import ROOT

RELEASED = ROOT / "tests/released/chart-0.1.0.tgz"
WIDE = EVERYTHING | {"priorityClassName": "system-cluster-critical"}
MADE = "statefulsets,services,poddisruptionbudgets,networkpolicies,servicemonitors,prometheusrules,pods"


@pytest.fixture(scope="module")
def kubeconfig(tmp_path_factory):
    with ExitStack() as stack:
        yield start_cluster(tmp_path_factory.mktemp("cluster"), stack)


@pytest.fixture
def namespace(kubeconfig):
    return Namespace(kubeconfig)


def ids(items):
    return {item["metadata"]["name"]: item["metadata"]["uid"] for item in items}


@pytest.mark.parametrize("reuse_values", [False, True])
def test_the_released_chart_upgrades_in_place_and_uninstalls_leaving_the_volumes(namespace, reuse_values):
    namespace.apply(WIDE, chart=RELEASED)
    namespace.pods(4)
    before = ids(namespace.get("statefulsets,pvc"))
    namespace.apply({}, "--reuse-values") if reuse_values else namespace.apply(WIDE)
    assert ids(namespace.get("statefulsets,pvc")) == before

    def is_rolling_out():
        return any(each["status"].get("updatedReplicas") for each in namespace.get("statefulsets"))

    wait_for(is_rolling_out, "a new pod")
    namespace.helm("uninstall", "t")
    wait_for(lambda: not namespace.get(MADE), "everything to go")
    assert len(namespace.get("pvc")) == 4


def test_a_pod_that_is_not_restricted_is_not_admitted(namespace):
    namespace.apply({"securityContext": {"allowPrivilegeEscalation": True}})
    wait_for(lambda: "violates PodSecurity" in namespace.kubectl("get", "events"), "the refusal")


@pytest.mark.parametrize("cloud", ["amazon", "azure"])
def test_a_managed_prometheus_gets_its_proxy_and_its_identity(namespace, cloud):
    values = EXAMPLES[cloud]
    namespace.apply(values)
    (pod,) = namespace.pods(1)
    (account,) = [
        each["metadata"] for each in namespace.get("serviceaccounts") if "labels" in each["metadata"]
    ]
    assert pod["spec"]["serviceAccountName"] == account["name"] == "kpi-sidecar"
    assert values["serviceAccount"]["annotations"].items() <= account["annotations"].items()
    assert [each["name"] for each in pod["spec"]["containers"][1:]] == [values["extraContainers"][0]["name"]]


def test_any_release_name_and_any_alias_install(namespace, tmp_path):
    shutil.copytree(CHART, tmp_path / "charts/kpi-sidecar")
    dependency = {"name": "kpi-sidecar", "version": "*", "alias": "kpiSidecar"}
    parent = {"apiVersion": "v2", "name": "parent", "version": "1.0.0", "dependencies": [dependency]}
    (tmp_path / "Chart.yaml").write_text(yaml.safe_dump(parent))
    values = EXAMPLES["kube-prometheus-stack"] | {"serviceAccount": {"create": True}}
    namespace.apply({"kpiSidecar": values}, chart=tmp_path)
    releases = ["1st", "a.b", "123", "a" * 41 + "." + "b" * 11]
    for release in releases:
        namespace.apply(values, release=release)
    assert len(namespace.pods(1 + len(releases))) == len(namespace.get("servicemonitors"))


@pytest.mark.parametrize("change", [{"size": "20Gi"}, {"storageClass": "fast"}, {"enabled": False}])
def test_a_change_of_persistence_is_refused_with_a_cure_that_works(namespace, change):
    namespace.apply({})
    namespace.pods(1)
    claims = ids(namespace.get("pvc"))
    with pytest.raises(Refused, match="`persistence` has changed") as refused:
        namespace.apply({"persistence": change})
    assert f"pvc {next(iter(claims))} " in str(refused.value)
    namespace.kubectl(*re.search(r"delete statefulset .*", str(refused.value))[0].split())
    namespace.apply({"persistence": change})
    assert ids(namespace.get("pvc")) == claims


def test_a_size_that_kubernetes_writes_differently_is_no_change(namespace):
    for replicas in (1, 2):
        namespace.apply({"persistence": {"size": "1.5Gi"}, "replicas": replicas})
    assert len(namespace.pods(2)) == 2


def test_the_notes_say_what_is_left_to_do(namespace):
    def notes(values):
        return namespace.apply(values, "--dry-run=client").partition("NOTES:")[2]

    assert "share labels only through Grafana" in notes({"replicas": 2})
    assert "WARNING" not in notes(EVERYTHING) + notes({})
    (named,) = re.findall(r"rules/\S+\.yml", notes({}))
    assert "inhibit_rules" in (ROOT / named).read_text()
