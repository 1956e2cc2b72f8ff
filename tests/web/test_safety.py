"""Who may read and write. Requests go straight to the app, so no address here is ever contacted."""

import pytest
from starlette.testclient import TestClient

from sidecar._service.service import Service
from sidecar._web import api, create_app
from sidecar._web.guard import MAX_BODY

LABEL = {"kpi": "orders", "kind": "normal", "start": 1_790_000_000, "end": 1_790_000_600}
TOKEN = {"Authorization": "Bearer s3cret"}
PROBES = ("/metrics", "/-/healthy", "/-/ready")
WRITES = [
    ("POST", "/api/v1/labels"),
    ("DELETE", "/api/v1/labels/1"),
    ("POST", "/api/v1/unmark"),
    ("POST", "/api/v1/verdicts"),
    ("DELETE", "/api/v1/changes/1"),
    ("POST", "/-/reload"),
]
BASE = {"prometheus": {"url": "http://127.0.0.1:1"}, "kpis": [{"name": "orders", "query": "orders"}]}


@pytest.fixture
def client_for(write_config, start):
    write_config("s3cret\n", "token")

    def make(listen="127.0.0.1:9877", **web):
        service = start(Service(write_config({**BASE, "listen": listen, "web": web})))
        return TestClient(create_app(service), base_url="http://localhost:9877")

    return make


def label_count(client, **headers):
    return len(client.get("/api/v1/labels?kpi=orders", headers=headers).json()["labels"])


def test_loopback_refuses_a_foreign_host_but_for_probes(client_for):
    client = client_for()
    for host in ("other.test", "localhost.other.test:9877", "127.0.0.1.other.test", "10.1.2.3:9877", "[", ""):
        for method, path in [("GET", "/"), ("GET", "/static/main.js"), ("GET", "/api/v1/status"), *WRITES]:
            assert client.request(method, path, headers={"Host": host}).status_code == 403, (host, path)
        for path in PROBES:
            assert client.get(path, headers={"Host": host}).status_code == client.get(path).status_code != 403
    for host in ("localhost", "LOCALHOST:1234", "127.0.0.1:9877", "[::1]:9877"):
        assert client.get("/api/v1/status", headers={"Host": host}).json()["writes"] == "open"


def test_writes_refuse_other_origins(client_for):
    client = client_for()
    foreign = [{"Origin": each} for each in ("http://other.test", "http://localhost:3000", "null")]
    for headers in [*foreign, {"Sec-Fetch-Site": "cross-site"}]:
        for method, path in WRITES:
            assert client.request(method, path, json=LABEL, headers=headers).status_code == 403, (
                headers,
                path,
            )
    assert label_count(client) == 0
    assert (
        client.post("/api/v1/labels", json=LABEL, headers={"Origin": "http://localhost:9877"}).status_code
        == 201
    )
    assert client.post("/-/reload").status_code == 200


@pytest.mark.parametrize("listen", ["0.0.0.0:9877", ":9877", "[::]:9877"])
def test_beyond_loopback_writes_are_off_without_a_token(client_for, listen):
    client = client_for(listen)
    for method, path in WRITES:
        reply = client.request(method, path, json=LABEL, headers=TOKEN)
        assert (reply.status_code, "web.token_file" in reply.json()["error"]) == (403, True), path
    assert client.get("/api/v1/status", headers={"Host": "sidecar.test"}).json()["writes"] == "off"


def test_writes_need_the_token_which_can_be_rotated(client_for, write_config):
    client = client_for("0.0.0.0:9877", token_file="token")
    for given in ("", "Bearer ", "Bearer s3cre", "Basic s3cret", b"Bearer \xe9"):
        for method, path in WRITES:
            assert (
                client.request(method, path, json=LABEL, headers={"Authorization": given}).status_code == 401
            )
    assert label_count(client) == 0
    assert client.post("/api/v1/labels", json=LABEL, headers=TOKEN).status_code == 201
    assert client.post("/-/reload", headers=TOKEN | {"Origin": "http://other.test"}).status_code == 403

    write_config("next", "token")
    assert client.post("/-/reload", headers=TOKEN).status_code == 401
    assert client.post("/-/reload", headers={"Authorization": "Bearer next"}).status_code == 200
    write_config("\n", "token")
    assert client.post("/-/reload", headers={"Authorization": "Bearer "}).status_code == 503


def test_protected_reads_leave_probes_and_the_empty_page_open(client_for):
    client = client_for("0.0.0.0:9877", token_file="token", protect_reads=True)
    for route in api.reads(None, None).routes:
        assert client.get(f"{route.path}?kpi=orders").status_code == 401, route.path
    assert label_count(client, **TOKEN) == 0
    assert [client.get(path).status_code for path in ("/", *PROBES)] == [200, 200, 200, 503]


def test_a_proxy_in_front_of_loopback_counts_as_beyond_it(client_for):
    client = client_for(external_url="https://ops.test/kpis")
    proxied = {"Host": "ops.test", "Origin": "https://ops.test"}
    assert client.get("/api/v1/status", headers=proxied).json()["writes"] == "off"
    for host in ("ops.test", "127.0.0.1:9877"):  # some proxies pass the Host on, and some do not
        assert client.post("/api/v1/labels", json=LABEL, headers=proxied | {"Host": host}).status_code == 403
    assert client.post("/api/v1/labels", json=LABEL).status_code == 201


def test_a_proxys_origin_may_write_with_the_token(client_for):
    client = client_for(external_url="https://ops.test/kpis", token_file="token")
    assert (
        client.post("/api/v1/labels", json=LABEL, headers=TOKEN | {"Origin": "https://ops.test"}).status_code
        == 201
    )


def test_a_reload_changes_the_rules_and_a_bad_one_says_why(client_for, write_config):
    client = client_for()
    write_config({**BASE, "lissten": "x"})
    refused = client.post("/-/reload")
    assert (refused.status_code, "lissten" in refused.json()["error"]) == (400, True)
    write_config({**BASE, "web": {"token_file": "token", "protect_reads": True}})
    assert client.post("/-/reload").status_code == 200
    assert client.get("/api/v1/status").status_code == 401


def test_a_large_body_is_refused_with_or_without_a_length(client_for):
    client = client_for()
    for body in (b" " * (MAX_BODY + 1), iter([b" " * MAX_BODY, b" "])):
        assert client.post("/api/v1/labels", content=body).status_code == 413
    nested = client.post(
        "/api/v1/labels", content=b"[" * MAX_BODY, headers={"Content-Type": "application/json"}
    )
    assert nested.status_code == 400


def test_only_the_pages_own_files_are_served_and_nothing_else_may_run(client_for):
    client = client_for()
    policy = client.get("/").headers["content-security-policy"]
    assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy and "unsafe" not in policy
    assert client.get("/static/chart.js").headers["content-type"].startswith("text/javascript")
    for path in ("/static/__init__.py", "/static/..%2Fapp.py", "/docs", "/redoc", "/openapi.json"):
        assert client.get(path).status_code == 404, path


def test_metrics_are_compressed_only_on_request(client_for):
    client = client_for()
    plain, packed = (
        client.get("/metrics", headers={"Accept-Encoding": each}) for each in ("identity", "gzip")
    )
    assert ("content-encoding" in plain.headers, packed.headers["content-encoding"]) == (False, "gzip")
    assert "kpi_sidecar_build_info" in plain.text and "kpi_sidecar_build_info" in packed.text
    assert plain.headers["content-type"].startswith("text/plain; version=")
