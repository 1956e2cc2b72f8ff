"""Parsers of single values as people type them. Each raises ValueError with the cure."""

import math
import re
import zoneinfo
from urllib.parse import SplitResult, unquote, urlsplit

from sidecar._domain.settings import DAY, HOUR, WEEK
from sidecar._formatting.text import quoted, suggestion

_UNITS = {
    name: seconds
    for seconds, names in {
        0.001: "ms",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        HOUR: "h hr hrs hour hours",
        DAY: "d day days",
        WEEK: "w week weeks",
    }.items()
    for name in names.split()
}
_DECIMAL = r"(?:\d+(?:\.\d*)?|\.\d+)"
_DURATION_PART = re.compile(rf"({_DECIMAL})\s*([A-Za-z]+)\s*", re.ASCII)
_LONGEST_VALUE = 100


def _scalar(value: object) -> str:
    """The value as short text, or "" if it is anything else."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        return ""
    text = str(value).strip().replace("\N{MINUS SIGN}", "-")
    return text if len(text) <= _LONGEST_VALUE else ""


def parse_number(value: object) -> float:
    text = _scalar(value)
    if "," in text:
        raise ValueError(f"the comma in {quoted(value)} is ambiguous; write it like 1500 or 1.5")
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{quoted(value)} is not a number; write it like 1500, 0.25 or 1e-9")
    return number


def parse_count(value: object) -> int:
    number = parse_number(value)
    if not number.is_integer():
        raise ValueError(f"{quoted(value)} is not a whole number; write it like 1500")
    return int(number)


def parse_amount(value: object) -> tuple[float, bool]:
    """A number, and whether it was given as a percentage, in which case 10% is 0.1."""
    text = _scalar(value)
    if text.endswith("%"):
        return parse_number(text[:-1]) / 100, True
    return parse_number(value), False


def parse_share(value: object) -> float:
    share, _ = parse_amount(value)
    if not 0 < share <= 1:
        raise ValueError(f"{quoted(value)} is not above 0 and at most 1; write it like 0.66 or 66%")
    return share


def parse_duration(value: object) -> float:
    """Seconds from `90s`, `1h30m`, `5 min`, `1.5 hours` or a bare number of seconds."""
    text = _scalar(value)
    if re.fullmatch(_DECIMAL, text, re.ASCII):
        return float(text)
    parts = _DURATION_PART.findall(text)
    # A capital M means months in Grafana, so it is not accepted for minutes.
    if (
        not parts
        or _DURATION_PART.sub("", text)
        or any(u == "M" or u.lower() not in _UNITS for _, u in parts)
    ):
        raise ValueError(f"{quoted(value)} is not a duration; write it like 30s, 5m, 1h30m, 2d or 1w")
    return sum(float(number) * _UNITS[unit.lower()] for number, unit in parts)


def parse_listen(value: object) -> tuple[str, int]:
    """A host and port. With no host, as in `:9877`, it means every address."""
    match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]*)):(\d{1,5})", _scalar(value), re.ASCII)
    if not match or int(match[3]) > 65535:
        raise ValueError(f"{quoted(value)} is not HOST:PORT; write it like 127.0.0.1:9877 or '[::1]:9877'")
    return match[1] or match[2] or "0.0.0.0", int(match[3])


def parse_timezone(value: object) -> str:
    name = _scalar(value)
    try:
        return zoneinfo.ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        known = sorted(zoneinfo.available_timezones())
    for zone in known:
        if zone.lower() == name.lower().replace(" ", "_"):
            return zone
    cure = suggestion(name, known, "use an IANA name such as Europe/Berlin or UTC")
    raise ValueError(f"{quoted(value)} is not a time zone; {cure}")


def parse_url(value: object) -> str:
    """A server's address with no trailing slash. It is never quoted, as it may hold a password."""
    text = value.strip().rstrip("/") if isinstance(value, str) else ""
    try:
        parts = urlsplit(text)
        sound = parts.scheme in ("http", "https") and parts.port != 0 and _has_host(parts)
    except ValueError:
        sound = False
    if not sound or len(text) > 2000 or not text.isprintable() or " " in text:
        raise ValueError("this is not an HTTP address; write it like http://HOST:PORT or https://HOST/PREFIX")
    if "?" in text or "#" in text or "@" in parts.path:
        raise ValueError("drop everything from ? or # on, and percent-encode / ? # in a password")
    return text


def _has_host(parts: SplitResult) -> bool:
    return bool(re.fullmatch(rb"[\w.:%-]+", (parts.hostname or "").encode("idna")))


def split_credentials(url: str) -> tuple[str, tuple[str, str] | None]:
    """The address without its user and password, and those two if it has them."""
    parts = urlsplit(url)
    bare = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
    if parts.username is None:
        return bare, None
    return bare, (unquote(parts.username), unquote(parts.password or ""))
