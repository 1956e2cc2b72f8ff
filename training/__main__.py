"""Rebuilds the starter model from the first halves of a folder's labelled series, and generated ones."""

import argparse
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from sidecar._engine.features.pipeline import Pipeline
from sidecar._engine.model.classifier import Classifier
from sidecar._engine.replay import features_of
from sidecar._learning.model import Model
from sidecar._settings import Settings
from sidecar._starter import SHIPPED
from training.copies import copies
from training.datasets import Example, first_halves
from training.fit import (
    FOLDS,
    GENERATED,
    Part,
    choose_level,
    classifier,
    count_by_level,
    fit,
    fit_without_each,
    pooled,
)
from training.generated import generate
from training.rows import sample

_SETTINGS = Settings()


def _parts(originals: Sequence[Example], generated: int) -> Iterator[Part]:
    real = (copy for each in originals for copy in copies(each, zlib.crc32(each.track.key.encode())))
    for seed, example in enumerate(real):
        yield _part(example, example.variant, seed)
    for seed in range(generated):
        yield _part(generate(seed), GENERATED, seed)
        yield _part(generate(generated + seed, young=True), GENERATED, seed)


def _part(example: Example, variant: str, seed: int) -> Part:
    rows = features_of(example.track, _SETTINGS)
    return Part(example.track.key, variant, sample(rows, example.labels[rows.at], seed, variant != GENERATED))


def _save(model: Classifier, path: Path) -> None:
    np.savez_compressed(path, allow_pickle=False, **Model(model).to_arrays())


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("folder", type=Path, help="files of timestamp,value,label")
    parser.add_argument("--out", type=Path, default=SHIPPED)
    parser.add_argument(
        "--held-out",
        type=Path,
        metavar="DIR",
        help="also write DIR/NAME.npz, made without NAME",
    )
    parser.add_argument(
        "--generated", type=int, default=528, help="how many old series to generate, and young ones"
    )
    options = parser.parse_args(arguments)
    originals = first_halves(options.folder)
    if len(originals) < FOLDS:
        parser.error(f"{options.folder} has {len(originals)} CSV files; at least {FOLDS} are needed")
    parts, names = list(_parts(originals, options.generated)), Pipeline(_SETTINGS).names
    without = fit_without_each(parts, names)
    counts = {
        each.track.key: count_by_level(each, features_of(each.track, _SETTINGS), without[each.track.key])
        for each in originals
    }
    starter = classifier(fit(parts, names), choose_level(pooled(counts.values())))
    _save(starter, options.out)
    if options.held_out:
        options.held_out.mkdir(parents=True, exist_ok=True)
        for key, forest in without.items():
            others = (each for other, each in counts.items() if without[other] is not forest)
            _save(classifier(forest, choose_level(pooled(others))), options.held_out / f"{key}.npz")
    print(f"{options.out}: {options.out.stat().st_size // 1000} KB, threshold {starter.threshold}")


if __name__ == "__main__":
    main()
