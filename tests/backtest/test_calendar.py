"""`kpi-sidecar backtest` with a KPI's holidays, maintenance and budget."""

import re

import numpy as np
import pytest

from tests.support.blocks import seasonal
from tests.support.recordings import STEP, TIMES, flagged, write_csv

DAYS = TIMES.astype("datetime64[s]").astype("datetime64[D]")
DAY = np.flatnonzero(DAYS[900] == DAYS)  # a Tuesday


@pytest.fixture
def backtest(cli, write_config, tmp_path):
    """Gives the flagged rows."""

    def run(values, **keys):
        config = write_config(
            {"prometheus": {"url": "http://a"}, "kpis": [{"name": "k", "query": "k", **keys}]}
        )
        result = cli(
            "backtest",
            write_csv(tmp_path / "s.csv", values),
            "--config",
            config,
            "--kpi",
            "k",
            "--out",
            tmp_path / "out",
        )
        assert result.code == 0, result.err
        return flagged(tmp_path / "out" / "s.csv")

    return run


def test_a_quiet_holiday_does_not_flag_and_an_outage_on_it_does(backtest):
    values = seasonal(20, STEP, 0)
    values[~np.is_busday(DAYS)] *= 0.6
    values[DAY] *= 0.6
    assert backtest(values) & set(DAY)
    assert not backtest(values, holidays=str(DAYS[900])) & set(DAY)
    values[DAY[26:30]] = 0
    assert DAY[27] in backtest(values, holidays=str(DAYS[900]))


def test_nothing_flags_in_a_window_and_what_is_still_wrong_after_it_does(backtest):
    values = seasonal(20, STEP, 0)
    values[DAY[4:12]] = 0
    window = {"times": {"start_time": "03:00", "end_time": "05:00"}, "location": "Etc/GMT-1"}
    found = backtest(values, maintenance=window)
    assert not found & set(DAY[4:8]) and DAY[9] in found


def test_the_report_shows_what_other_budgets_would_have_given(backtest, tmp_path):
    values, random = seasonal(20, STEP, 0), np.random.default_rng(0)
    values[random.choice(len(values), 25)] += random.uniform(10, 60, 25)
    backtest(values, accuracy={"alerts_per_week": 1})
    table = (
        (tmp_path / "out" / "report.html")
        .read_text()
        .partition("What other budgets")[2]
        .partition("</table>")[0]
    )
    rates = {
        budget: float(rate)
        for budget, rate in re.findall(r"<tr><td[^>]*>([^<]+)</td><td[^>]*>([\d.]+)</td>", table)
    }
    assert len(rates) > 3 and rates["1, in use"] <= rates["none"]
