"""The released state folder under a later release, which has another starter model and another feature."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import sidecar
from sidecar._domain.settings import Settings
from sidecar._engine.features.pipeline import Pipeline
from sidecar._learning.model import Model
from sidecar._service.service import Service
from sidecar._starter import SHIPPED, load_starter
from tests.state.released import FOLDER, STEP
from tests.support.running import Clock, World, scrape, traffic

OLD, NEW = "fleet_rank", "fleet_place"


def test_it_keeps_every_point_and_label_scores_at_once_and_retrains_unaided(tmp_path):
    shutil.unpack_archive(FOLDER / "1.zip", tmp_path)
    package = shutil.copytree(Path(sidecar.__file__).parent, tmp_path / "later/sidecar")
    for path in package.rglob("*.py"):
        if f'"{OLD}"' in (text := path.read_text()):
            path.write_text(text.replace(f'"{OLD}"', f'"{NEW}"'))
    starter = load_starter()
    forests = tuple(
        replace(each, names=tuple(NEW if name == OLD else name for name in each.names))
        for each in starter.forests
    )
    later = Model(replace(starter, forests=forests, bias=starter.bias - 0.25))
    np.savez(package / "_starter" / SHIPPED.name, **later.to_arrays())

    paths = os.pathsep.join(map(str, [package.parent, Path(__file__).parents[2]]))
    done = subprocess.run(
        [sys.executable, "-m", "tests.state.test_upgrade"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def run_the_later_release(folder: Path) -> None:
    assert NEW in Pipeline(Settings()).names
    expected = json.loads((folder / "expected.json").read_text())
    keys, world, now = expected["keys"], World(), expected["end"] + STEP
    for key in keys:
        world.add("orders", traffic(key, since=now), **json.loads(key))
    with Service(folder / "sidecar.yml", source=world, clock=Clock(now)) as service:
        service.run_once(train=False)
        assert len(scrape(service).find("kpi_anomaly_score")) == len(keys)
        points = service.values("orders", keys, expected["start"], expected["end"])
        np.testing.assert_array_equal(points, np.load(folder / "points.npy"))
        assert len(service.labels.labels()) == len(expected["origins"])

        service.run_once()
        training, classifier = service.kpi("orders").training, service.classifier("orders", keys[0])
        assert (training.trained_at, training.failures, training.unused) == (now, 0, {}), training
        assert classifier is not load_starter() and classifier.bias == load_starter().bias
        assert OLD not in classifier.reads and service.problems() == []


if __name__ == "__main__":
    run_the_later_release(Path.cwd())
