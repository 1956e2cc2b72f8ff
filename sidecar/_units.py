"""Values in words, by Grafana's unit ids."""

import math
from typing import NamedTuple

from sidecar._settings import DAY, HOUR

_DIGITS = 3
_SI = ("", "k", "M", "G", "T", "P")
_IEC = ("", "Ki", "Mi", "Gi", "Ti", "Pi")
_COUNTS = ("", "K", "M", "B", "T")
_TIMES = {"ns": 1e-9, "\N{MICRO SIGN}s": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": HOUR, "d": DAY}


class Unit(NamedTuple):
    """A value is divided by the largest size that it reaches, and written between prefix and suffix."""

    steps: tuple[tuple[float, str], ...]  # sizes, rising, each with its suffix
    prefix: str = ""


def _plain(suffix: str, size: float = 1) -> Unit:
    return Unit(((size, suffix),))


def _scaled(symbol: str, base: int = 1000, given_in: int = 0) -> Unit:
    names = _IEC if base == 1024 else _SI
    return Unit(tuple((base ** (power - given_in), f" {name}{symbol}") for power, name in enumerate(names)))


def _counted(suffix: str = "", prefix: str = "") -> Unit:
    return Unit(tuple((1000**power, name + suffix) for power, name in enumerate(_COUNTS)), prefix)


def _time(given_in: str) -> Unit:
    return Unit(tuple((seconds / _TIMES[given_in], f" {name}") for name, seconds in _TIMES.items()))


def _multiples(symbol: str, base: int, ids: str) -> dict[str, Unit]:
    return {name: _scaled(symbol, base, power) for power, name in enumerate(ids.split())}


_RATES = {
    "reqps": "req/s", "ops": "ops/s", "rps": "rd/s", "wps": "wr/s", "iops": "io/s", "cps": "c/s",
    "eps": "evt/s", "mps": "msg/s", "recps": "rec/s", "rowsps": "rows/s", "pps": "p/s",
    "reqpm": "req/min", "opm": "ops/min", "rpm": "rd/min", "wpm": "wr/min", "cpm": "c/min",
    "epm": "evt/min", "mpm": "msg/min", "recpm": "rec/min", "rowspm": "rows/min",
}  # fmt: skip
_PHYSICAL = {"hertz": "Hz", "watt": "W", "watth": "Wh", "joule": "J", "volt": "V", "amp": "A"}
_CURRENCIES = {"USD": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "INR": "₹", "BRL": "R$", "KRW": "₩"}

UNITS: dict[str, Unit] = {
    "none": _plain(""),
    "short": _counted(),
    "percent": _plain("%"),
    "percentunit": _plain("%", 0.01),
    "celsius": _plain(" °C"),
    "fahrenheit": _plain(" °F"),
    **{name: _time(name) for name in _TIMES if name != "min"},
    "m": _time("min"),
    "dtdurations": _time("s"),
    "dtdurationms": _time("ms"),
    **_multiples("B", 1024, "bytes kbytes mbytes gbytes tbytes"),
    **_multiples("B", 1000, "decbytes deckbytes decmbytes decgbytes dectbytes"),
    **_multiples("b", 1024, "bits"),
    **_multiples("b", 1000, "decbits"),
    **_multiples("B/s", 1024, "binBps KiBs MiBs GiBs"),
    **_multiples("B/s", 1000, "Bps KBs MBs GBs"),
    **_multiples("b/s", 1024, "binbps Kibits Mibits Gibits"),
    **_multiples("b/s", 1000, "bps Kbits Mbits Gbits"),
    **{name: _counted(f" {words}") for name, words in _RATES.items()},
    **{name: _scaled(symbol) for name, symbol in _PHYSICAL.items()},
    **{f"currency{code}": _counted(prefix=sign) for code, sign in _CURRENCIES.items()},
}


def unit_of(name: str) -> Unit:
    """As in Grafana, a name that is no id is written after the number."""
    if name in UNITS:
        return UNITS[name]
    kind, _, text = name.partition(":")
    custom = {
        "suffix": _plain(f" {text.strip()}"),
        "prefix": Unit(((1, ""),), text),
        "si": _scaled(text),
        "count": _counted(f" {text}"),
        "currency": _counted(prefix=text),
    }
    return custom[kind] if text and kind in custom else _plain(f" {name}".rstrip())


def format_value(value: float, unit: str = "") -> str:
    """Three significant digits, or all the whole ones: `4.2%`, `350 ms`, `1.5 GiB`, `12,345`."""
    if not math.isfinite(value):
        return "no value"
    steps, prefix = unit_of(unit)
    magnitude = abs(value) or 1.0  # zero is written in the unit as given
    reached = [step for step in steps if float(f"{magnitude / step[0]:.{_DIGITS}g}") >= 1]
    size, suffix = reached[-1] if reached else steps[0]
    number = abs(value) / size
    digits = f"{number:,.0f}" if 10 ** (_DIGITS - 1) <= number < 1e15 else f"{number:.{_DIGITS}g}"
    return f"{'-' if value < 0 else ''}{prefix}{digits}{suffix}"


def format_duration(seconds: float) -> str:
    """As the configuration writes it: `1h30m`."""
    parts = []
    for unit, size in (("d", DAY), ("h", HOUR), ("m", 60)):
        count, seconds = divmod(seconds, size)
        if count:
            parts.append(f"{count:.0f}{unit}")
    if seconds or not parts:
        parts.append(f"{seconds:g}s")
    return "".join(parts)
