"""`maintenance`: Alertmanager's time intervals."""

import os
import subprocess
import sys
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecar._config import ConfigError, KpiConfig, load
from sidecar._domain.settings import DAY
from sidecar._engine.scheduled import scheduled_spans

BERLIN = ZoneInfo("Europe/Berlin")


def between(start, end):
    return [{"start_time": start, "end_time": end}]


def settings(*windows, zone="Europe/Berlin"):
    return KpiConfig(name="k", query="k", timezone=zone, maintenance=windows).settings()


@pytest.mark.parametrize(
    ("windows", "month", "expected"),
    [
        ([{"days_of_month": ["-1"]}], "2028-02", ["29 00:00 for 24h"]),
        ([{"days_of_month": "27:-2"}], "2027-02", ["27 00:00 for 24h"]),
        ([{"days_of_month": "29:-3"}], "2027-03", ["29 00:00 for 24h"]),
        ([{"days_of_month": 29, "months": 2}], "2028-02", ["29 00:00 for 24h"]),
        ([{"days_of_month": ["30:31"]}], "2027-02", []),
        ([{"weekdays": "Tuesday", "days_of_month": "8:14"}], "2027-06", ["08 00:00 for 24h"]),
        ([{"weekdays": "monday:wednesday", "days_of_month": "1:7"}], "2027-02", ["01 00:00 for 72h"]),
        ([{"days_of_month": 9, "months": "may:7", "years": "2026:2027"}], "2027-06", ["09 00:00 for 24h"]),
        ([{"days_of_month": 9, "months": "may"}, {"years": 2026}], "2027-06", []),
        ([{"days_of_month": 9, "location": "Asia/Tokyo"}], "2027-06", ["08 17:00 for 24h"]),
        (
            [
                {"days_of_month": 9, "times": between("22:30", "24:00")},
                {"days_of_month": 10, "times": between("0:00", "01:00")},
            ],
            "2027-06",
            ["09 22:30 for 2.5h"],
        ),
        # The clocks skip 02:00 to 03:00 on 28 March, and repeat it on 31 October.
        (
            [{"days_of_month": "27:29", "times": between("02:00", "04:00")}],
            "2027-03",
            ["27 02:00 for 2h", "28 03:00 for 1h", "29 02:00 for 2h"],
        ),
        ([{"days_of_month": 31, "times": between("02:00", "04:00")}], "2027-10", ["31 02:00 for 3h"]),
        ([{"days_of_month": 31, "times": between("02:15", "02:45")}], "2027-10", ["31 02:15 for 0.5h"] * 2),
    ],
)
def test_windows_follow_the_local_clock(windows, month, expected):
    start = int(datetime.fromisoformat(f"{month}-01").replace(tzinfo=BERLIN).timestamp())
    spans = scheduled_spans(settings(*windows), start, start + 31 * DAY - 1)
    assert all(span.kind == "maintenance" for span in spans)
    shown = [
        f"{datetime.fromtimestamp(s.start, BERLIN):%Y-%m %d %H:%M} for {(s.end + 1 - s.start) / 3600:g}h"
        for s in spans
    ]
    assert [each[8:] for each in shown if each.startswith(month)] == expected


def test_local_is_the_zone_of_the_machine_and_not_of_the_kpi():
    code = "import sidecar._config.maintenance as m\n"
    code += "print(m.MaintenanceWindow(years=2027, location='Local').location)"
    environment = os.environ | {"TZ": "Asia/Tokyo"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True) == "Asia/Tokyo\n"


@given(
    st.integers(1_700_000_000, 1_900_000_000),
    st.sampled_from(["America/Santiago", "Australia/Lord_Howe", "Asia/Kathmandu", "Pacific/Kiritimati"]),
)
def test_a_moment_is_inside_exactly_if_its_local_time_is(time, zone):
    window = {"weekdays": ["sunday", "thursday:saturday"], "times": between("00:00", "13:10")}
    local = datetime.fromtimestamp(time, ZoneInfo(zone))
    inside = local.weekday() >= 3 and (local.hour, local.minute) < (13, 10)
    assert bool(scheduled_spans(settings(window, zone=zone), time, time)) == inside


@pytest.mark.parametrize(
    ("window", "message"),
    [
        ("{weekdays: [saterday]}", "weekdays: 'saterday' is not a weekday; did you mean saturday?"),
        ("{weekdays: ['saturday:sunday']}", "ends before it starts; a week starts on sunday"),
        ("{weekdays: [monday: friday]}", "with no space after the colon"),
        ("{weekday: monday}", "maintenance.weekday: unknown key; did you mean weekdays?"),
        ("{times: [{start: '02:00', end_time: '03:00'}]}", "maintenance.times.start: unknown key"),
        ("{times: [{start_time: '22:00', end_time: '02:00'}]}", "to pass midnight, end one range at '24:00'"),
        ("{times: [{start_time: 2am, end_time: '24:30'}]}", "'24:30' is not a time of day"),
        ("{days_of_month: 0}", "use 1 to 31, or -1 for the last"),
        ("{days_of_month: '-1:5'}", "ends before it starts"),
        ("{days_of_month: [1, '20:-20']}", "'20:-20' ends before it starts in every month"),
        ("{days_of_month: '30:31', months: february}", "none of the window's months has such a day"),
        ("{days_of_month: 1, location: Mars}", "'Mars' is not a time zone"),
        ("{months: 13}", "is not a month"),
        ("{years: 27}", "is not a year"),
        ("{location: Europe/Berlin}", "this window never ends"),
        ("saturday", "this must be a mapping"),
    ],
)
def test_a_faulty_window_is_refused_with_the_cure(window, message, write_config):
    text = f"prometheus: {{url: 'http://a'}}\nkpis:\n- name: k\n  query: k\n  maintenance:\n  - {window}"
    with pytest.raises(ConfigError, match=r"sidecar.yml:6: KPI k: maintenance") as refusal:
        load(write_config(text))
    assert message in str(refusal.value)
