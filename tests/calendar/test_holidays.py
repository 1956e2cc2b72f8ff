"""`holidays`: regions, dates and calendar files."""

import subprocess
import sys
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from dateutil import rrule
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecar._calendar import ical
from sidecar._config import ConfigError, fingerprint, load
from sidecar._domain.settings import HOUR
from sidecar._engine.scheduled import scheduled_spans

BERLIN = ZoneInfo("Europe/Berlin")
YEAR = [int(datetime(year, 1, 1, tzinfo=BERLIN).timestamp()) for year in (2027, 2028)]
WINDOWS_ZONE = """BEGIN:VTIMEZONE
TZID:Customized Time Zone
BEGIN:STANDARD
DTSTART:16011028T030000
RRULE:FREQ=YEARLY;BYDAY=-1SU;BYMONTH=10
TZOFFSETFROM:-0400
TZOFFSETTO:-0500
END:STANDARD
BEGIN:DAYLIGHT
DTSTART:16010325T020000
RRULE:FREQ=YEARLY;BYDAY=-1SU;BYMONTH=3
TZOFFSETFROM:-0500
TZOFFSETTO:-0400
END:DAYLIGHT
END:VTIMEZONE
"""


def event(*lines):
    return "\n".join(["BEGIN:VEVENT", "UID:one", "SUMMARY;LANGUAGE=de:Büro zu", *lines, "END:VEVENT\n"])


def calendar(*parts):
    return f"BEGIN:VCALENDAR\nVERSION:2.0\n{''.join(parts)}END:VCALENDAR\n"


MARCH_8 = "DTSTART;VALUE=DATE:20270308"
PLAIN = calendar(event(MARCH_8, "DTEND;VALUE=DATE:20270309"))


@pytest.fixture
def config(write_config, tmp_path):
    def write(holidays, file=None):
        if file is not None:
            (tmp_path / "ours.ics").write_bytes(file if isinstance(file, bytes) else file.encode())
        kpi = {"name": "k", "query": "k", "timezone": "Europe/Berlin", "holidays": holidays}
        return write_config({"prometheus": {"url": "http://127.0.0.1:9"}, "kpis": [kpi]})

    return write


def spans(path):
    return scheduled_spans(load(path).kpi("k").settings(), YEAR[0], YEAR[1] - 1)


def days(path):
    """Those of 2027, each of which must be whole."""
    edges = [[datetime.fromtimestamp(time, BERLIN) for time in (s.start, s.end)] for s in spans(path)]
    assert all(f"{first:%X} {last:%X}" == "00:00:00 23:59:59" for first, last in edges)
    return " ".join("..".join(dict.fromkeys(f"{edge:%m-%d}" for edge in each)) for each in edges)


def test_a_region_adds_its_holidays_to_its_countrys(config):
    assert days(config("DE")) == "01-01 03-26 03-29 05-01 05-06 05-17 10-03 12-25..12-26"
    added = set(days(config(["de-by", "2027-03-08"])).split()) - set(days(config("DE")).split())
    assert added == {"01-06", "03-08", "05-27", "11-01"}


@pytest.mark.parametrize(
    ("code", "kept", "not_kept"),
    [
        ("GB", {"03-29", "08-30"}, {"07-12", "11-30"}),
        ("GB-SCT", {"08-02"}, {"08-30"}),
        ("CA", {"05-24", "10-11", "11-11"}, {"06-24"}),
        ("SE", {"06-25..06-26", "12-24..12-26", "12-31..01-01"}, {"01-10", "04-30"}),
    ],
)
def test_a_country_has_the_days_that_most_of_it_takes_off(config, code, kept, not_kept):
    found = set(days(config(code)).split())
    assert kept <= found and not not_kept & found


def test_a_holiday_is_a_local_day_also_when_the_clocks_change(config):
    found = spans(config(["2027-03-28", "2027-10-31"]))
    assert [(s.kind, (s.end + 1 - s.start) / HOUR) for s in found] == [("holiday", 23), ("holiday", 25)]


def test_norway_is_not_false(write_config):
    text = "prometheus: {url: 'http://a'}\nkpis: [{name: k, query: k, timezone: Europe/Berlin, holidays: NO}]"
    assert "05-16..05-17" in days(write_config(text))


SAVED = {
    "plain": PLAIN,
    "Windows line ends and a byte-order mark": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "a legacy code page": PLAIN.encode("cp1252"),
    "empty lines and trailing spaces": PLAIN.replace("\n", " \n\n"),
    "lower case": PLAIN.lower(),
    "folded with a tab": PLAIN.replace("DATE:20270308", "DATE:2027\n\t0308"),
    "folded inside a character": PLAIN.encode().replace(b"\xc3", b"\xc3\r\n "),
    "a description that is not folded": calendar(event(MARCH_8, "DESCRIPTION:closed", "all day")),
    "a reminder": calendar(event(MARCH_8, "BEGIN:VALARM", "TRIGGER:-PT15M", "END:VALARM")),
    "an end equal to the start": calendar(event(MARCH_8, "DTEND;VALUE=DATE:20270308")),
    "a date with no VALUE": calendar(event("DTSTART:20270308", "DURATION:P1D")),
    "some hours": calendar(event("DTSTART:20270308T130000", "DTEND:20270308T170000")),
    "in UTC": calendar(event("DTSTART:20270307T230000Z", "DTEND:20270308T230000Z")),
    "a zone of Windows": calendar(event('DTSTART;TZID="Pacific Standard Time":20270307T170000')),
    "Outlook's whole day in another zone": calendar(
        WINDOWS_ZONE,
        event(
            *(
                f'DT{end};TZID="Customized Time Zone":2027030{day}T000000'
                for end, day in (("START", 8), ("END", 9))
            )
        ),
    ),
    "Google's whole day in another zone": calendar(
        "X-WR-TIMEZONE:Asia/Tokyo\n", event("DTSTART:20270307T150000Z", "DTEND:20270308T150000Z")
    ),
    "every year": calendar(event("DTSTART;VALUE=DATE:19750308", "RRULE:FREQ=YEARLY")),
    "CalendarLabs' empty rule": calendar(event(MARCH_8, "RRULE:", "EXDATE;VALUE=DATE: ")),
    "a rule that ends in a semicolon": calendar(event(MARCH_8, "RRULE:FREQ=YEARLY;")),
    "a description that names Google": calendar(event(MARCH_8, r"DESCRIPTION:Off\n<a>Google Meet</a>")),
    "Google's public holiday beside its observances": calendar(
        event(MARCH_8, "DESCRIPTION:Public holiday"),
        event("DTSTART;VALUE=DATE:20270214", "DESCRIPTION:Observance"),
        event(
            "DTSTART;VALUE=DATE:20270317", r"DESCRIPTION:Observance\nTo hide observances\, go", "  to Google"
        ),
        event(
            "DTSTART;VALUE=DATE:20270509", r"DESCRIPTION:Gedenktag\nAusblenden: Google Kalender > Feiertage"
        ),
    ),
    "beside a cancelled one": PLAIN + calendar(event("DTSTART;VALUE=DATE:20270401", "STATUS:CANCELLED")),
}


@pytest.mark.parametrize("form", SAVED)
def test_each_form_of_a_file_gives_the_same_day(form, config):
    assert days(config("ours.ics", SAVED[form])) == "03-08"


def test_exchanges_spaces_in_a_rule_are_ignored(config):
    file = calendar(event(MARCH_8, "RRULE:FREQ=WEEKLY; COUNT=3;BYDAY=MO, WE"))
    assert days(config("ours.ics", file)) == "03-08 03-10 03-15"


@pytest.mark.parametrize(
    "rule", ["DAILY;BYMONTH=2;BYMONTHDAY=30", "DAILY;INTERVAL=7;BYDAY=TU", "WEEKLY;BYDAY=MO;BYSETPOS=2"]
)
def test_a_rule_that_never_matches_is_not_followed_for_thousands_of_years(config, monkeypatch, rule):
    searched, rebuild = set(), rrule._iterinfo.rebuild
    monkeypatch.setattr(
        rrule._iterinfo, "rebuild", lambda self, year, month: searched.add(year) or rebuild(self, year, month)
    )
    assert days(config("ours.ics", calendar(event(MARCH_8, f"RRULE:FREQ={rule}")))) == "03-08"
    assert 0 < len(searched) < 60


def test_a_rule_that_matches_once_in_28_years_is_followed(config):
    file = calendar(
        event("DTSTART;VALUE=DATE:20050101", "RRULE:FREQ=YEARLY;BYMONTH=2;BYMONTHDAY=29;BYDAY=SU")
    )
    (holidays,) = load(config("ours.ics", file)).kpi("k").holidays
    assert datetime(2032, 2, 29) in dict(holidays.occasions)


def test_recurring_events_keep_their_exceptions(config):
    rule = "RRULE:FREQ=MONTHLY;BYDAY=-1FR;UNTIL=20270531T220000Z"
    file = calendar(
        event("DTSTART;VALUE=DATE:20261225", rule, "EXDATE;VALUE=DATE:20270226"),
        event("RECURRENCE-ID;VALUE=DATE:20270326", "DTSTART;VALUE=DATE:20270324", "DURATION:P2D"),
        event("RECURRENCE-ID;VALUE=DATE:20270430", "DTSTART;VALUE=DATE:20270430", "STATUS:CANCELLED"),
        event("DTSTART;VALUE=DATE:20270801"),  # it has the others' UID
    )
    assert days(config("ours.ics", file)) == "01-29 03-24..03-25 05-28 08-01"


@pytest.mark.parametrize(
    ("item", "file", "message"),
    [
        ("Germany", None, "'Germany' is not a country's code; did you mean DE?"),
        ("XX", None, "use an ISO 3166 code such as US or DE-BY"),
        ("DE-Bayern", None, "DE has no region 'Bayern'; did you mean DE-BY?"),
        ("DE-XX", None, "use DE alone, or with one of BB, BE"),
        ("08.03.2027", None, "is not a date; write it like 2027-03-08"),
        ("2027-02-30", None, "is not a date"),
        ("webcal://calendar.example/a.ics", None, "save it as a file"),
        ("ours.ics", None, "ours.ics: cannot be read"),
        ("ours.ics", "<html>Sign in</html>", "ours.ics: it has no line BEGIN:VCALENDAR; export"),
        ("ours.ics", b"PK\x03\x04\x00", "it is a zip file; unpack it"),
        ("ours.ics", PLAIN[:-20], "as if it was cut off"),
        ("ours.ics", calendar(event()), "the event 'Büro zu' cannot be used (it has no DTSTART)"),
        ("ours.ics", calendar(event("DTSTART;VALUE=DATE:20271345")), "'Büro zu' cannot be used (DTSTART"),
        ("ours.ics", calendar(event(MARCH_8, "DURATION:P999D")), "it lasts more than a year"),
        ("ours.ics", calendar(event(MARCH_8, "RRULE:FREQ=SECONDLY")), "by the day, week, month or year"),
        ("ours.ics", calendar(event(MARCH_8, "RRULE:FREQ=DAILY;INTERVAL=0")), "INTERVAL below 1"),
        ("ours.ics", calendar(event(MARCH_8, "RRULE:FREQ=DAILY;COUNT=11")), "occur more than 10 times"),
        ("ours.ics", calendar(event(MARCH_8) * 6), "more than 5 events; export a calendar that has only"),
    ],
)
def test_a_fault_is_named_with_its_place_and_cure(item, file, message, config, cli, monkeypatch):
    monkeypatch.setattr(ical, "MAX_EVENTS", 5)
    monkeypatch.setattr(ical, "MAX_OCCURRENCES", 10)
    result = cli("check", "--offline", "--config", config(["DE", item], file))
    assert result.code == 1 and "sidecar.yml:9: KPI k: holidays: " in result.err and message in result.err


@settings(max_examples=150)
@given(st.data())
def test_a_damaged_file_is_read_or_refused_by_name(data):
    text = calendar(
        WINDOWS_ZONE, event("DTSTART;TZID=Customized Time Zone:20270308T090000", "RRULE:FREQ=YEARLY")
    )
    at = data.draw(st.integers(0, len(text)))
    text = (
        text[:at]
        + data.draw(st.text(':;=,\n "09TZ', max_size=3))
        + text[at + data.draw(st.integers(0, 30)) :]
    )
    try:
        ical.read_calendar(text.encode(), "ours.ics", range(2027, 2029))
    except ValueError as error:
        assert str(error).startswith("ours.ics: ")


@pytest.mark.parametrize(
    "team", ["defaults: {holidays: ours.ics}", "kpis: [{name: t, query: t, holidays: [DE, ours.ics]}]"]
)
def test_a_calendar_that_appears_or_changes_counts_as_a_changed_configuration(team, write_config):
    path = write_config({"prometheus": {"url": "http://a"}, "kpi_files": "teams/*.yml"})
    write_config(team, "teams/a.yml")
    seen = {fingerprint(path)}
    with pytest.raises(ConfigError):
        load(path)
    for text in (PLAIN, PLAIN.replace("202703", "202704")):
        write_config(text, "ours.ics")
        seen.add(fingerprint(path))
    assert len(seen) == 3 and load(path)


def test_dates_need_none_of_the_calendar_libraries(config):
    code = "import sys, sidecar._config as c; c.load(sys.argv[1]).kpis[0].settings(); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code, config("2027-03-08")], capture_output=True, check=True)
    assert not {b"holidays", b"icalendar", b"recurring_ical_events"} & set(done.stdout.split())
