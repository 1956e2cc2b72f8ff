"""How a replay turns a rule's results into alerts, and alerts into pages."""

import subprocess

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from sidecar._backtest.evaluation.paging import GROUP_INTERVAL, GROUP_WAIT, Alert, pages_of
from sidecar._backtest.evaluation.rules import firing_times
from sidecar._domain.runs import runs
from tests.support.servers import require


def alert(start, end, identity="a", group="g", incident=""):
    return Alert(group, identity, start, end, frozenset(), incident=incident)


@pytest.mark.parametrize(
    ("alerts", "times"),
    [
        ([alert(0, 20)], []),  # it ends within group_wait
        ([alert(0, 86400)], [30]),  # reminders do not count
        ([alert(0, 60), alert(120, 600)], [30]),  # it flaps between two flushes
        ([alert(0, 60), alert(120, 600, incident="next")], [30, 150]),
        ([alert(0, 60), alert(400, 600)], [30, 430]),
        ([alert(0, 600), alert(10, 600, "b")], [30]),
        ([alert(0, 600), alert(60, 600, "b")], [30, 330]),
        ([alert(0, 600), alert(60, 120, "b")], [30]),
        ([alert(0, 600), alert(0, 600, group="h")], [30, 30]),
    ],
)
def test_alerts_page_as_alertmanager_groups_them(alerts, times):
    assert [page.time for page in pages_of(alerts)] == times


@given(st.lists(st.tuples(st.integers(0, 5000), st.integers(1, 2000)), max_size=15))
def test_every_lasting_alert_pages_once_and_soon(spans):
    alerts = [alert(start, start + length, str(n)) for n, (start, length) in enumerate(spans)]
    paged = [(each, page.time) for page in pages_of(alerts) for each in page.alerts]
    assert len(dict(paged)) == len(paged) and all(each.start <= time < each.end for each, time in paged)
    for each in alerts:
        if each.end - each.start > GROUP_INTERVAL + GROUP_WAIT:
            assert dict(paged)[each] <= each.start + GROUP_INTERVAL


@pytest.mark.parametrize(("wait", "keep"), [(0, 0), (120, 0), (90, 0), (60, 120), (0, 90)])
def test_a_rule_fires_when_prometheus_says_so(wait, keep, tmp_path):
    values = [int(each) for each in "0101100111000011110100110001000000"]
    active = [(60 * int(start), 60 * int(end)) for start, end in zip(*runs(values), strict=True)]
    firing = firing_times(active, 60, wait, keep)
    rule = {"alert": "A", "expr": "x > 0", "for": f"{wait}s", "keep_firing_for": f"{keep}s"}
    checks = [
        {"eval_time": f"{at}s", "alertname": "A", "exp_alerts": [{} for a, b in firing if a <= at < b]}
        for at in range(0, 60 * len(values), 60)
    ]
    series = [{"series": "x", "values": " ".join(map(str, values))}]
    test = {"interval": "1m", "input_series": series, "alert_rule_test": checks}
    (tmp_path / "rules.yml").write_text(yaml.safe_dump({"groups": [{"name": "g", "rules": [rule]}]}))
    (tmp_path / "test.yml").write_text(yaml.safe_dump({"rule_files": ["rules.yml"], "tests": [test]}))
    done = subprocess.run([require("promtool"), "test", "rules", tmp_path / "test.yml"], capture_output=True)
    assert firing and done.returncode == 0, done.stderr.decode()
