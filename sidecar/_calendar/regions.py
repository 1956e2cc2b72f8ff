"""The public holidays of a country or region."""

import warnings
from functools import lru_cache

import holidays
from holidays.registry import COUNTRIES

from sidecar._calendar import Holidays, whole_days
from sidecar._text import quoted, suggestion

_CURE = "use an ISO 3166 code such as US or DE-BY, a file such as ours.ics, or a date such as 2027-03-08"


@lru_cache(maxsize=64)
def public_holidays(name: str, years: range) -> Holidays:
    """`name` is like DE or DE-BY. Raises ValueError with the cure."""
    country, _, region = (part.strip() for part in name.replace("_", "-").partition("-"))
    calendar = getattr(holidays, _country_code(country))
    if region:
        codes = {code.upper(): code for code in calendar.subdivisions}
        if region.upper() not in codes:
            raise ValueError(
                f"{calendar.country} has no region {quoted(region)}; {_regions(calendar, region)}"
            )
        region = codes[region.upper()]
    with warnings.catch_warnings(action="ignore"):  # some calendars are not known for every year
        return Holidays(name, whole_days(calendar(subdiv=region or None, years=years)))


def _country_code(country: str) -> str:
    if any(country.upper() in codes for _, *codes in COUNTRIES.values()):
        return country.upper()
    by_name = {name: code for name, code, *_ in COUNTRIES.values()}
    raise ValueError(f"{quoted(country)} is not a country's code; {suggestion(country, by_name, _CURE)}")


def _regions(calendar: type[holidays.HolidayBase], region: str) -> str:
    country = calendar.country
    if not calendar.subdivisions:
        return f"use {country} alone"
    by_name = {name: f"{country}-{code}" for name, code in calendar.subdivisions_aliases.items()}
    return suggestion(
        region, by_name, f"use {country} alone, or with one of {', '.join(calendar.subdivisions)}"
    )
