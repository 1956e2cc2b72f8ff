"""Each mistake, by the message that an operator sees."""

import os
import traceback

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecar._config import Config, ConfigError, KpiConfig, fingerprint, load
from sidecar._config.schema import json_schema
from sidecar._config.secrets import SecretError, read_secret
from sidecar._formatting.text import TextError, csv_safe, csv_unsafe, decode, printable

HEAD = "prometheus: {url: 'http://localhost:9090'}\n"
KPI = HEAD + "kpis:\n  - name: a\n    query: up\n    "
SECRET = "hunter2"


@pytest.fixture
def refusal(write_config, tmp_path):
    def message(text: str | bytes) -> str:
        path = write_config("")
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        with pytest.raises(ConfigError) as raised:
            load(path)
        assert SECRET not in "".join(traceback.format_exception(raised.value))
        return str(raised.value).replace(f"{tmp_path}/", "")

    return message


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("stpe: 1m", "KPI a: stpe: unknown key; did you mean step?"),
        ("for: 5m", "KPI a: for: unknown key; did you mean min_duration?"),
        ("query: down", "query is also on line 4; remove one of them"),
        ("step: 2s", "KPI a: step: '2s' is out of range; use a duration from 5s to 1h"),
        ("step: 7.5s", "has a fraction of a second"),
        ("step: 1:30", "'1:30' is not a duration; write it like 30s"),
        ("forget_after: 1M", "'1M' is not a duration"),
        (
            "accuracy: {precision: 66}",
            "accuracy.precision: '66' is not above 0 and at most 1; write it like 0.66",
        ),
        ("accuracy: {recall: 0,66}", "if a number before it has a decimal comma, write a point"),
        ("accuracy: 0.9", "accuracy: this must be a mapping"),
        ("min_deviation: 1,500", "the comma in '1,500' is ambiguous"),
        ("min_deviation: -10%", "use `direction: down` for drops"),
        ("bounds: {min: 2, max: 1}", "bounds: min (2) is above max (1); swap them"),
        ("bounds: {min: .nan}", "is not a number"),
        ("bounds: {min:1}", "put a space after the colon"),
        ("direction: sideways", "'sideways' is not a choice; use 'both', 'up' or 'down'"),
        ("timezone: Europe/Berlim", "did you mean Europe/Berlin?"),
        ("timezone: ../../etc/passwd", "is not a time zone"),
        ("labels: {kpi: b}", "labels.kpi: this label's name is reserved"),
        ("labels: {my-team: b}", "this is not a label's name"),
        ("previous_names: [A]", "previous_names: A is taken at sidecar.yml:3"),
        ("fleet: {enabled: maybe}", "fleet.enabled: this must be true or false"),
        ("selector: 'a=\"b\"'", "add `preset`"),
        ("labels: *shared", "aliases are not read; use `defaults`"),
        ("labels: !!python/object:os.system x", "tags are not read"),
        ("step: \x07", "there is a control character"),
    ],
)
def test_a_fault_in_a_kpi(refusal, line, message):
    assert any(
        each.startswith("sidecar.yml:5: ") and message in each for each in refusal(KPI + line).split("\n")
    )


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("", 1, "the file is empty"),
        ("- name: a", 1, "the file must be a mapping"),
        ("kpis: []", 1, "prometheus: this key is required"),
        ("prometheus:\n  url: localhost:9090", 2, "write it like http://HOST:PORT"),
        ("prometheus:\n  url: http://a/api/v1", 2, "end the address before it"),
        ("prometheus:\n\turl: http://a", 2, "indent with spaces, not tabs"),
        ("prometheus: {url: 'http://a:b@c', bearer_token_file: t}", 1, "keep one"),
        (HEAD + "listen: 9877", 2, "is not HOST:PORT"),
        (HEAD + "step: 1m", 2, "indent it under a KPI, or under defaults"),
        (HEAD + "web: {protect_reads: yes}", 2, "add token_file"),
        (HEAD + "defaults:\n  name: a", 3, "set this in each KPI"),
        (HEAD + "kpis: {name: a, query: up}", 2, "this must be a list"),
        (HEAD + "kpis:\n  - name: a", 3, "KPI a: query: this key is required"),
        (HEAD + "kpis:\n  - {name: my kpi, query: up}", 3, "'my kpi' cannot name a KPI"),
        (HEAD + 'kpis:\n  - name: a\n    query: {job="a"} > 1', 4, "put the PromQL in single quotes"),
        (HEAD + 'kpis:\n  - name: a\n    query: up{a="b #c"}', 4, "if the query has a #"),
        (HEAD + "kpis:\n  - name: a\n    query: up{a=\u201cb\u201d}", 4, "type plain quotes"),
        (HEAD + "---\nkpis: []", 3, "a second document starts here"),
        ((KPI + "labels: {city: Zürich}").encode("cp1252"), 5, "save the file as UTF-8"),
    ],
)
def test_a_fault_in_the_file(refusal, text, line, message):
    said = refusal(text)
    assert said.startswith(f"sidecar.yml:{line}: ") and message in said


def test_all_faults_are_reported_in_their_own_files_and_a_bad_default_once(refusal, write_config):
    write_config("listen: :1\nkpis:\n  - {name: A, query: up}\n  - {name: b, query: up}", "team.yml")
    said = refusal(f"{KPI}\ndefaults: {{step: 1s}}\nkpi_files: [team.yml, absent.yml]").split("\n")
    assert [each.partition(": ")[0] for each in said] == [
        "sidecar.yml:6",
        "team.yml:1",
        "team.yml:3",
        "absent.yml",
    ]


@pytest.mark.parametrize(
    "section",
    [
        f"url: 'htp://a:{SECRET}@b'",
        f"url: 'http://a:{SECRET}/x@b'",
        f"url: 'http://b?token={SECRET}'",
        f"url: 'http://b', bearer_token: {SECRET}",
        f"url: 'http://b', basic_auth: {SECRET}",
        f"url: 'http://b', basic_auth: {{username: a, password:{SECRET}}}",
        f"url: 'http://b', headers: {{Authorization:Bearer {SECRET}}}",
        f"url: 'http://b', headers: {{X-Key: \"{SECRET}\\nHost: c\"}}",
        f"url: 'http://b', headers: [{SECRET}]",
        f"url: 'http://b', headers: {{X-Key: '{SECRET}}}",
        f"url: 'http://b', timeout: {{a: {SECRET}}}",
    ],
)
def test_no_refusal_repeats_a_secret(refusal, section):
    assert refusal(f"prometheus: {{{section}}}").startswith("sidecar.yml:1: ")


def test_a_loaded_configuration_prints_no_secret(write_config):
    config = load(write_config(f"prometheus: {{url: 'http://a:{SECRET}@b', headers: {{X-Key: {SECRET}}}}}"))
    assert SECRET not in repr(config) and config.prometheus.shown_url == "http://b"


def test_a_secrets_file_must_be_one_line_and_a_token_in_its_place_is_hidden(tmp_path):
    for content, words in (("", "is empty"), (f"{SECRET}\nmore", "not one line"), ("x" * 70_000, "64 KiB")):
        (tmp_path / "token").write_text(content)
        with pytest.raises(SecretError, match=words):
            read_secret(tmp_path / "token")
    with pytest.raises(SecretError, match=r"/<hidden> cannot be read"):
        read_secret(tmp_path / "glsa_Ab3dEf6hIj9lMn2pQr5tUv8xYz1bCd4f_0a1b2c3d")


def test_a_pipe_is_refused_and_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ConfigError, match="not a plain file"):
        load(tmp_path / "pipe")


KEYS = sorted(
    {key for each in (json_schema(), *json_schema()["$defs"].values()) for key in each["properties"]}
)
WORDS = [
    "5m",
    "10%",
    "0",
    "-1",
    "1e999",
    "http://a",
    "http://[",
    "~",
    "~nobody/x",
    "UTC",
    "*",
    "node_cpu",
    "a:1",
]
VALUES = st.recursive(
    st.none() | st.sampled_from(WORDS) | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=3),
    max_leaves=5,
)


def loads_or_refuses(path):
    assert len(fingerprint(path)) == 64
    try:
        assert isinstance(load(path), Config)
    except ConfigError as error:
        assert all(line.isprintable() for line in str(error).split("\n"))


@settings(max_examples=200)
@given(
    st.dictionaries(st.sampled_from([*Config.model_fields, "defaults", "kpi_files"]), VALUES, max_size=2),
    st.dictionaries(st.sampled_from([*KpiConfig.model_fields, "preset", "selector"]), VALUES, max_size=3),
)
def test_any_data_loads_or_is_refused(write_config, top, kpi):
    base = {"prometheus": {"url": "http://a"}, "kpis": [{"name": "a", "query": "up", **kpi}]}
    loads_or_refuses(write_config(yaml.safe_dump(base | top)))


@settings(max_examples=200)
@given(
    st.integers(0, 100),
    st.binary(max_size=4) | st.text("{}[]:,-?*&!|>'\"\\%\n\t U0", max_size=6).map(str.encode),
)
def test_any_bytes_load_or_are_refused(tmp_path, at, noise):
    whole = (KPI + "labels: {a: b}").encode()
    (tmp_path / "a.yml").write_bytes(whole[:at] + noise + whole[at:])
    loads_or_refuses(tmp_path / "a.yml")


@given(st.binary(max_size=12), st.sampled_from([None, "cp1251", "utf-16", "rot13", "nope", "a\0"]))
def test_any_bytes_decode_or_are_refused(data, encoding):
    try:
        assert "\r" not in decode(data, "a", encoding).text
    except TextError as error:
        assert str(error).startswith("a: ")


@given(st.text("'=+-@ \t\r\na\x1b", max_size=5))
def test_text_is_no_formula_and_no_escape_sequence(text):
    assert csv_unsafe(csv_safe(text)) == text
    assert not csv_safe(text).lstrip().startswith(tuple("=+-@")) and printable(text).isprintable()
