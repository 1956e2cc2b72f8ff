"""Fixtures that every area's tests share."""

import logging
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import pytest
import yaml
from hypothesis import HealthCheck, settings

# The same examples on every run, and no verdict that depends on the machine's speed.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


class Result(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def start():
    """Starts a server, and stops it after the test."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def write_config(tmp_path):
    def write(content: str | dict, name: str = "sidecar.yml") -> Path:
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        text = content if isinstance(content, str) else yaml.safe_dump(content, sort_keys=False)
        path.write_text(text, encoding="utf-8")
        return path

    return write


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs `kpi-sidecar` in this process."""
    from sidecar._cli import main

    def run(*arguments) -> Result:
        monkeypatch.setattr(sys, "argv", ["kpi-sidecar", *map(str, arguments)])
        monkeypatch.setenv("COLUMNS", "200")
        monkeypatch.setattr(logging.root, "handlers", logging.root.handlers[:])  # its own ends with the test
        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main()
        return Result(stopped.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def folder(tmp_path):
    from sidecar._state.folder import StateFolder

    with StateFolder.open(tmp_path / "state") as opened:
        yield opened
