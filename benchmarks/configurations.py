"""Whether the starter model gains from all 133 detector configurations, against the default few.

Each is trained on the first halves of a folder's series alone, and measured there on held-out series.
"""

import argparse
from pathlib import Path

from sidecar._engine.features.pipeline import Rows
from sidecar._engine.replay import join, row_pieces
from sidecar._settings import Settings
from training.datasets import Example, first_halves
from training.fit import Part, count_by_level, fit_without_each, pooled
from training.rows import sample


def _features(example: Example, every: bool) -> Rows:
    return join(list(row_pieces(example.track, Settings(), every_configuration=every)))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.configurations", description=__doc__)
    parser.add_argument("folder", type=Path, help="files of timestamp,value,label")
    examples = first_halves(parser.parse_args().folder)
    for every in (False, True):
        parts = []
        for seed, example in enumerate(examples):
            rows = _features(example, every)
            kept = sample(rows, example.labels[rows.at], seed, real=True)
            parts.append(Part(example.track.key, example.variant, kept))
        without = fit_without_each(parts, rows.names)
        counts = pooled(
            count_by_level(each, _features(each, every), without[each.track.key]) for each in examples
        )
        best = max(each.f1() for each in counts)
        print(f"{len(rows.names)} features: alert F1 {best:.3f} at the best threshold", flush=True)


if __name__ == "__main__":
    main()
