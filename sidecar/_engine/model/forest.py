"""Tree ensembles as plain arrays: a compiled walk scores them, and they are stored without pickle."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from sidecar._kernels.compiled import F32, F64, I64, kernel

U32 = NDArray[np.uint32]
_LANES = 32  # rows walked together, so that one row's loads hide another's latency
_ARRAYS = ("roots", "depths", "feature", "split", "left", "value")
_OPTIONAL = ("screen", "cutoff", "gate", "opens_at")  # earlier releases did not store them all


@dataclass(frozen=True, eq=False)
class Forest:
    """Trees whose outputs are summed.

    A row goes from a node to `left` if its feature is at most `split`, else to `left + 1`. A leaf
    leads to itself. `value` is a leaf's output, or the mean output below an inner node. Features are
    known by name, so a forest outlives a change in their order. They must not be NaN.

    Most rows are plainly ordinary. The first `screen` trees give the output of a row that they put
    below `cutoff`, and the other trees alone give that of the rest.

    A forest with a `gate` gives 0 for every row in which the feature of that name differs from `opens_at`.
    The starter model has one such forest for each role.
    """

    names: tuple[str, ...]
    roots: U32
    depths: U32
    feature: U32
    split: F32
    left: U32
    value: F32
    screen: int = 0
    cutoff: float = -np.inf
    gate: str = ""
    opens_at: float = 0.0

    def predict(self, columns: F32, names: tuple[str, ...]) -> F64:
        """The summed output for each row of `columns`, which is [features, rows]."""
        out, rows = np.zeros(columns.shape[1]), np.arange(columns.shape[1], dtype=np.uint32)
        columns, nodes = (
            np.ascontiguousarray(columns),
            (self._positions(names), self.split, self.left, self.value),
        )
        if self.gate:
            rows = rows[columns[names.index(self.gate)] == self.opens_at]
        if self.screen:
            _walk(columns, rows, self.roots[: self.screen], self.depths[: self.screen], *nodes, out)
            rows = rows[out[rows] >= self.cutoff]
            out[rows] = 0
        _walk(columns, rows, self.roots[self.screen :], self.depths[self.screen :], *nodes, out)
        return out

    def then(self, other: "Forest") -> "Forest":
        """Both forests' trees, these first. It names only the features that they split on."""
        pairs = [(self, 0), (other, len(self.left))]
        read = np.concatenate([np.array(each.names)[each.feature] for each, _ in pairs])
        roots, left = (
            np.concatenate([getattr(each, part) + by for each, by in pairs]) for part in ("roots", "left")
        )
        depths, split, value = (
            np.concatenate([getattr(self, part), getattr(other, part)])
            for part in ("depths", "split", "value")
        )
        names, feature = np.unique(np.where(np.isfinite(split), read, read[0]), return_inverse=True)
        return Forest(tuple(names.tolist()), roots, depths, feature.astype(np.uint32), split, left, value)

    def screening(self, other: "Forest", cutoff: float) -> "Forest":
        return replace(self.then(other), screen=len(self.roots), cutoff=cutoff)

    def contributions(self, row: F32, names: tuple[str, ...]) -> F64:
        """How far each feature moved one row's output from the mean, along the row's own paths."""
        feature = self._positions(names)
        shares = np.zeros(len(names))
        if self.gate and row[names.index(self.gate)] != self.opens_at:
            return shares
        nodes = self.roots[self.screen :]
        for _ in range(int(self.depths.max(initial=0))):
            children = self.left[nodes] + (row[feature[nodes]] > self.split[nodes])
            np.add.at(shares, feature[nodes], self.value[children] - self.value[nodes])
            nodes = children
        return shares

    @cached_property
    def _bound(self) -> dict[tuple[str, ...], U32]:
        return {}

    def _positions(self, names: tuple[str, ...]) -> U32:
        if names not in self._bound:
            position = {name: index for index, name in enumerate(names)}
            self._bound[names] = np.array([position[name] for name in self.names], np.uint32)[self.feature]
        return self._bound[names]

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {name: np.asarray(getattr(self, name)) for name in ("names", *_ARRAYS, *_OPTIONAL)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Forest":
        """Raises KeyError or ValueError if the arrays are no forest: the walk checks no bounds."""
        forest = cls(tuple(arrays["names"].tolist()), **{name: cast(Any, arrays[name]) for name in _ARRAYS})
        forest = replace(forest, **{name: arrays[name].item() for name in _OPTIONAL if name in arrays})
        size = len(forest.left)
        furthest = forest.left.astype(np.int64) + np.isfinite(forest.split)
        if not (
            len(forest.feature) == len(forest.value) == size
            and len(forest.roots) == len(forest.depths)
            and (forest.roots < size).all()
            and (furthest < size).all()
            and (forest.feature < len(forest.names)).all()
        ):
            raise ValueError("the trees point outside their arrays")
        return forest

    @classmethod
    def from_rules(cls, weights: Mapping[str, float]) -> "Forest":
        """A tree for each feature of 0 or 1, which adds its weight where the feature is 1."""
        left, right, split = np.array([1, -1, -1]), np.array([2, -1, -1]), np.full(3, 0.5)
        values = (np.array([0, 0, weight]) for weight in weights.values())
        return _assemble(
            [(left, right, np.full(3, k), split, each) for k, each in enumerate(values)], list(weights)
        )

    @classmethod
    def from_lightgbm(cls, booster: Any, names: Sequence[str]) -> "Forest":
        """A booster's log-odds, less any that it was started from."""
        return _assemble(
            [_lightgbm_tree(t["tree_structure"]) for t in booster.dump_model()["tree_info"]], names
        )

    @classmethod
    def from_sklearn(cls, classifier: Any, names: Sequence[str]) -> "Forest":
        """A fitted scikit-learn forest's probability of class 1."""
        trees = []
        for estimator in classifier.estimators_:
            tree = estimator.tree_
            counts = tree.value[:, 0, :]
            share = counts[:, classifier.classes_ == 1].sum(1) / counts.sum(1) / len(classifier.estimators_)
            trees.append((tree.children_left, tree.children_right, tree.feature, tree.threshold, share))
        return _assemble(trees, names)


_Tree = tuple[I64, I64, I64, F64, F64]  # left and right child (-1 at a leaf), feature, split, value


def _lightgbm_tree(root: dict[str, Any]) -> _Tree:
    nodes, rows = [root], []
    for node in nodes:
        if "left_child" in node:
            children = len(nodes), len(nodes) + 1
            rows.append((*children, node["split_feature"], node["threshold"], node["internal_value"]))
            nodes += [node["left_child"], node["right_child"]]
        else:
            rows.append((-1, -1, 0, 0.0, node["leaf_value"]))
    left, right, feature, split, value = map(np.array, zip(*rows, strict=True))
    return left, right, feature, split, value


def _assemble(trees: Sequence[_Tree], names: Sequence[str]) -> Forest:
    """Renumber the nodes level by level, so that siblings are neighbours."""
    roots, depths, parts, size = [], [], [], 0
    for left, right, feature, split, value in trees:
        roots.append(size)
        level, depth = np.zeros(1, np.int64), -1
        while len(level):
            inner = left[level] >= 0
            child = np.where(
                inner, size + len(level) + 2 * (np.cumsum(inner) - 1), size + np.arange(len(level))
            )
            parts.append((feature[level] * inner, np.where(inner, split[level], np.inf), child, value[level]))
            size, depth = size + len(level), depth + 1
            level = np.column_stack([left[level[inner]], right[level[inner]]]).ravel()
        depths.append(depth)
    features, exact, children, values = map(np.concatenate, zip(*parts, strict=True))
    splits = exact.astype(
        np.float32
    )  # rounded down, so that float32 features compare as they did in training
    splits = np.where(splits > exact, np.nextafter(splits, np.float32(-np.inf)), splits)
    return Forest(
        tuple(names),
        np.array(roots, np.uint32),
        np.array(depths, np.uint32),
        features.astype(np.uint32),
        splits,
        children.astype(np.uint32),
        values.astype(np.float32),
    )


@kernel
def _walk(
    columns: F32,
    rows: U32,
    roots: U32,
    depths: U32,
    feature: U32,
    split: F32,
    left: U32,
    value: F32,
    out: F64,
) -> None:
    nodes = np.empty(_LANES, np.uint32)
    for first in range(0, len(rows), _LANES):
        lanes, here = min(_LANES, len(rows) - first), rows[first:]
        for tree in range(len(roots)):
            for lane in range(_LANES):
                nodes[lane] = roots[tree]
            for _ in range(depths[tree]):
                moved = np.uint32(0)
                for lane in range(lanes):
                    node = nodes[lane]
                    nodes[lane] = left[node] + (columns[feature[node], here[lane]] > split[node])
                    moved |= nodes[lane] ^ node
                if not moved:
                    break
            for lane in range(lanes):
                out[here[lane]] += value[nodes[lane]]
