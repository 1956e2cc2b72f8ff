"""The parsers of single values give a value or their own error, whatever is typed."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecar._config import values
from sidecar._formatting.units import format_duration

PIECES = [
    *"019.,e-+% :/@[]_\0\N{ARABIC-INDIC DIGIT ONE}\N{SUPERSCRIPT TWO}",
    "m",
    "h",
    "nan",
    "inf",
    "http://",
    "..",
]
TYPED = st.lists(st.sampled_from(PIECES), max_size=7).map("".join) | st.text(max_size=5)


@pytest.mark.parametrize(
    ("parse", "is_sound"),
    [
        (values.parse_duration, lambda seconds: 0 <= seconds < math.inf),
        (values.parse_number, math.isfinite),
        (values.parse_count, lambda count: isinstance(count, int)),
        (values.parse_share, lambda share: 0 < share <= 1),
        (values.parse_listen, lambda address: address[0] and 0 <= address[1] < 65536),
        (values.parse_url, lambda url: values.split_credentials(url)[0].startswith("http")),
    ],
    ids=["duration", "number", "count", "share", "listen", "url"],
)
@given(TYPED)
def test_any_text_is_a_value_or_is_refused_with_a_cure(parse, is_sound, text):
    try:
        value = parse(text)
    except ValueError as error:
        assert str(error).isprintable() and (
            "; write it like" in str(error) or "percent-encode" in str(error)
        )
    else:
        assert is_sound(value)


@pytest.mark.parametrize("name", ["", "..", "/etc/localtime", "Europe", "a\0", "zone.tab", "x" * 99])
def test_a_path_is_no_time_zone(name):
    with pytest.raises(ValueError, match="is not a time zone"):
        values.parse_timezone(name)


@given(st.integers(0, 10**8))
def test_a_duration_reads_back_as_it_is_shown(seconds):
    assert values.parse_duration(format_duration(seconds)) == seconds
