"""Series are named by the labels that set them apart, and are found by what people type or paste."""

import pytest

from sidecar._sources.series import series_key
from sidecar._web.names import naming_labels
from sidecar._web.query import SeriesQuery
from tests.support.web import EU, MARKUP, US, pod_labels

PODS = [pod_labels(number) for number in range(500)]


@pytest.mark.parametrize(
    ("series", "names"),
    [
        (PODS, ("pod",)),
        ([pod | {"container": name} for pod in PODS for name in ("app", "proxy")], ("pod", "container")),
        (PODS[:1], ("container",)),
        ([{"job": "a", "region": "eu"}, {"job": "a", "region": "us"}], ("region",)),
        ([{"service": "api"}, {"service": "api", "track": "canary"}], ("service", "track")),
        ([{"__name__": "reads", "job": "a"}, {"__name__": "writes", "job": "a"}], ("__name__",)),
        ([{}], ()),
        ([], ()),
    ],
)
def test_names_use_the_few_readable_labels_that_tell_all_series_apart(series, names):
    assert naming_labels("memory", list(map(series_key, series))) == names


POD = PODS[17]["pod"]


@pytest.mark.parametrize(
    ("text", "found"),
    [
        (f'pod="{POD}"', [17]),
        (f"pod = '{POD}'", [17]),
        (f'pod="{POD[:-1]}"', []),
        (f'pod="{POD[:-1]}', [17]),
        (f'memory{{cluster="{PODS[0]["cluster"]}", pod="{POD}"}}', [17]),
        (f"memory pod={POD}", [17]),
        (", ".join(f"{name}={value}" for name, value in PODS[17].items()), [17]),
        (f"POD={POD.upper()}…", [17]),
        (f'pod=~".*{POD[-9:]}|{PODS[3]["pod"]}"', [3, 17]),
        (f'pod!="{POD}", track=""', [number for number in range(500) if number != 17]),
        ('pdo="x"', []),
    ],
)
def test_a_search_takes_matchers_and_copied_text(text, found):
    query = SeriesQuery(text, "memory")
    assert [number for number, labels in enumerate(PODS) if query.accepts(labels)] == found


def test_the_api_searches_one_kpi_or_all(api):
    def found(text, kpi="orders"):
        return [
            each["labels"]
            for each in api.get("/series", params={"kpi": kpi, "search": text}).json()["series"]
        ]

    assert found(f"job={MARKUP}") == [US]
    assert found('kpi="orders", exported_instance="eu:9100", team="payments"') == [EU]
    assert found("pod=web-1", "cpu")[0] == {"pod": "web-1"}
    kpis = api.get("/search", params={"text": 'instance="eu:9100"'}).json()["kpis"]
    assert [(kpi["name"], kpi["total"]) for kpi in kpis] == [("orders", 1), ("latency", 1)]
