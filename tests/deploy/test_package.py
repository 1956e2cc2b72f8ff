import importlib.metadata
import re
import subprocess
import sys
import tomllib
import zipfile

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from sidecar._presets import preset_names
from tests.support.shipped import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    """The wheel's content. It is built from the sdist, so a file that either one lacks is missing."""
    folder = tmp_path_factory.mktemp("package")
    done = subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


def files(folder):
    return {
        path.relative_to(folder)
        for path in folder.rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }


def test_the_wheel_holds_the_whole_package_and_the_rules_and_nothing_else(unpacked):
    assert files(ROOT / "sidecar") <= files(unpacked / "sidecar")
    assert (unpacked / "sidecar/_web/static/index.html").is_file()
    assert any(unpacked.glob("*.data/data/share/kpi-sidecar/rules/alerts.yml"))
    assert [path.name for path in unpacked.iterdir() if not path.name.startswith("kpi_sidecar-")] == [
        "sidecar"
    ]


def test_the_starter_model_and_presets_load_from_the_wheel(unpacked):
    script = """
import sidecar._presets, sidecar._starter
sidecar._starter.load_starter()
print(sidecar.__path__[0], *sidecar._presets.preset_names(), sep="\\n")
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=unpacked, text=True)
    assert printed.splitlines() == [str(unpacked / "sidecar"), *preset_names()]


def names(requirements):
    return {canonicalize_name(Requirement(each).name) for each in requirements}


def test_contributing_says_what_each_dependency_is_for():
    section = (ROOT / "CONTRIBUTING.md").read_text().split("## Dependencies")[1].split("\n## ")[0]
    first_cells = "".join(re.findall(r"^\| (`.*?) \|", section, re.MULTILINE))
    declared = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["dev"]]
    assert names(re.findall(r"`(.+?)`", first_cells)) == names(declared)


def test_each_package_that_the_code_imports_is_a_declared_dependency():
    source = "".join(path.read_text() for path in (ROOT / "sidecar").rglob("*.py"))
    modules = set(re.findall(r"^ *(?:import|from) (\w+)", source, re.MULTILINE)) - {"sidecar"}
    providers = importlib.metadata.packages_distributions()
    imported = names(providers[module][0] for module in modules & providers.keys())
    # pydantic pins its own core, and `distributed` comes with the extra of dask.
    assert imported - names(PROJECT["dependencies"]) == {"pydantic-core", "distributed"}


def test_a_server_needs_no_interactive_shell():
    needed, waiting = set(), list(PROJECT["dependencies"])
    while waiting:
        requirement = Requirement(waiting.pop())
        if requirement.name.lower() not in needed and (
            not requirement.marker or requirement.marker.evaluate()
        ):
            needed.add(requirement.name.lower())
            waiting += importlib.metadata.requires(requirement.name) or []
    assert "llvmlite" in needed and not needed & {"ipython", "jedi"}
