"""Which samples of a pool to have labelled next (Hamrouni and others, section 3.3.1)."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import entr

from palmap.methods.active_learning.settings import BASELINES, DISTANCES

# The most uncertain samples that are looked through, for each one that is taken.
_SHORTLIST = 4


def measure_of(strategy: str) -> str:
    """Return the kind of uncertainty that a strategy goes by."""
    plain = strategy.removesuffix("_euclidean").removesuffix("_cosine")
    return "margin" if plain in ("auto", *BASELINES) else plain


def uncertainty(probabilities: np.ndarray, measure: str) -> np.ndarray:
    """Score (class, sample) probabilities from 0, for certainty, to 1 (equations 1 to 3)."""
    classes = len(probabilities)
    if measure == "entropy":
        return np.asarray(entr(probabilities).sum(axis=0) / np.log(classes), probabilities.dtype)
    second, first = np.zeros((2, probabilities.shape[1]), probabilities.dtype)
    for row in probabilities:
        second, first = np.maximum(second, np.minimum(first, row)), np.maximum(first, row)
    return 1 - (first - second) if measure == "margin" else (1 - first) * classes / (classes - 1)


def choose(
    strategy: str,
    scores: np.ndarray,
    inputs: Callable[[np.ndarray], np.ndarray],
    count: int,
    rng: np.random.Generator,
    too_near: Callable[[int], np.ndarray] | None = None,
) -> np.ndarray:
    """Return the positions of up to `count` samples.

    Args:
        scores: Each one's `uncertainty`.
        inputs: Gives the (sample, feature) inputs of the model at some positions.
        too_near: Marks the samples that one rules out, by lying near it.
    """
    ranked = rng.permutation(len(scores))  # which also breaks ties
    if strategy not in BASELINES:
        ranked = ranked[np.argsort(-scores[ranked], kind="stable")]
    if strategy == "auto":
        # The most uncertain samples are alike, or odd. Their clusters' middles are neither.
        short = _spaced(ranked, _SHORTLIST * count, too_near)
        ranked = np.r_[short[_typical(inputs(short), scores[short], count, rng)], ranked]
    elif (distance := strategy.rpartition("_")[2]) in DISTANCES:
        short = _spaced(ranked, _SHORTLIST * count, too_near)
        ranked = short[_farthest_apart(inputs(short), count, distance)]
    return _spaced(ranked, count, too_near)


def _spaced(
    ranked: np.ndarray, count: int, too_near: Callable[[int], np.ndarray] | None
) -> np.ndarray:
    """Take samples in order, passing over those that an earlier one rules out."""
    taken: list[int] = []
    while len(ranked) and len(taken) < count:
        taken.append(best := int(ranked[0]))
        ranked = ranked[(ranked != best) & ~(too_near(best)[ranked] if too_near else np.False_)]
    return np.array(taken, dtype=np.intp)


def _typical(
    inputs: np.ndarray, scores: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the sample nearest to the middle of each of `count` clusters, weighted by `scores`."""
    if len(inputs) <= count:
        return np.arange(len(inputs))
    from sklearn.cluster import KMeans

    with warnings.catch_warnings(action="ignore"):  # of fewer distinct series than clusters
        clusters = KMeans(count, n_init=1, random_state=int(rng.integers(2**31)))
        distances = clusters.fit_transform(inputs, sample_weight=scores + 1e-6)
    distances[clusters.labels_[:, None] != np.arange(count)] = np.inf
    return np.asarray(distances.argmin(axis=0)[np.unique(clusters.labels_)])


def _farthest_apart(inputs: np.ndarray, count: int, distance: str) -> np.ndarray:
    """Start from the first sample, and add each time the one that is least like those taken."""
    taken, apart = [0], np.full(len(inputs), np.inf)
    while len(taken) < min(count, len(inputs)):
        apart = np.minimum(apart, np.nan_to_num(cdist(inputs[taken[-1:]], inputs, distance)[0]))
        apart[taken] = -1
        taken.append(int(apart.argmax()))
    return np.array(taken[: len(inputs)], dtype=np.intp)
