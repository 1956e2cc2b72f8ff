"""The command's help, and its default configuration."""

import re
import shlex

import pytest
from typer.main import get_command

from sidecar._cli import app

ROOT = get_command(app)
LEAVES = [
    [name, *([sub] if sub else [])]
    for name, each in ROOT.commands.items()
    for sub in getattr(each, "commands", [""])
]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_help_groups_the_commands_and_gives_each_an_example(cli):
    text = cli("--help").out
    assert "Set up" in text and "─ Commands" not in text
    assert [name for name in ROOT.commands if f"$ kpi-sidecar {name}" not in text] == []


@pytest.mark.parametrize("path", LEAVES, ids=" ".join)
def test_a_commands_example_is_one_that_it_accepts(path, cli, write_config):
    write_config("", "kpi-sidecar.yml")
    words = shlex.split(re.search(r"Example: kpi-sidecar ([^>\n]*)", cli(*path, "--help").out)[1])
    command = ROOT
    for name in path:
        command = command.commands[name]
    assert words[: len(path)] == path and command.make_context(path[-1], words[len(path) :])


@pytest.mark.parametrize(
    "command", ["check --offline", "labels list", "model list", "suggest", "run", "backup a.zip"]
)
def test_the_configuration_is_by_default_the_file_that_init_writes(command, cli, write_config):
    absent = cli(*command.split())
    assert absent.code == 2 and "kpi-sidecar init --prometheus URL" in absent.err
    write_config("prometheus: {url: nowhere}", "kpi-sidecar.yml")
    assert "kpi-sidecar.yml:1: prometheus.url" in cli(*command.split()).err
