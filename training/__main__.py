"""Rebuilds the starter model, from generated series and from the public data sets that a folder holds."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from sidecar._domain.settings import Settings
from sidecar._engine.features.pipeline import Pipeline
from sidecar._engine.model.classifier import Classifier
from sidecar._learning.model import Model
from sidecar._starter import SHIPPED
from training.checksum import CHECKSUM_KEY, feature_checksums
from training.datasets import SOURCES, backgrounds
from training.drills import DRILLS
from training.fit import classifier, fit
from training.rows import Sample, sample
from training.scene import RESOURCE, SERVICE, Scene
from training.scenes import drill_scene, generated_scene, real_scenes

_FOLDS = 4


def _scenes(data: Path, generated: int) -> Iterator[Scene]:
    yield from real_scenes(list(backgrounds(data)))
    for seed in range(generated):
        yield generated_scene(seed)
        yield generated_scene(seed, young=True)
    for drill in DRILLS:
        yield from (drill_scene(drill, seed) for seed in range(int(drill.share * generated)))


def save(model: Classifier, path: Path) -> None:
    stored = Model(model, memory={CHECKSUM_KEY: feature_checksums()})
    np.savez_compressed(path, allow_pickle=False, **stored.to_arrays())


def build(samples: Sequence[Sample], out: Path, held_out: Path | None) -> None:
    names = Pipeline(Settings()).names
    for_resources = fit(samples, names, RESOURCE)
    save(classifier([fit(samples, names, SERVICE), for_resources]), out)
    if held_out is None:
        return
    held_out.mkdir(parents=True, exist_ok=True)
    keys = sorted({each.key for each in samples if each.labelled})
    for fold in range(_FOLDS):
        left_out = set(keys[fold::_FOLDS])
        for_services = fit([each for each in samples if each.key not in left_out], names, SERVICE)
        for key in left_out:
            save(classifier([for_services, for_resources]), held_out / f"{key}.npz")


def main(arguments: Sequence[str] | None = None) -> None:
    folders = [source.folder for source in SOURCES]
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("data", type=Path, help=f"a folder with some of these folders: {', '.join(folders)}")
    parser.add_argument("--out", type=Path, default=SHIPPED)
    parser.add_argument(
        "--held-out",
        type=Path,
        metavar="DIR",
        help="also write DIR/NAME.npz for each labelled series: a model whose service forest never saw it",
    )
    parser.add_argument(
        "--generated", type=int, default=900, help="how many old and young series to generate"
    )
    options = parser.parse_args(arguments)
    if missing := [folder for folder in folders if not (options.data / folder).is_dir()]:
        if missing == folders:
            parser.error(f"{options.data} has none of the folders {', '.join(folders)}")
        print(f"training without {', '.join(missing)}, which {options.data} does not have")
    build(
        [sample(scene) for scene in _scenes(options.data, options.generated)], options.out, options.held_out
    )
    print(f"{options.out}: {options.out.stat().st_size // 1000} KB")


if __name__ == "__main__":
    main()
