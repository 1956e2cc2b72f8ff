"""The model that scores a series before anyone has labelled it.

It holds a forest for each role, and `Settings.role` chooses between them. It is trained in part on public
data sets, which the NOTICE beside this file credits.
"""

from functools import cache
from pathlib import Path

import numpy as np

from sidecar._engine.model.classifier import Classifier
from sidecar._learning.model import Model

SHIPPED = Path(__file__).with_name("starter.npz")


@cache
def load_starter(path: Path = SHIPPED) -> Classifier:
    with np.load(path, allow_pickle=False) as arrays:
        classifier = Model.from_arrays(dict(arrays)).default
    if classifier is None:
        raise ValueError(f"{path} holds no classifier")
    return classifier
