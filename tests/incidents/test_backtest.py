"""`backtest --incidents` on generated hosts, with the starter model."""

import numpy as np
import pytest

from sidecar._domain.settings import DAY, HOUR
from tests.support.running import NOW, noise

TIMES = np.arange(NOW - 8 * DAY, NOW, 300)
EVENT = NOW - DAY


def during(start, length=HOUR):
    return (start <= TIMES) & (start + length > TIMES)


def metric(seed, shift=0):
    return 100 + 20 * np.sin(2 * np.pi * TIMES / DAY) + noise(TIMES, str(seed)) + shift


@pytest.fixture
def backtest(cli, tmp_path):
    """Gives the output's columns for the second half."""

    def run(columns, *options, label=None):
        names = ["timestamp", *(f"m{number}" for number in range(len(columns)))]
        if label is not None:
            names, columns = [*names, "label"], [*columns, label]
        table = np.column_stack([TIMES, *columns])
        np.savetxt(tmp_path / "host.csv", table, "%.12g", ",", header=",".join(names), comments="")
        result = cli("backtest", tmp_path / "host.csv", "--out", tmp_path / "out", *options)
        assert result.code == 0, result.err
        return np.genfromtxt(tmp_path / "out/host.csv", delimiter=",", names=True)

    return run


def test_departures_too_weak_to_flag_are_an_incident_together(backtest):
    rows = backtest([metric(number, 5 * during(EVENT) * (number < 8)) for number in range(12)], "--incidents")
    first = rows[rows["flag"] > 0][0]
    assert EVENT <= first["timestamp"] <= EVENT + 900 and first["value"] <= 1
    assert not rows["flag"][rows["timestamp"] > EVENT + 2 * HOUR].any()


def test_one_strong_departure_among_many_quiet_series_is_an_incident(backtest):
    rows = backtest(
        [metric(number, -50 * during(EVENT) * (number == 0)) for number in range(30)], "--incidents"
    )
    assert rows["timestamp"][rows["flag"] > 0][0] == EVENT


def test_a_job_that_its_series_know_is_no_weak_evidence(backtest):
    starts = np.arange(TIMES[0] + 3 * HOUR, NOW, 7 * HOUR + 600)
    columns = [
        metric(
            number,
            (number < 6) * 400 * sum(during(at + 300 * (number % 3), 900 + 300 * number) for at in starts),
        )
        for number in range(8)
    ]
    assert not backtest(columns, "--incidents", "--role", "resource")["flag"].any()


def test_a_lone_series_and_its_copies_flag_as_it_does(backtest):
    series = metric(0, 7 * during(EVENT) - 40 * during(EVENT - DAY - 5 * HOUR))
    alone = backtest([series])["flag"]
    assert alone.any() and (backtest([series], "--incidents")["flag"] == alone).all()
    assert (backtest([series * scale for scale in range(1, 9)], "--incidents")["flag"] == alone).all()


def test_events_marked_normal_in_the_training_share_page_no_more_but_worse_ones_do(backtest):
    blips = sum(during(NOW - hours * HOUR, 1800) for hours in (131, 104, 41))
    columns = [metric(number, (5.5 * blips + 40 * during(EVENT)) * (number < 5)) for number in range(8)]

    def paged(**label):
        rows = backtest(columns, "--incidents", **label)
        return [rows["flag"][during(time)[-len(rows) :]].any() for time in (NOW - 41 * HOUR, EVENT)]

    assert paged() == [True, True]
    assert paged(label=np.zeros(len(TIMES))) == [False, True]
