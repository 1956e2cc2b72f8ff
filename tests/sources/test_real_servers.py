"""The source against real Prometheus and VictoriaMetrics."""

import struct
import time

import numpy as np
import pytest

from sidecar._config import KpiConfig, PrometheusConfig
from sidecar._sources.base import SourceError, pieces
from sidecar._sources.prometheus import PrometheusSource
from sidecar._sources.series import series_key, series_labels
from tests.support.servers import (
    Prometheus,
    Reply,
    ScriptedServer,
    VictoriaMetrics,
    scrape_job,
    wait_for,
)

POINTS = 31_000  # more than either server gives in one request
END = int(time.time()) // 60 * 60 - 3600
START = END - (POINTS - 1) * 60
RAMP = np.arange(POINTS, dtype=np.float32)
LATE = 25_000
ODD = 'a "quoted" \\ Zürich'
HISTORY = [
    ('orders{region="eu"}', START, 60, RAMP),
    ('orders{region="us"}', START + LATE * 60, 60, -RAMP[LATE:]),
    ('refunds{region="eu"}', END - 600, 60, np.ones(11)),
    ('odd{path="a \\"quoted\\" \\\\ Zürich"}', END - 600, 60, np.ones(11)),
    ("gappy", END - 6000, 60, [1] * 10 + [np.nan] * 80 + [2] * 11),
]


@pytest.fixture(scope="module", params=[Prometheus, VictoriaMetrics])
def server(request, tmp_path_factory):
    with request.param(tmp_path_factory.mktemp("server"), HISTORY) as running:
        yield running


@pytest.fixture
def source(server):
    return PrometheusSource(PrometheusConfig(url=server.url))


def kpi(query, **keys):
    return KpiConfig(name="orders", query=query, **keys)


def by_region(batch):
    return {series_labels(key)["region"]: row for key, row in zip(batch.keys, batch.values, strict=True)}


def test_a_range_beyond_the_point_limit_arrives_whole_and_aligned(source):
    rows = by_region(source.fetch(kpi("orders"), START, END))
    np.testing.assert_array_equal(rows["eu"], RAMP)
    np.testing.assert_array_equal(rows["us"], np.where(RAMP < LATE, np.nan, -RAMP))


def test_one_point_equals_the_same_point_of_a_range(source):
    rate = kpi("sum by (region) (rate(orders{region='eu'}[5m]))")
    whole = source.fetch(rate, END - 6000, END).values
    assert whole[0, 50] == source.fetch(rate, END - 3000, END - 3000).values[0, 0] == np.float32(1 / 60)


def test_a_step_that_does_not_divide_a_minute_stays_on_its_grid(source):
    start = -(-START // 7) * 7
    values = source.fetch(kpi("time()", step=7), start, start + 7 * 99).values
    np.testing.assert_array_equal(values[0], np.float32(start + 7 * np.arange(100)))


def test_pieces_cover_the_range_once_and_stay_small(source):
    batches = list(pieces(source, kpi("orders"), START, END, cells=5000))
    np.testing.assert_array_equal(np.concatenate([by_region(each)["eu"] for each in batches]), RAMP)
    assert [each.start for each in batches] == [START + 60 * int(by_region(b)["eu"][0]) for b in batches]
    assert max(each.values.size for each in batches) <= 10_000


def test_a_gap_is_absent_and_no_match_is_no_series(source):
    values = source.fetch(kpi("gappy"), END - 6000, END).values[0]
    assert (values[:10] == 1).all() and np.isnan(values[20:90]).all() and (values[90:] == 2).all()
    assert source.fetch(kpi("nothing"), END - 120, END).values.shape == (0, 3)


@pytest.mark.parametrize(
    ("factor", "expected"),
    [("/ 0", np.inf), ("/ -1e-300", -np.inf), ("* 1e-9", 1e-9), ("* 1e20", 1e20), ("* -1e12", -1e12)],
)
def test_extreme_values(source, factor, expected):
    assert source.fetch(kpi(f"refunds {factor}"), END, END).values[0, 0] == np.float32(expected)


def test_zero_over_zero_is_absent(source):
    assert np.isnan(source.fetch(kpi("refunds * 0 / 0"), END, END).values).all()


def test_series_that_differ_only_in_name_stay_apart(source):
    both = '{__name__=~"orders|refunds", region="eu"}'
    assert {series_labels(key)["__name__"] for key in source.fetch(kpi(both), END, END).keys} == {
        "orders",
        "refunds",
    }
    with pytest.raises(SourceError, match=r"differ only in __name__.*label_replace"):
        source.fetch(kpi(f"abs({both}) * 2"), END, END)


def test_label_values_arrive_as_they_are(source):
    assert source.fetch(kpi("odd"), END, END).keys == [series_key({"path": ODD, "__name__": "odd"})]


def test_a_long_query_is_accepted(source):
    long = f'refunds{{region=~"eu|{"|".join(f"r{n}" for n in range(1500))}"}}'
    assert source.fetch(kpi(long), END, END).values.tolist() == [[1]]


def test_a_syntax_error_names_the_kpi_and_is_not_retried(source):
    with pytest.raises(SourceError, match=r"KPI orders: .*correct the query") as raised:
        source.fetch(kpi("sum("), END, END)
    assert (raised.value.reason, raised.value.retryable) == ("bad_query", False)


def test_oldest_finds_where_the_data_begins(source):
    long_ago = END - 35 * 86400
    assert source.oldest(kpi("orders # a comment"), long_ago, END) == START
    assert source.oldest(kpi("refunds"), long_ago, END) == END - 600
    assert source.oldest(kpi("nothing"), long_ago, END) is None
    assert source.oldest(kpi("time()"), long_ago, END) == long_ago


def test_names_instants_and_the_clock(source):
    assert source.clock_offset() is None
    assert source.instant("vector(3)") == [({}, 3.0)]
    assert {"orders", "refunds"} <= set(source.metric_names())
    assert abs(source.clock_offset()) < 30


def test_a_short_delay_is_remarked_on_only_where_it_is_wrong(server, source):
    assert source.fetch(kpi("refunds"), END, END).notes == ()
    notes = source.fetch(kpi("refunds", delay=10), END, END).notes
    assert ["latencyOffset" in note for note in notes] == [True] * isinstance(server, VictoriaMetrics)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (Prometheus, {"flags": ["--query.max-samples=700"], "prefix": "/prom"}),
        (
            VictoriaMetrics,
            {"flags": ["-search.maxSamplesPerQuery=10000", "-search.maxPointsPerTimeseries=900"]},
        ),
    ],
)
def test_a_servers_own_limits_split_the_range(start, tmp_path, kind, options):
    server = start(kind(tmp_path, [("orders", START, 60, RAMP[:5000])], **options))
    source = PrometheusSource(PrometheusConfig(url=server.url))
    np.testing.assert_array_equal(
        source.fetch(kpi("orders"), START, START + 4999 * 60).values[0], RAMP[:5000]
    )


def test_the_default_delay_reads_true_values_from_victoria_metrics(start, tmp_path):
    now = int(time.time()) // 5 * 5
    server = start(VictoriaMetrics(tmp_path, [("orders", now - 500, 5, RAMP[:101])]))
    orders = kpi("orders", step=5)
    behind = int(orders.delay) // 5
    batch = PrometheusSource(PrometheusConfig(url=server.url)).fetch(orders, now - 500, now - 5 * behind)
    np.testing.assert_array_equal(batch.values[0], RAMP[: 101 - behind])


def native_histogram() -> bytes:
    """A MetricFamily in the protobuf format: `latency`, with three observations in one bucket."""

    def field(number, payload):
        return bytes([number << 3 | 2, len(payload)]) + payload

    count, total, schema = b"\x08\x03", b"\x11" + struct.pack("<d", 2.7), b"\x28\x00"
    zero_threshold, span, deltas = (
        b"\x31" + struct.pack("<d", 1e-9),
        field(12, b"\x08\x00\x10\x01"),
        b"\x68\x06",
    )
    histogram = count + total + schema + zero_threshold + span + deltas
    family = field(1, b"latency") + b"\x18\x04" + field(4, field(7, histogram))
    return bytes([len(family)]) + family


def test_native_histograms_give_a_stated_reason(start, tmp_path):
    protobuf = "application/vnd.google.protobuf; proto=io.prometheus.client.MetricFamily; encoding=delimited"
    target = start(
        ScriptedServer(lambda _: Reply(body=native_histogram(), headers={"Content-Type": protobuf}))
    )
    flags = ["--enable-feature=native-histograms"]
    server = start(Prometheus(tmp_path, scrape_configs=[scrape_job("app", target.port)], flags=flags))
    wait_for(lambda: server.query("latency"), "a scrape")
    source, at = PrometheusSource(PrometheusConfig(url=server.url)), int(time.time()) // 60 * 60 + 60

    with pytest.raises(SourceError, match="histogram_quantile") as raised:
        source.fetch(kpi("latency"), at, at)
    assert raised.value.reason == "native_histograms"
    mixed = source.fetch(kpi('{__name__=~"latency|up"}'), at, at)
    assert len(mixed.keys) == 1 and "native histograms" in mixed.notes[0]
    assert source.fetch(kpi("histogram_count(latency)"), at, at).values.tolist() == [[3]]


def test_types_and_label_names_of_what_is_scraped(start, tmp_path):
    page = '# TYPE faults counter\nfaults{status_code="500"} 1\n'
    page += "# TYPE thread_count gauge\nthread_count 2\nodd 3\n"
    target = start(ScriptedServer(lambda _: Reply(body=page)))
    server = start(Prometheus(tmp_path, scrape_configs=[scrape_job("app", target.port)]))
    wait_for(lambda: server.query("faults"), "a scrape")
    source = PrometheusSource(PrometheusConfig(url=server.url))
    assert source.metric_types() == {"faults": "counter", "thread_count": "gauge"}
    assert source.metric_types("faults") == {"faults": "counter"}
    assert source.label_names('faults{job="app"}') == {"job", "instance", "status_code"}
