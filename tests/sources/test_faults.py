"""The source against servers that misbehave, or that want credentials."""

import base64
import gzip
import json
import ssl
import threading
import traceback

import numpy as np
import pytest
import trustme
from hypothesis import given
from hypothesis import strategies as st

from sidecar._config import KpiConfig, PrometheusConfig
from sidecar._runtime.http import redacted
from sidecar._sources import matrix as decoding
from sidecar._sources import session
from sidecar._sources.base import SourceError
from sidecar._sources.prometheus import PrometheusSource
from sidecar._sources.replies import check_envelope, refusal
from sidecar._sources.series import series_key, series_labels
from tests.support.scripted import like_google
from tests.support.servers import FAULTS, Reply, ScriptedServer, matrix, wait_for

KPI = KpiConfig(name="orders", query="orders")
SECRET = "s3cr3t-value"
THANOS = "proxy Series(): rpc error: code = Aborted desc = receive series from store-0: rpc error:"


def echo_times(request) -> Reply:
    times = range(int(request.params["start"]), int(request.params["end"]) + 1, int(request.params["step"]))
    return Reply(body=matrix([({"a": "b"}, [(at, at) for at in times])]))


def failure(status, words) -> Reply:
    return Reply(status, {"status": "error", "errorType": "execution", "error": words})


@pytest.fixture
def server(start):
    return start(ScriptedServer(echo_times))


def source_of(server, **keys):
    return PrometheusSource(PrometheusConfig(**{"url": server.url, **keys}))


def error_of(source, kpi=KPI, end=60) -> SourceError:
    with pytest.raises(SourceError, match=r"^KPI orders: ") as raised:
        source.fetch(kpi, 0, end)
    return raised.value


@pytest.mark.parametrize(
    ("reply", "reason"),
    [
        (FAULTS["429"], "rate_limited"),
        (FAULTS["503"], "server_error"),
        (FAULTS["html"], "bad_reply"),
        (FAULTS["half_body"], "bad_reply"),
        (FAULTS["partial"], "partial_data"),
        (Reply(body=matrix(isPartial=True)), "partial_data"),
        (Reply(body=json.dumps(matrix([({}, [(0, 1)])]))[:-9]), "bad_reply"),
        (Reply(body=""), "bad_reply"),
        (Reply(body="[" * 100_000), "bad_reply"),
        (Reply(body={"status": "success"}), "bad_reply"),
        (Reply(body={"status": "success", "data": {"resultType": "vector", "result": []}}), "bad_reply"),
        (Reply(body=matrix([({}, [(7, 1)])])), "bad_reply"),
        (Reply(body=matrix([({}, [(0, "many")])])), "bad_reply"),
        (Reply(body="not gzip", headers={"Content-Encoding": "gzip"}), "bad_reply"),
        (Reply(400, "Client sent an HTTP request to an HTTPS server."), "bad_reply"),
        (Reply(404, "404 page not found"), "bad_reply"),
        (Reply(401, "no org id"), "auth"),
        (failure(200, "out of order"), "server_error"),
        (failure(422, f"{THANOS} code = Unavailable desc = dial tcp: connection refused"), "server_error"),
        (failure(422, "expanding series: failed to receive any data in 5s from store-0"), "server_error"),
        (Reply(403, {"error": {"code": 403, "message": "Permission denied"}}), "auth"),
        (failure(503, "query timed out in expression evaluation"), "timeout"),
        (failure(422, "query timed out in expression evaluation"), "timeout"),
    ],
)
def test_a_fault_is_an_error_and_the_next_query_works(server, reply, reason):
    source = source_of(server)
    server.script(reply)
    error = error_of(source)
    assert (error.reason, error.retryable, len(server.requests)) == (reason, True, 1)
    assert source.fetch(KPI, 0, 60).values.tolist() == [[0, 60]]


@pytest.mark.parametrize("reply", [FAULTS["hang"], FAULTS["drip"], Reply(drip=0.02, drip_headers=True)])
def test_the_deadline_covers_the_whole_exchange(server, reply):
    server.fault = reply
    assert error_of(source_of(server, timeout=0.3)).reason == "timeout"
    wait_for(lambda: all(each.name != "http" for each in threading.enumerate()), "its thread to end")


def test_a_server_that_is_down_and_comes_back(server):
    source = source_of(server)
    server.stop()
    error = error_of(source)
    assert error.reason == "unreachable" and "Connection refused" in str(error)
    server.start()
    assert len(source.fetch(KPI, 0, 0).keys) == 1


def test_retry_after_is_passed_on(server):
    server.script(FAULTS["429"])
    assert error_of(source_of(server)).retry_after == 1


def test_a_failed_part_fails_the_whole_range(server):
    server.script(Reply(body=matrix([({}, [(0, 1)])])), FAULTS["partial"])
    assert error_of(source_of(server), end=60 * 15_000).reason == "partial_data"


@pytest.mark.parametrize(
    "remark",
    [
        "PromQL info: metric might not be a counter",
        "remote query warning (querier-1): PromQL warning: bucket label is missing",
        "12 more annotations omitted",
    ],
)
def test_remarks_on_the_query_are_not_partial_data(server, remark):
    server.script(Reply(body=matrix([({}, [(0, 1)])], warnings=[remark], infos=["another"])))
    batch = source_of(server).fetch(KPI, 0, 0)
    assert (batch.values.tolist(), batch.notes) == ([[1]], (remark, "another"))


def test_after_a_timeout_it_asks_for_less_at_once(server):
    source = source_of(server)
    server.script(failure(503, "query timed out"))
    error_of(source, end=60 * 99)
    assert source.fetch(KPI, 0, 60 * 99).values.tolist() == [list(range(0, 6000, 60))]
    assert server.requests[1].params["end"] == str(60 * 49)


def test_a_limit_of_thanos_splits_the_range(server):
    server.script(failure(422, f"{THANOS} code = Unknown desc = limit 1000 violated (got 1200)"))
    assert source_of(server).fetch(KPI, 0, 180).values.tolist() == [[0, 60, 120, 180]]


def test_options_that_a_server_refuses_are_sent_no_more(server):
    server.handler = like_google(echo_times, known=("query", "start", "end", "step", "timeout"))
    source = source_of(server)
    assert source.fetch(KPI, 0, 60).values.tolist() == [[0, 60]]
    server.requests.clear()
    server.script(Reply(400, {"error": {"code": 400, "message": "unclosed left parenthesis"}}))
    error = error_of(source)
    assert error.reason == "bad_query" and "(unclosed left parenthesis)" in str(error)
    assert [set(each.params) for each in server.requests] == [{"query", "start", "end", "step", "timeout"}]


def test_an_instant_query_falls_back_too_and_metadata_may_be_absent(server):
    vector = {"resultType": "vector", "result": [{"metric": {}, "value": [0, "3"]}]}
    server.handler = like_google(lambda _: Reply(body={"status": "success", "data": vector}))
    assert source_of(server).instant("vector(3)") == [({}, 3)]
    for reply in (Reply(404, "404 page not found"), Reply(body={"status": "success", "data": []})):
        server.script(reply)
        assert source_of(server).metric_types() == {}


def test_a_reply_over_the_limit_is_split(server, monkeypatch):
    monkeypatch.setattr(session, "MAX_REPLY_BYTES", 2000)
    assert source_of(server).fetch(KPI, 0, 60 * 499).values.tolist() == [list(range(0, 30_000, 60))]


def test_the_limit_counts_bytes_after_decompression(server, monkeypatch):
    monkeypatch.setattr(session, "MAX_REPLY_BYTES", 100_000)
    server.fault = Reply(body=gzip.compress(b" " * 10_000_000), headers={"Content-Encoding": "gzip"})
    error = error_of(source_of(server))
    assert (error.reason, error.retryable) == ("too_large", False)


def test_a_redirect_is_reported_and_not_followed(server, start):
    other = start(ScriptedServer(echo_times))
    server.script(Reply(302, headers={"Location": f"{other.url}/login?token={SECRET}"}))
    assert f"a redirect to {other.url}/login)" in str(error_of(source_of(server)))
    assert not other.requests


def test_requests_suit_thanos_mimir_and_victoria_metrics(server):
    source = source_of(server, url=f"{server.url}/prometheus/", headers={"X-Scope-OrgID": "all", "X-A": "b"})
    source.fetch(KpiConfig(name="a", query="up", headers={"x-scope-orgid": "team"}), 0, 0)
    (request,) = server.requests
    assert request.path == "/prometheus/api/v1/query_range"
    assert (request.headers.get_all("X-Scope-OrgID"), request.headers["X-A"]) == (["team"], "b")
    assert request.headers["Accept-Encoding"] == "identity"
    assert (request.params["partial_response"], request.params["nocache"]) == ("false", "1")


def test_a_rotated_token_is_used_at_once(server, tmp_path):
    token = tmp_path / "token"
    source = source_of(server, bearer_token_file=token)
    assert error_of(source).reason == "auth"
    for text, encoding in (("first\n", "utf-8"), ("second\r\n", "utf-16")):
        token.write_text(text, encoding=encoding)
        source.fetch(KPI, 0, 0)
    assert [each.headers["Authorization"] for each in server.requests] == ["Bearer first", "Bearer second"]


def test_basic_auth_from_a_file_or_the_address(server, tmp_path):
    (tmp_path / "password").write_text("pä:ss\n", encoding="utf-8")
    source_of(server, basic_auth={"username": "ana", "password_file": tmp_path / "password"}).fetch(KPI, 0, 0)
    source_of(server, url=server.url.replace("//", "//ana:p%C3%A4%3Ass@")).fetch(KPI, 0, 0)
    expected = "Basic " + base64.b64encode("ana:pä:ss".encode()).decode()
    assert [each.headers["Authorization"] for each in server.requests] == [expected] * 2


@pytest.mark.parametrize("where", ["url", "token", "header"])
def test_no_secret_reaches_a_message(server, tmp_path, caplog, where):
    caplog.set_level("DEBUG")
    (tmp_path / "token").write_text(SECRET)
    keys = {
        "url": {"url": server.url.replace("//", f"//ana:{SECRET}@")},
        "token": {"bearer_token_file": tmp_path / "token"},
        "header": {"headers": {"X-Key": SECRET}},
    }[where]
    source = source_of(server, **keys)
    server.script(Reply(401, f"\x1b[2Jbad key {SECRET}\nforged line"))
    refused = error_of(source)
    assert "(\\x1b[2Jbad key <hidden> forged line)" in str(refused)
    server.stop()
    assert SECRET not in "".join(traceback.format_exception(error_of(source))) + caplog.text


def test_the_servers_clock_is_read_from_its_date_header(server):
    source = source_of(server)
    server.script(Reply(body=matrix(), headers={"Date": "Thu, 01 Jan 2015 00:00:00 GMT"}))
    source.fetch(KPI, 0, 0)
    assert source.clock_offset() < -3e8


def test_tls_with_a_private_authority_and_a_client_certificate(start, tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.configure_trust(context)
    context.verify_mode = ssl.CERT_REQUIRED
    server, client = start(ScriptedServer(echo_times, tls=context)), authority.issue_cert("sidecar")
    ca, cert, key = (tmp_path / name for name in ("ca.pem", "cert.pem", "key.pem"))
    authority.cert_pem.write_to_path(ca)
    client.cert_chain_pems[0].write_to_path(cert)
    client.private_key_pem.write_to_path(key)
    ours = {"cert_file": cert, "key_file": key}

    assert source_of(server, tls={"ca_file": ca, **ours}).fetch(KPI, 0, 0).keys
    assert source_of(server, tls={"insecure_skip_verify": True, **ours}).fetch(KPI, 0, 0).keys
    for tls in (ours, {"ca_file": tmp_path / "absent", **ours}, {"ca_file": key, **ours}):
        assert error_of(source_of(server, tls=tls)).reason == "tls"
    assert error_of(source_of(server, tls={"ca_file": ca})).retryable
    assert len(server.requests) == 2


@given(st.dictionaries(st.text(), st.text(min_size=1)))
def test_a_key_is_canonical_and_gives_its_labels_back(labels):
    key = series_key(labels)
    assert series_labels(key) == labels and series_key(dict(reversed(labels.items()))) == key


@given(
    st.lists(st.dictionaries(st.integers(0, 9), st.floats(width=32), min_size=1)), st.sampled_from([None, 1])
)
def test_every_point_lands_in_its_place(series, indent):
    expected = np.full((len(series), 10), np.nan, np.float32)
    for row, points in enumerate(series):
        expected[row, list(points)] = list(points.values())
    reply = matrix(({"n": str(n)}, [(60 * i, v) for i, v in each.items()]) for n, each in enumerate(series))
    body = json.dumps(reply, indent=indent).encode()
    np.testing.assert_array_equal(decoding.decode_matrix(body, 0, 60, 10).values, expected)


JSON = st.recursive(
    st.none() | st.integers() | st.floats() | st.text('[],"1e+Inf'),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
)


@given(JSON, JSON, st.integers(0, 200), st.binary(max_size=3))
def test_the_decoder_raises_only_its_own_error(metric, values, at, noise):
    reply = matrix([({"a": "b"}, [(0, 1)])])
    reply["data"]["result"] += [{"metric": {}, "values": values}, {"metric": metric, "values": [[0, "1"]]}]
    body = json.dumps(reply).encode()
    for each in (body, body[:at] + noise + body[at + len(noise) :]):
        try:
            check_envelope(each, str)
            assert decoding.decode_matrix(each, 0, 60, 2).values.shape[1] == 2
        except SourceError as error:
            assert error.reason in ("bad_reply", "bad_query", "server_error")


@given(st.integers(201, 599), JSON, st.text("019.e-\N{SUPERSCRIPT TWO} ", max_size=4), st.binary(max_size=3))
def test_any_refusal_is_one_printable_line(status, error, pause, noise):
    body = noise + json.dumps({"status": "error", "error": error}).encode()
    refused = refusal(
        status, {"Retry-After": pause, "Location": pause}, body, lambda text: redacted(text, [])
    )
    assert str(refused).isprintable() and 0 <= (refused.retry_after or 0) <= 300
