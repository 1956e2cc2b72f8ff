"""What a release offered, later ones offer too. A release adds its lines to surface.txt, and removes none."""

import json
import re
from pathlib import Path

import httpx
import pytest
import typer
from prometheus_client.parser import text_string_to_metric_families

from sidecar._cli import app
from sidecar._labels.label import new_label
from sidecar._labels.table import COLUMNS
from sidecar._labels.tags import KIND_TAGS, alert_tags, label_tags
from sidecar._presets import preset_names
from sidecar._web import create_app
from tests.support.shipped import ROOT, dashboards, declared_metrics, rules
from tests.support.web import CPU, DROPS, EU, EU_ID, ORDERS, served, shop_service

PROMISED = Path(__file__).with_name("surface.txt").read_text().splitlines()


def commands(command, path=()):
    for parameter in command.params:
        is_option = parameter.param_type_name == "option"
        for name in (*parameter.opts, *parameter.secondary_opts) if is_option else ["ARGUMENT"]:
            yield " ".join([*path, name])
    for name, inner in getattr(command, "commands", {}).items():
        yield " ".join([*path, name])
        yield from commands(inner, (*path, name))


def keys(schema, root=None, path=""):
    """The keys of a JSON Schema, and the words that each may be."""
    root = root or schema
    if "$ref" in schema:
        section, name = schema["$ref"].split("/")[-2:]
        yield from keys((root.get(section) or root["components"][section])[name], root, path)
    for inner in (*schema.get("anyOf", ()), *schema.get("allOf", ()), *schema.get("oneOf", ())):
        yield from keys(inner, root, path)
    if isinstance(schema.get("items"), dict):
        yield from keys(schema["items"], root, path)
    yield from (f"{path}={word}" for word in schema.get("enum", ()))
    for name, inner in schema.get("properties", {}).items():
        if inner:
            yield (own := f"{path}.{name}".lstrip("."))
            yield from keys(inner, root, own)


def fields(value, path=""):
    if isinstance(value, list):
        for item in value:
            yield from fields(item, path)
    elif isinstance(value, dict):
        for name, inner in value.items():
            yield (own := f"{path}.{name}".lstrip("."))
            yield from fields(inner, own)


def routes(service):
    described = create_app(service).openapi()
    for path, methods in described["paths"].items():
        for method, operation in methods.items():
            yield (route := f"{method.upper()} {re.sub(r'{.*}', '*', path)}")
            yield from (
                f"{route} ?{p['name']}" for p in operation.get("parameters", ()) if p["in"] == "query"
            )
            for body in operation.get("requestBody", {}).get("content", {}).values():
                yield from (f"{route} {key}" for key in keys(body["schema"], described))


def replies(url):
    series = {"kpi": "orders", "series": EU_ID}
    span = {"kpi": "orders", "start": DROPS[0], "end": DROPS[0] + 600, "match": EU}
    with httpx.Client(base_url=f"{url}/api/v1", timeout=120, trust_env=False) as api:
        for method, path, content in (
            ("POST", "labels", {"json": span | {"kind": "anomaly"}}),
            ("GET", "labels", {"params": series}),
            ("GET", "status", {}),
            ("GET", "series", {"params": {"kpi": "orders"}}),
            ("GET", "points", {"params": series | {"start": DROPS[0] - 600}}),
            ("GET", "explanation", {"params": series | {"time": DROPS[1] + 300}}),
            ("GET", "queue", {}),
            ("POST", "unmark", {"json": span}),
        ):
            reply = api.request(method, path, **content).raise_for_status().json()
            yield from (f"{method} {path} {field}" for field in fields(reply))


def metrics(url):
    yield from declared_metrics()
    for family in text_string_to_metric_families(httpx.get(f"{url}/metrics", trust_env=False).text):
        for sample in family.samples if family.name.startswith("kpi_") else ():
            yield from (f"{sample.name} {label}" for label in sample.labels)


def alerts():
    for rule in rules():
        yield (name := rule.get("alert") or rule["record"])
        yield from (f"{name} {key}" for key in (*rule.get("labels", ()), *rule.get("annotations", ())))


def tags():
    yield from KIND_TAGS
    yield " ".join(label_tags(new_label(["orders"], "normal", 0, 0, {"instance": "db:9100"})))
    yield " ".join(alert_tags("orders", (("region", "eu"),)))


def surface(folder):
    with shop_service(folder, [ORDERS, CPU]) as service:
        service.run_once(train=False)
        with served(service) as url:
            live = {"route": list(routes(service)), "metric": list(metrics(url)), "reply": list(replies(url))}
    chart = ROOT / "helm/kpi-sidecar"
    parts = live | {
        "command": commands(typer.main.get_command(app)),
        "key": keys(json.loads((ROOT / "docs/configuration.schema.json").read_text())),
        "preset": preset_names(),
        "alert": alerts(),
        "chart": keys(json.loads((chart / "values.schema.json").read_text())),
        "dashboard": (board["uid"] for board in dashboards().values()),
        "tags": tags(),
        "column": COLUMNS,
    }
    return {f"{part} {line}" for part, lines in parts.items() for line in lines}


@pytest.fixture(scope="module")
def offered(tmp_path_factory):
    return surface(tmp_path_factory.mktemp("surface"))


@pytest.mark.filterwarnings("ignore:Duplicate Operation ID")  # a route that takes GET and HEAD
@pytest.mark.parametrize("part", sorted({line.split()[0] for line in PROMISED}))
def test_nothing_that_was_released_is_gone(offered, part):
    assert [line for line in PROMISED if line.split()[0] == part and line not in offered] == []
