"""The public holidays of a country or region."""

import warnings
from collections import Counter
from datetime import date
from functools import lru_cache

import holidays
from holidays.registry import COUNTRIES

from sidecar._calendar import Holidays, whole_days
from sidecar._formatting.text import quoted, suggestion

_CURE = "use an ISO 3166 code such as US or DE-BY, a file such as ours.ics, or a date such as 2027-03-08"
_MOST_REGIONS = 2 / 3


@lru_cache(maxsize=64)
def public_holidays(name: str, years: range) -> Holidays:
    """`name` is a code such as DE or DE-BY. Raises ValueError with a message for the user."""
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
        days = _days_off(calendar, region or None, years)
        if not region:
            # The library gives a country only the days that all its regions keep. That leaves out Easter
            # Monday in GB and Thanksgiving in CA.
            kept = Counter(day for each in calendar.subdivisions for day in _days_off(calendar, each, years))
            days |= {day for day, count in kept.items() if count > _MOST_REGIONS * len(calendar.subdivisions)}
    return Holidays(name, whole_days(days))


def _days_off(calendar: type[holidays.HolidayBase], region: str | None, years: range) -> set[date]:
    """Includes the days that are free by custom and not by law, such as Christmas Eve in Sweden."""
    categories = {calendar.default_category, "de_facto"} & set(calendar.supported_categories)
    return set(calendar(subdiv=region, years=years, categories=categories))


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
