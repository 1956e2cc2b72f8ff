"""Nine days of a small shop in a real Prometheus, with faults at known times."""

import time
from datetime import UTC, datetime

import numpy as np

from tests.support.blocks import seasonal

STEP, DAY, DAYS = 300, 86400, 9
SERVICES = ("frontend", "checkout", "search")
LENGTH = 8 * STEP  # of a fault


def shop(days_ago=0):
    """The history, and the start of each fault.

    Orders of `checkout` collapse, and its caller `frontend` follows. Later the latency of `search` jumps.
    The latency of `frontend` has a harmless peak each day, which a fixed threshold cannot tell from a fault.
    """
    points = DAYS * DAY // STEP
    first = (int(time.time()) - days_ago * DAY) // STEP * STEP - (points - 1) * STEP
    faults = {"checkout": first + 6 * DAY + 60 * STEP, "search": first + 7 * DAY + 200 * STEP}
    times, history = first + STEP * np.arange(points), []

    def during(start):
        return (start <= times) & (times < start + LENGTH)

    for number, service in enumerate(SERVICES):
        orders, latency = seasonal(DAYS, STEP, number), seasonal(DAYS, STEP, 10 + number) / 1000
        if service == "search":
            latency[during(faults["search"])] = 0.4
        else:
            orders[during(faults["checkout"])] *= 0.1
        if service == "frontend":
            latency *= 1.6
        history += [(f'orders{{service="{service}"}}', first, STEP, orders)]
        history += [(f'latency{{service="{service}"}}', first, STEP, latency)]
    return history, faults


def configuration(url, **defaults):
    return {
        "prometheus": {"url": url},
        "defaults": {"step": "5m", "min_deviation": "25%", **defaults},
        "kpis": [{"name": "orders", "query": "orders"}, {"name": "latency", "query": "latency", "unit": "s"}],
    }


def iso(seconds):
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"


def incident_list(*rows):
    """Each row is a start and a service."""
    return "start,end,service\n" + "".join(
        f"{iso(at)},{iso(at + LENGTH)},{service}\n" for at, service in rows
    )
