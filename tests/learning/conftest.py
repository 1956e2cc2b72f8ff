import pytest

from tests.support.bursts import (
    ORDERS,
    bursty,
)
from tests.support.state import PROMETHEUS, T0


@pytest.fixture
def state(folder):
    state = folder.kpi(ORDERS, PROMETHEUS)
    state.history.write(T0, ["a"], bursty())
    return state
