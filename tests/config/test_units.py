import math

import pytest

from sidecar._formatting.units import format_value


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
        (1234, "currencyCHF", "CHF 1.23K"),
        (1234, "currencySEK", "1.23K kr"),
        (12, "currencyAUD", "AUD 12"),
        (12, "currency:financial:zł:suffix", "12 zł"),
        (1500, "si:mW", "1.5 W"),
        (0.5, "si:kg", "500 g"),
        (1500, "si:Pa", "1.5 kPa"),
        (1500, "si:m", "1.5 km"),
        (0.5, "si:msg/s", "0.5 msg/s"),
        (2500, "si:Mbit/s", "2.5 Gbit/s"),
        (1500, "kwatth", "1.5 MWh"),
        (0.25, "volt", "250 mV"),
        (0, "mamp", "0 mA"),
        (0.5, "Bps", "0.5 B/s"),
        (2048, "TiBs", "2 PiB/s"),
        (1500, "gflops", "1.5 TFLOPS"),
        (-70, "dBm", "-70 dBm"),
        (1200, "rotrpm", "1,200 rpm"),
        (1500, "\N{GREEK SMALL LETTER MU}s", "1.5 ms"),
        (5400, "dthms", "1.5 h"),
        (6000, "timeticks", "1 min"),
        (1234, "locale", "1,234"),
        (2e9, "sishort", "2G"),
        (1, "bool_on_off", "On"),
        (0, "bool:up/down", "down"),
        (0.98, "bool", "0.98"),
        (1_790_000_400_000, "dateTimeAsIso", "2026-09-21 14:20:00 UTC"),
        (3e38, "dateTimeFromNow", "3e+38"),
        (math.nan, "s", "no value"),
    ],
)
def test_a_value_is_written_in_its_unit(value, unit, text):
    assert format_value(value, unit) == text
