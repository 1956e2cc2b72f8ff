"""The reader of rule files."""

import json

import pytest
import yaml

from sidecar._domain.errors import SidecarError
from sidecar._rulefiles import Rule, read_rules

RULES = """\
groups:
  - name: shop
    interval: 30s
    labels: {team: shop, tier: no}
    rules:
      - &base
        alert: Errors
        expr: errors > 0.05
        for: 1h30m
        labels: {team: payments}
      - <<: *base
        alert: ManyErrors
        keep_firing_for: 5m
      - {record: one, expr: 1}
"""


def test_anchors_merges_and_a_groups_labels_are_followed(write_config):
    path = write_config(RULES)
    first, second, third = read_rules(path)
    labels = {"team": "payments", "tier": "no"}
    assert first == Rule("Errors", "errors > 0.05", True, 5400, 0, 30, labels, {}, "shop", f"{path}:6")
    assert (second.name, second.expr, second.keep_firing_for) == ("ManyErrors", "errors > 0.05", 300)
    assert (third.is_alert, third.expr) == (False, "1")


def test_rules_are_found_in_resources_of_every_form_under_a_folder(write_config, tmp_path):
    resource = {"kind": "PrometheusRule", "spec": yaml.safe_load(RULES)}
    write_config(yaml.safe_dump_all([{"kind": "Service"}, resource]), "a/several.yaml")
    write_config(json.dumps({"kind": "List", "items": [resource]}), "b.json")
    write_config({"kind": "ConfigMap", "data": {"shop.rules": RULES}}, "c.yml")
    write_config("{", ".hidden/d.yml")
    (tmp_path / "e.yml").write_bytes(RULES.replace("\n", "\r\n").encode("utf-16"))
    assert [rule.expr for rule in read_rules(tmp_path)] == ["errors > 0.05", "errors > 0.05", "1"] * 4


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))
BAD = {
    ":9: this is not YAML": RULES.replace("for: 1h30m", "for: 1h: 30m"),
    ":6: rule 1 of its group: for: 'soon' is not a duration": RULES.replace("1h30m", "soon"),
    ":14: rule 3 of its group has no query": RULES.replace("expr: 1", "query: 1"),
    ":1: `groups` must be a list": "groups: {name: a}",
    ":1: this alias has no finished anchor": "groups: &a [*a]",
    ":17: the file has more than 300,000 values": BOMB,
    ":1: this is nested more than 64 deep": "a: " + "[" * 100 + "]" * 100,
    ":1: it is nested too deeply": "[" * 100_000,
    ": it is larger than 16 MiB": " " * (2**24 + 1),
    ": it has no Prometheus rules": "apiVersion: 1\ngroups: [{rules: [{title: a}]}]",
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_file_is_refused_with_its_name_and_line(write_config, message):
    path = write_config(BAD[message])
    with pytest.raises(SidecarError) as error:
        read_rules(path)
    assert str(error.value).startswith(f"{path}{message}") and "; " in str(error.value)
