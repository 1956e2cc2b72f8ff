import numpy as np
from sklearn.metrics import roc_auc_score

from sidecar._learning.auto import trees


def test_every_fold_learns_from_a_series_that_was_flat_for_most_of_its_history():
    random = np.random.default_rng(0)
    count, lively, flat = 40, 3000, 7000
    columns = np.hstack([random.normal(size=(count, lively)), np.zeros((count, flat))]).astype(np.float32)
    folds = np.r_[np.arange(lively) % trees.FOLDS, np.zeros(flat, int)]
    marked, names = columns[0] > 1, tuple(map(str, range(count)))
    ones = np.ones(lively + flat)

    forests = trees.boost(trees.BoostingTask(names, columns, -2 * ones, marked * ones, ones, folds))

    assert len(forests) == trees.FOLDS
    for fold, forest in enumerate(forests):
        unseen = np.flatnonzero(folds[:lively] == fold)
        change = forest.predict(columns[:, unseen], names)
        assert roc_auc_score(marked[unseen], change) > 0.9
