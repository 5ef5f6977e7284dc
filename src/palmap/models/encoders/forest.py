"""Random forests. scikit-learn grows them, and they are saved and run as plain arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor

from palmap.core.errors import InputError, check_range
from palmap.kernels.threads import run_in_parallel
from palmap.models.networks import ALL, GrownNetwork
from palmap.models.series import Series
from palmap.models.statistics import with_interval_statistics

_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_CHUNK_SAMPLES = 256  # they pass through a tree while it is in the cache
_PRIOR_TREES = 0.5  # added to each class, because no forest is ever quite sure

# The columns of `Forest.nodes`. In place of a left child, a leaf has its row of `Forest.leaves`.
_FEATURE, _LEFT_CHILD, _RIGHT_CHILD = range(3)
_LEAF_INDEX = _LEFT_CHILD
_LEAF_NODE = (-1, 0, 0)


class Forest(GrownNetwork):
    """A forest for each member, over the series and each band's quantiles in time.

    Args:
        days: (slot,) the calendar's days since the start of the mapping year.
        bands: The number of bands.
        members: The number of members.
        outputs: The number of outputs of each member.
        trees: The number of trees of each member.
        depth: The greatest depth of a tree, or None for no limit.
        features: The inputs tried at each split, or None for the square root of their number.
        intervals: Whether the quantiles are also taken in parts of the year.

    Attributes:
        estimator: The name of the class in `sklearn.ensemble` that grows the trees.
        roots: (member, tree) the node at which each tree starts.
        nodes: (node, 3) the feature that a node tests, and its two children. A leaf has the
            feature -1, and then its row of `leaves`.
        thresholds: (node,) the greatest value that goes to the left child.
        leaves: (leaf, output) shares of the classes.
        bias: (member, output) added to the logarithm of the summed shares.
    """

    estimator = "RandomForestClassifier"
    roots: Tensor
    nodes: Tensor
    thresholds: Tensor
    leaves: Tensor
    bias: Tensor

    def __init__(
        self,
        days: Sequence[int],
        bands: int,
        members: int,
        outputs: int,
        *,
        trees: int = 200,
        depth: int | None = None,
        features: int | None = None,
        intervals: bool = False,
    ) -> None:
        super().__init__()
        check_range("model.options.trees", trees, 1, 10_000)
        for name, limit in (("depth", depth), ("features", features)):
            if limit is not None and not (isinstance(limit, int) and limit > 0):
                raise InputError(f"model.options.{name}={limit} must be a whole number above 0.")
        self.tree_limits = {"max_depth": depth, "max_features": features or "sqrt"}
        self.intervals = intervals
        blank = Series(torch.zeros(1, len(days), bands), torch.ones(1, len(days)).bool())
        self.input_count = forest_inputs(blank, intervals).shape[1]
        # Until it is grown, every tree is one leaf with equal shares.
        self.register_buffer("roots", torch.zeros(members, trees, dtype=torch.int32))
        self.register_buffer("nodes", torch.tensor([_LEAF_NODE], dtype=torch.int32))
        self.register_buffer("thresholds", torch.zeros(1, dtype=torch.float64))
        self.register_buffer("leaves", torch.full((1, outputs), 1 / outputs))
        self.register_buffer("bias", torch.zeros(members, outputs))

    def grow(self, series: Series, targets: Tensor, balance: float, seed: int) -> None:
        from sklearn import ensemble

        estimator_class = getattr(ensemble, self.estimator)
        inputs = forest_inputs(series, self.intervals)
        output_count = self.leaves.shape[1]
        tables = _TreeTables(output_count)
        for member, member_targets in enumerate(targets.cpu().numpy()):
            forest = estimator_class(
                n_estimators=self.roots.shape[1],
                n_jobs=torch.get_num_threads(),
                random_state=seed,
                **self.tree_limits,
            )
            is_used = member_targets >= 0
            forest.fit(inputs[is_used], member_targets[is_used])
            counts = np.bincount(member_targets[is_used], minlength=output_count).clip(min=1)
            self.bias[member] = torch.as_tensor(-balance * np.log(counts))
            for estimator in forest.estimators_:
                tables.append(estimator.tree_, forest.classes_)
        device = self.roots.device
        self.roots.copy_(torch.tensor(tables.roots).view_as(self.roots))
        self.nodes = torch.as_tensor(np.concatenate(tables.nodes), device=device)
        self.thresholds = torch.as_tensor(np.concatenate(tables.thresholds), device=device)
        self.leaves = torch.as_tensor(np.concatenate(tables.leaves), device=device)

    def forward(self, series: Series, members: slice = ALL) -> Tensor:
        roots = self.roots[members]
        summed_shares = torch.zeros(len(roots), len(series), self.leaves.shape[1])
        run_in_parallel(
            _sum_leaf_shares,
            len(series),
            _CHUNK_SAMPLES,
            forest_inputs(series, self.intervals),
            roots.cpu().numpy(),
            self.nodes.cpu().numpy(),
            self.thresholds.cpu().numpy(),
            self.leaves.cpu().numpy(),
            summed_shares.numpy(),
        )
        log_shares = (summed_shares.mT.to(self.bias.device) + _PRIOR_TREES).log()
        return log_shares + self.bias[members, :, None]

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        """Check the saved trees, and give the buffers their sizes, which only growing decides."""
        nodes = state[prefix + "nodes"]
        leaf_count = len(state[prefix + "leaves"])
        _check_trees(nodes, state[prefix + "roots"], leaf_count, self.input_count)
        self.nodes = self.nodes.new_empty(len(nodes), 3)
        self.thresholds = self.thresholds.new_empty(len(nodes))
        self.leaves = self.leaves.new_empty(leaf_count, self.leaves.shape[1])
        super()._load_from_state_dict(state, prefix, *args)


Encoder = Forest


def forest_inputs(series: Series, intervals: bool = False) -> np.ndarray:
    """Return a forest's (sample, input) values: the series, then each band's quantiles in time."""
    if intervals:
        return with_interval_statistics(series.values.detach().cpu()).numpy()
    values = series.values.detach().cpu().numpy()
    ranks = np.round(np.array(_QUANTILES) * (values.shape[1] - 1)).astype(int)
    inputs = np.concatenate([values, np.sort(values, axis=1)[:, ranks]], axis=1)
    sample_count, row_count, band_count = inputs.shape
    return np.ascontiguousarray(inputs.reshape(sample_count, row_count * band_count))


class _TreeTables:
    """Gathers scikit-learn's trees in the layout of `Forest`'s buffers, with an array a tree."""

    def __init__(self, output_count: int) -> None:
        self.output_count = output_count
        self.roots: list[int] = []
        self.nodes: list[np.ndarray] = []
        self.thresholds: list[np.ndarray] = []
        self.leaves: list[np.ndarray] = []
        self.node_count = 0
        self.leaf_count = 0

    def append(self, tree: Any, outputs: np.ndarray) -> None:
        """Add a tree whose classes stand for these outputs, numbering its nodes after the rest."""
        is_leaf = tree.children_left < 0
        nodes = np.column_stack([tree.feature, tree.children_left, tree.children_right])
        nodes[:, [_LEFT_CHILD, _RIGHT_CHILD]] += self.node_count
        nodes[is_leaf] = _LEAF_NODE
        nodes[is_leaf, _LEAF_INDEX] = self.leaf_count + np.arange(is_leaf.sum())
        shares = np.zeros((is_leaf.sum(), self.output_count), dtype=np.float32)
        shares[:, outputs] = tree.value[is_leaf, 0]

        self.roots.append(self.node_count)
        self.nodes.append(nodes.astype(np.int32))
        self.thresholds.append(tree.threshold)
        self.leaves.append(shares)
        self.node_count += len(nodes)
        self.leaf_count += len(shares)


def _check_trees(nodes: Tensor, roots: Tensor, leaf_count: int, input_count: int) -> None:
    """Refuse nodes that the kernel could not walk safely.

    It checks no bounds, and ends only because children come after their parents.
    """
    feature, left_child, right_child = nodes.T
    parent = torch.arange(len(nodes), device=nodes.device)
    is_valid_split = (feature < input_count) & (left_child > parent) & (right_child > parent)
    is_valid_split &= (left_child < len(nodes)) & (right_child < len(nodes))
    leaf_index = nodes[:, _LEAF_INDEX]
    is_valid_leaf = (leaf_index >= 0) & (leaf_index < leaf_count)
    is_valid = torch.where(feature < 0, is_valid_leaf, is_valid_split)
    if not (is_valid.all() and roots.min() >= 0 and roots.max() < len(nodes)):
        raise ValueError("a forest's nodes do not form trees")


@njit(cache=True, nogil=True)
def _sum_leaf_shares(
    first: int,
    last: int,
    inputs: np.ndarray,
    roots: np.ndarray,
    nodes: np.ndarray,
    thresholds: np.ndarray,
    leaves: np.ndarray,
    summed_shares: np.ndarray,
) -> None:
    """Walk the samples from `first` to `last` down every tree, and add up the leaves reached."""
    for start in range(first, last, _CHUNK_SAMPLES):
        for member in range(len(roots)):
            for root in roots[member]:
                for sample in range(start, min(start + _CHUNK_SAMPLES, last)):
                    node = root
                    while nodes[node, _FEATURE] >= 0:
                        goes_right = inputs[sample, nodes[node, _FEATURE]] > thresholds[node]
                        node = nodes[node, _LEFT_CHILD + goes_right]
                    leaf = nodes[node, _LEAF_INDEX]
                    for output in range(leaves.shape[1]):
                        summed_shares[member, sample, output] += leaves[leaf, output]
