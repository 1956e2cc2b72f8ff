"""What must hold for any ranking of suspects, on generated series."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from sidecar._suspects.metric import Meaning, Metric, meaning_of
from sidecar._suspects.ranking import rank_suspects

TIMES = np.arange(-3600, 901, 60.0)
CHAIN = [("web", "cart"), ("cart", "db")]


def series(level, to=None, start=0, end=np.inf, noise=0.02, seed=0):
    values = np.where((start <= TIMES) & (end > TIMES), level if to is None else to, level)
    return values * (1 + noise * np.random.default_rng(seed).normal(size=len(TIMES)))


def metrics(columns, times=TIMES):
    """From {"GROUP/METRIC" or "GROUP/METRIC/POD": values}."""
    by_name = defaultdict(list)
    for key in columns:
        by_name[key.split("/")[1]].append(key)
    return [
        Metric(
            name,
            meaning_of(name),
            times,
            np.array([columns[key][-len(times) :] for key in keys], float),
            [key.split("/")[0] for key in keys],
            keys,
            [name] * len(keys),
        )
        for name, keys in by_name.items()
    ]


def ranked(columns, calls=(), times=TIMES):
    return [each.group for each in rank_suspects(metrics(columns, times), 0, 900, calls)]


def test_noise_has_no_suspect():
    quiet = {f"s{n}/latency": series(10, noise=0.02 + n % 3 / 20, seed=n) for n in range(100)}
    assert ranked(quiet) == []


@pytest.mark.parametrize("history", [2, 5, 60])
def test_the_deepest_suffering_callee_leads_even_if_its_callers_moved_further(history):
    columns = {"web/latency": series(10, 70), "cart/latency": series(10, 60), "db/latency": series(10, 50)}
    times = TIMES[60 - history :]
    assert ranked(columns, times=times)[0] == "web"
    db, *callers = rank_suspects(metrics(columns, times), 0, 900, CHAIN)
    assert (db.group, db.explains) == ("db", ("cart",))
    assert {each.group: each.symptom_of for each in callers} == {"web": ("cart",), "cart": ("db",)}
    assert db.evidence.startswith("latency rose from ") and "starting at 00:00:00 UTC" in db.evidence


@pytest.mark.parametrize("minutes", [5, 15, 25])
def test_a_fault_that_returns_is_found_although_it_fills_much_of_the_baseline(minutes):
    latency = series(10, 80) + series(0, 70, start=-120 - 60 * minutes, end=-120)
    assert ranked({"db/latency": latency, "web/latency": series(10, seed=1)}) == ["db"]


def test_a_callee_that_barely_moved_does_not_take_the_blame():
    assert ranked({"cart/latency": series(10, 100), "db/latency": series(10, 13)}, CHAIN) == ["cart", "db"]


def test_a_caller_whose_own_resource_departs_is_the_suspect():
    columns = {"cart/latency": series(10, 50), "cart/cpu": series(1, 9), "db/latency": series(10, 18)}
    first = rank_suspects(metrics(columns), 0, 900, CHAIN)[0]
    assert first.group == "cart" and "cpu rose" in first.evidence and "latency rose" in first.evidence


def test_a_change_of_traffic_is_put_down_to_the_caller():
    columns = {
        "web/requests": series(100, 300),
        "cart/requests": series(100, 320),
        "db/requests": series(9, 30),
    }
    assert ranked(columns, CHAIN)[0] == "web"


def test_lasting_beats_brief_and_early_beats_late():
    assert ranked({"a/latency": series(10, 200, end=60), "b/latency": series(10, 30)}) == ["b", "a"]
    assert ranked({"a/latency": series(10, 33, start=180), "b/latency": series(10, 30)}) == ["b", "a"]


def test_a_short_fault_is_found_in_a_long_span():
    times = np.arange(-3600, 6 * 3600, 60.0)
    values = np.where((times >= 7200) & (times < 7500), 14, 10)
    (found,) = rank_suspects(metrics({"a/latency": values}, times), 0, times[-1])
    assert found.onset == 7200


def test_an_onset_may_be_before_the_span_but_an_old_departure_counts_for_less():
    columns = {"old/latency": series(10, 60, start=-660), "new/latency": series(10, 40, start=-120)}
    found = rank_suspects(metrics(columns), 0, 900)
    assert [(each.group, each.onset) for each in found] == [("new", -120), ("old", -660)]


def test_a_success_ratio_is_judged_by_its_failures_and_a_flat_gauge_by_its_level():
    assert ranked({"a/availability": series(100, 97, noise=0), "b/memory": series(100, 97, noise=0)}) == ["a"]


def test_series_that_were_zero_are_compared_with_each_other():
    assert ranked({"a/errors": series(0, 3), "b/errors": series(0, 9), "c/errors": series(0)}) == ["b", "a"]


def test_a_service_that_goes_silent_is_a_suspect_but_a_replaced_pod_is_not():
    gone, new = series(10, np.nan), series(np.nan, 10)
    (found,) = rank_suspects(metrics({"a/latency": gone, "b/latency/1": gone, "b/latency/2": new}), 0, 900)
    assert (found.group, found.evidence) == ("a", "latency stopped reporting at 00:00:00 UTC.")


def test_a_new_series_is_compared_with_its_group_and_new_errors_with_zero():
    columns = {"a/latency/1": series(10, np.nan), "a/latency/2": series(np.nan, 40)}
    columns |= {"b/errors": series(np.nan, 5), "c/latency": series(np.nan, 40)}
    assert sorted(ranked(columns)) == ["a", "b"]


@pytest.mark.parametrize(
    ("name", "meaning"),
    [
        ("CpuUsageRate", Meaning("resource")),
        ("node_memory_bytes", Meaning("resource")),
        ("ServerLatencyP99", Meaning("service", "up")),
        ("request duration (ms)", Meaning("service", "up")),
        ("http_5xx", Meaning("service", "up", counts_errors=True)),
        ("success_rate", Meaning("service", "down")),
        ("requests_total", Meaning("service", is_traffic=True)),
        ("温度", Meaning("service")),
    ],
)
def test_a_metrics_name_says_what_it_measures(name, meaning):
    assert meaning_of(name) == meaning


NAMES = st.sampled_from("abcx")


@settings(max_examples=60)
@given(
    arrays(np.float64, (6, 12), elements=st.sampled_from([0, 1, 2, -3, 50, 1e30, np.nan, np.inf])),
    st.integers(0, 12),
    st.lists(st.tuples(NAMES, NAMES), max_size=6),
)
def test_any_input_ranks_the_same_whatever_its_order_and_whatever_follows_the_span(values, start, calls):
    keys = [f"{group}/{name}" for group in "abc" for name in ("latency", "cpu")]
    given = metrics(dict(zip(keys, values, strict=True)), np.arange(12.0))
    found = rank_suspects(given, start, 10, calls)
    assert all(np.isfinite(each.score) and each.score >= 0 and each.onset <= 10 for each in found)
    turned = metrics(dict(zip(keys[::-1], values[::-1], strict=True)), np.arange(12.0))
    cut = [replace(each, times=each.times[:11], values=each.values[:, :11]) for each in turned]
    assert rank_suspects(cut, start, 10, calls[::-1]) == found
