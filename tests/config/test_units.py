import math

import pytest

from sidecar._units import format_value


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (0.0421, "percentunit", "4.21%"),
        (0.35, "s", "350 ms"),
        (90_000, "ms", "1.5 min"),
        (0, "ms", "0 ms"),
        (1536, "mbytes", "1.5 GiB"),
        (1.5e6, "Bps", "1.5 MB/s"),
        (999.9, "reqps", "1K req/s"),
        (0.25, "reqps", "0.25 req/s"),
        (-5200, "currencyEUR", "-€5.2K"),
        (12_345.6, "", "12,346"),
        (3e38, "", "3e+38"),
        (3, "orders", "3 orders"),
        (3000, "si:B", "3 kB"),
        (math.nan, "s", "no value"),
    ],
)
def test_a_value_is_written_in_its_unit(value, unit, text):
    assert format_value(value, unit) == text
