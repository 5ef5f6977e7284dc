"""Random forests. scikit-learn grows them, and they live on as plain arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor

from palmap.core.errors import InputError, check_range
from palmap.kernels.threads import run_in_parallel
from palmap.models.networks import ALL, Network
from palmap.models.series import Series

_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_CHUNK = 256  # samples that pass through a tree while it is in the cache


class Forest(Network):
    """A forest a member, over the series and each band's quantiles in time.

    Attributes:
        roots: (member, tree) nodes.
        nodes: (node, 3) the feature that a node tests, and its two children. A leaf has the
            feature -1, and its row of `leaves`.
        thresholds: (node,) the greatest value that goes to the first child.
        leaves: (leaf, output) shares of the classes.
        bias: (member, output) added to the logarithm of the mean shares.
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
    ) -> None:
        super().__init__()
        check_range("model.options.trees", trees, 1, 10_000)
        for name, value in (("depth", depth), ("features", features)):
            if value is not None and not (isinstance(value, int) and value > 0):
                raise InputError(f"model.options.{name}={value} must be a whole number above 0.")
        self.limits = {"max_depth": depth, "max_features": features or "sqrt"}
        self.inputs = (len(days) + len(_QUANTILES)) * bands
        self.register_buffer("roots", torch.zeros(members, trees, dtype=torch.int32))
        self.register_buffer("nodes", torch.tensor([[-1, 0, 0]], dtype=torch.int32))
        self.register_buffer("thresholds", torch.zeros(1, dtype=torch.float64))
        self.register_buffer("leaves", torch.full((1, outputs), 1 / outputs))
        self.register_buffer("bias", torch.zeros(members, outputs))

    def grow(self, series: Series, targets: Tensor, balance: float, seed: int) -> None:
        """Fit each member to its row of (member, sample) outputs; -1 leaves a sample out."""
        from sklearn import ensemble

        inputs, outputs = forest_inputs(series), self.leaves.shape[1]
        kind = getattr(ensemble, self.estimator)
        roots, nodes, thresholds, leaves, node_count, leaf_count = [], [], [], [], 0, 0
        for member, own in enumerate(targets.cpu().numpy()):
            forest = kind(
                self.roots.shape[1],
                n_jobs=torch.get_num_threads(),
                random_state=seed,
                **self.limits,
            )
            forest.fit(inputs[own >= 0], own[own >= 0])
            counts = np.bincount(own[own >= 0], minlength=outputs).clip(min=1)
            self.bias[member] = torch.as_tensor(-balance * np.log(counts))
            for tree in (estimator.tree_ for estimator in forest.estimators_):
                leaf = tree.children_left < 0
                table = np.column_stack([tree.feature, tree.children_left, tree.children_right])
                table[:, 1:] += node_count
                table[leaf] = [-1, 0, 0]
                table[leaf, 1] = leaf_count + np.arange(leaf.sum())
                shares = np.zeros((leaf.sum(), outputs), dtype=np.float32)
                shares[:, forest.classes_] = tree.value[leaf, 0]
                roots.append(node_count)
                nodes.append(table.astype(np.int32))
                thresholds.append(tree.threshold)
                leaves.append(shares)
                node_count, leaf_count = node_count + len(table), leaf_count + len(shares)
        self.roots.copy_(torch.tensor(roots).view_as(self.roots))
        self.nodes, self.thresholds, self.leaves = (
            torch.as_tensor(np.concatenate(part), device=self.roots.device)
            for part in (nodes, thresholds, leaves)
        )

    def forward(self, series: Series, members: slice = ALL) -> Tensor:
        roots = self.roots[members]
        arrays = (t.cpu().numpy() for t in (roots, self.nodes, self.thresholds, self.leaves))
        sums = torch.zeros(len(roots), len(series), self.leaves.shape[1])
        run_in_parallel(_walk, len(series), _CHUNK, forest_inputs(series), *arrays, sums.numpy())
        # Half a tree for each class, because no forest is ever quite sure.
        return (sums.mT.to(self.bias.device) + 0.5).log() + self.bias[members, :, None]

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        nodes, leaves = state[prefix + "nodes"], state[prefix + "leaves"]
        feature, first, second = nodes.T
        own, roots = torch.arange(len(nodes), device=nodes.device), state[prefix + "roots"]
        # The walk checks no bounds, and ends only because children come after their parents.
        inner = (feature < self.inputs) & (first > own) & (second > own)
        inner &= (first < len(nodes)) & (second < len(nodes))
        sound = torch.where(feature < 0, (first >= 0) & (first < len(leaves)), inner)
        if not (sound.all() and roots.min() >= 0 and roots.max() < len(nodes)):
            raise ValueError("a forest's nodes do not form trees")
        self.nodes = self.nodes.new_empty(len(nodes), 3)
        self.thresholds = self.thresholds.new_empty(len(nodes))
        self.leaves = self.leaves.new_empty(len(leaves), self.leaves.shape[1])
        super()._load_from_state_dict(state, prefix, *rest)


Encoder = Forest


def forest_inputs(series: Series) -> np.ndarray:
    values = series.values.detach().cpu().numpy()
    ranks = np.round(np.array(_QUANTILES) * (values.shape[1] - 1)).astype(int)
    joined = np.concatenate([values, np.sort(values, axis=1)[:, ranks]], axis=1)
    return np.ascontiguousarray(joined.reshape(len(joined), joined.shape[1] * joined.shape[2]))


@njit(cache=True, nogil=True)
def _walk(
    first: int,
    last: int,
    inputs: np.ndarray,
    roots: np.ndarray,
    nodes: np.ndarray,
    thresholds: np.ndarray,
    leaves: np.ndarray,
    sums: np.ndarray,
) -> None:
    for start in range(first, last, _CHUNK):
        for member in range(len(roots)):
            for root in roots[member]:
                for sample in range(start, min(start + _CHUNK, last)):
                    node = root
                    while nodes[node, 0] >= 0:
                        node = nodes[node, 1 + (inputs[sample, nodes[node, 0]] > thresholds[node])]
                    for output in range(leaves.shape[1]):
                        sums[member, sample, output] += leaves[nodes[node, 1], output]
