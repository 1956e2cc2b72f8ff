"""Writes values in Grafana's units. The review page gets a KPI's `Unit` from the API, and does the same."""

import math
import re
from datetime import UTC, datetime
from typing import NamedTuple

from sidecar._domain.settings import DAY, HOUR

_DIGITS = 3
_MICRO = "\N{MICRO SIGN}"
_SI = ("f", "p", "n", _MICRO, "m", "", "k", "M", "G", "T", "P", "E", "Z", "Y")
_IEC = ("", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei")
_COUNTS = ("", "K", "M", "B", "T")
_TIMES = {"ns": 1e-9, f"{_MICRO}s": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": HOUR, "d": DAY}
_INDIVISIBLE = {"B", "b", "bit", "bps", "FLOPS"}  # there is no millibyte
_LATEST_DATE_MS = 2.5e14  # before the year 10000


class Unit(NamedTuple):
    """A value is divided by the largest size that it reaches, and written between the prefix and a suffix."""

    steps: tuple[tuple[float, str], ...] = ((1, ""),)  # sizes, smallest first, each with its suffix
    prefix: str = ""
    words: tuple[str, ...] = ()  # written in place of 0 and 1
    is_date: bool = False  # values are milliseconds since 1970


def _fixed(suffix: str, size: float = 1) -> Unit:
    return Unit(((size, suffix),))


def _decimal(symbol: str, given_in: str = "", *, fractions: bool = True) -> Unit:
    """Scales by SI prefixes. Values arrive with the prefix `given_in`: "m" and "W" make milliwatts."""
    given = _SI.index(given_in)
    smallest = 0 if fractions else min(given, _SI.index(""))
    return Unit(tuple((1000.0 ** (at - given), f" {_SI[at]}{symbol}") for at in range(smallest, len(_SI))))


def _binary(symbol: str, given_in: str = "") -> Unit:
    given = _IEC.index(given_in)
    return Unit(tuple((1024.0 ** (at - given), f" {name}{symbol}") for at, name in enumerate(_IEC)))


def _counted(suffix: str = "", prefix: str = "") -> Unit:
    return Unit(tuple((1000**power, name + suffix) for power, name in enumerate(_COUNTS)), prefix)


def _time(seconds_each: float) -> Unit:
    return Unit(tuple((seconds / seconds_each, f" {name}") for name, seconds in _TIMES.items()))


def _currency(sign: str) -> Unit:
    """A code such as CHF is set off from the number, and a sign such as $ is not."""
    return _counted(prefix=f"{sign} " if sign[-1].isalpha() else sign)


def _rows(text: str) -> list[list[str]]:
    """Reads a table of `ID=SYMBOL` or `ID=PREFIX:SYMBOL` entries. A `*` stands for the micro sign."""
    return [re.split("[=:]", entry) for entry in text.replace("*", _MICRO).split()]


_FIXED = """
    dB=dB dBm=dBm pixel=px candela=cd celsius=°C fahrenheit=°F kelvin=K lux=lx Wm2=W/m² accMS2=m/s²
    accFS2=ft/s² accG=g radian=rad grad=grad arcmin=arcmin arcsec=arcsec areaM2=m² areaF2=ft² areaMI2=mi²
    acres=ac hectares=ha ppm=ppm conppb=ppb conngm3=ng/m³ conngNm3=ng/Nm³ con*gm3=*g/m³ con*gNm3=*g/Nm³
    conmgm3=mg/m³ conmgNm3=mg/Nm³ congm3=g/m³ congNm3=g/Nm³ conmgdL=mg/dL conmmolL=mmol/L flowgpm=gpm
    flowcms=m³/s flowcfs=cfs flowcfm=cfm litreh=L/h flowlpm=L/min flowmlpm=mL/min masslb=lb masst=t
    lengthin=in lengthft=ft lengthmi=mi lengthcm=cm pressurehpa=hPa pressurekpa=kPa pressurehg=inHg
    pressurepsi=psi rotrpm=rpm rotrads=rad/s rotdegs=°/s velocityms=m/s velocitykmh=km/h velocitymph=mph
    velocityknot=kn m3=m³ Nm3=Nm³ dm3=dm³ gallons=gal
"""
_RATES = """
    reqps=req/s ops=ops/s rps=rd/s wps=wr/s iops=io/s cps=c/s eps=evt/s mps=msg/s recps=rec/s rowsps=rows/s
    pps=p/s reqpm=req/min opm=ops/min rpm=rd/min wpm=wr/min cpm=c/min epm=evt/min mpm=msg/min recpm=rec/min
    rowspm=rows/min
"""
# Before the colon stands the SI prefix with which values arrive.
_PHYSICAL = """
    hertz=:Hz rothz=:Hz rotkhz=k:Hz rotmhz=M:Hz rotghz=G:Hz watt=:W kwatt=k:W megwatt=M:W gwatt=G:W
    mwatt=m:W voltamp=:VA kvoltamp=k:VA voltampreact=:VAr kvoltampreact=k:VAr watth=:Wh kwatth=k:Wh
    mwatth=M:Wh watthperkg=:Wh/kg kwattm=k:Wmin amph=:Ah kamph=k:Ah mamph=m:Ah joule=:J ev=:eV amp=:A
    kamp=k:A mamp=m:A volt=:V kvolt=k:V mvolt=m:V ohm=:Ω mohm=m:Ω kohm=k:Ω Mohm=M:Ω farad=:F *farad=*:F
    nfarad=n:F pfarad=p:F ffarad=f:F henry=:H mhenry=m:H *henry=*:H lumens=:lm forceN=:N forcekN=k:N
    forceNm=:Nm forcekNm=k:Nm massmg=m:g massg=:g masskg=k:g lengthmm=m:m lengthm=:m lengthkm=k:m mlitre=m:L
    litre=:L pressurepa=:Pa pressurembar=m:bar pressurebar=:bar pressurekbar=k:bar radbq=:Bq radci=:Ci
    radgy=:Gy radrad=:rad radrem=:rem radsv=:Sv radmsv=m:Sv radusv=*:Sv radsvh=:Sv/h radmsvh=m:Sv/h
    radusvh=*:Sv/h radexpckg=:C/kg radr=:R
"""
# The ids of each family, in the order of their prefixes.
_BINARY_FAMILIES = {
    "B": "bytes kbytes mbytes gbytes tbytes pbytes",
    "b": "bits",
    "B/s": "binBps KiBs MiBs GiBs TiBs PiBs",
    "b/s": "binbps Kibits Mibits Gibits Tibits Pibits",
}
_DECIMAL_FAMILIES = {
    "B": "decbytes deckbytes decmbytes decgbytes dectbytes decpbytes",
    "b": "decbits",
    "B/s": "Bps KBs MBs GBs TBs PBs",
    "b/s": "bps Kbits Mbits Gbits Tbits Pbits",
    "H/s": "Hs KHs MHs GHs THs PHs EHs",
    "FLOPS": "flops kflops mflops gflops tflops pflops eflops zflops yflops",
}
_CURRENCIES = """
    USD=$ EUR=€ GBP=£ JPY=¥ INR=₹ BRL=R$ KRW=₩ RUB=₽ UAH=₴ ILS=₪ BTC=฿ TRY=₺ VND=₫ ZAR=R IDR=Rp MYR=RM
    CHF=CHF CZK=CZK PLN=PLN PHP=PHP BGN=BGN XPF=XPF PYG=PYG UYU=UYU mBTC=mBTC *BTC=*BTC
"""
_DATES = """
    dateTimeAsIso dateTimeAsIsoNoDateIfToday dateTimeAsUS dateTimeAsUSNoDateIfToday dateTimeAsLocal
    dateTimeAsLocalNoDateIfToday dateTimeAsSystem dateTimeFromNow
"""

UNITS: dict[str, Unit] = {
    **dict.fromkeys(("none", "string", "locale", "sci", "hex", "hex0x"), Unit()),
    "short": _counted(),
    "sishort": Unit(tuple((size, suffix.strip()) for size, suffix in _decimal("", fractions=False).steps)),
    "percent": _fixed("%"),
    "percentunit": _fixed("%", 0.01),
    "humidity": _fixed("%H"),
    "degree": _fixed("°"),
    "bool": Unit(words=("False", "True")),
    "bool_yes_no": Unit(words=("No", "Yes")),
    "bool_on_off": Unit(words=("Off", "On")),
    **dict.fromkeys(_DATES.split(), Unit(is_date=True)),
    **{"m" if name == "min" else name: _time(seconds) for name, seconds in _TIMES.items()},
    **dict.fromkeys(("dtdurations", "dthms", "dtdhms", "clocks"), _time(1)),
    **dict.fromkeys(("dtdurationms", "clockms"), _time(1e-3)),
    "timeticks": _time(0.01),
    **{name: _fixed(f" {symbol}") for name, symbol in _rows(_FIXED)},
    **{name: _counted(f" {symbol}") for name, symbol in _rows(_RATES)},
    **{name: _decimal(symbol, prefix) for name, prefix, symbol in _rows(_PHYSICAL)},
    **{
        name: _binary(symbol, prefix)
        for symbol, names in _BINARY_FAMILIES.items()
        for name, prefix in zip(names.split(), _IEC, strict=False)
    },
    **{
        name: _decimal(symbol, prefix, fractions=False)
        for symbol, names in _DECIMAL_FAMILIES.items()
        for name, prefix in zip(names.split(), _SI[_SI.index("") :], strict=False)
    },
    **{f"currency{code}": _currency(sign) for code, sign in _rows(_CURRENCIES)},
    **{f"currency{code}": _counted(" kr") for code in ("DKK", "ISK", "NOK", "SEK")},
}
_SYMBOLS = {"s", "cd", "mol", *_INDIVISIBLE, *(symbol for *_, symbol in _rows(_PHYSICAL))}


def unit_of(name: str) -> Unit:
    """The unit of a Grafana id, or of a custom form such as `si:mW`. Other text follows the number."""
    name = name.replace("\N{GREEK SMALL LETTER MU}", _MICRO)
    if name in UNITS:
        return UNITS[name]
    if match := re.fullmatch(r"currency([A-Z]{3})", name):
        return _currency(match[1])
    match name.split(":", 1):
        case ["suffix", text] if text:
            return _fixed(f" {text.strip()}")
        case ["prefix", text] if text:
            return Unit(prefix=text)
        case ["si", text] if text:
            return _custom_si(text)
        case ["count", text] if text:
            return _counted(f" {text}")
        case ["currency", text] if sign := text.removeprefix("financial:").removesuffix(":suffix"):
            return _counted(f" {sign}") if text.endswith(":suffix") else _currency(sign)
        case ["bool", text] if text.count("/") == 1:
            return Unit(words=tuple(reversed(text.split("/"))))
        case ["time", text] if text:
            return Unit(is_date=True)
    return _fixed(f" {name}".rstrip())


def _custom_si(text: str) -> Unit:
    """The first letter is a prefix only if a symbol follows: in `mW` and `kg`, but not in `Pa` or `msg`."""
    rest = text[1:].partition("/")[0]
    has_prefix = text[0] in _SI and (rest in _SYMBOLS or (text[0].islower() and rest[:1].isupper()))
    prefix, symbol = (text[0], text[1:]) if has_prefix else ("", text)
    base = symbol.partition("/")[0]
    return _decimal(symbol, prefix, fractions=base in _SYMBOLS - _INDIVISIBLE)


def format_value(value: float, unit: str = "") -> str:
    """Writes three significant digits, or all the whole ones: `4.2%`, `350 ms`, `1.5 GiB`, `12,345`."""
    if not math.isfinite(value):
        return "no value"
    steps, prefix, words, is_date = unit_of(unit)
    if words and value in (0, 1):
        return words[int(value)]
    if is_date and 0 <= value < _LATEST_DATE_MS:
        return f"{datetime.fromtimestamp(value / 1000, UTC):%Y-%m-%d %H:%M:%S} UTC"
    magnitude = abs(value) or 1.0  # zero is written in the unit in which values arrive
    reached = [step for step in steps if float(f"{magnitude / step[0]:.{_DIGITS}g}") >= 1]
    size, suffix = reached[-1] if reached else steps[0]
    number = abs(value) / size
    digits = f"{number:,.0f}" if 10 ** (_DIGITS - 1) <= number < 1e15 else f"{number:.{_DIGITS}g}"
    return f"{'-' if value < 0 else ''}{prefix}{digits}{suffix}"


def format_duration(seconds: float) -> str:
    """Writes a duration as the configuration does: `1h30m`."""
    parts = []
    for unit, size in (("d", DAY), ("h", HOUR), ("m", 60)):
        count, seconds = divmod(seconds, size)
        if count:
            parts.append(f"{count:.0f}{unit}")
    if seconds or not parts:
        parts.append(f"{seconds:g}s")
    return "".join(parts)
