"""Which samples of a pool to have labelled next (Hamrouni and others, section 3.3.1)."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import entr

from palmap.core.samples import Samples
from palmap.methods.active_learning.settings import BASELINES, DISTANCES
from palmap.models.palm import Palm

# How many of the most uncertain samples are looked through, for each one that is taken.
_SHORTLIST_FACTOR = 4


def predicted_classes(model: Palm, samples: Samples) -> np.ndarray:
    """Return the name of the class that the model gives each sample."""
    return np.array(model.legend.classes, dtype=object)[model.classify(samples).best.numpy()]


def uncertainty_measure(strategy: str) -> str:
    """Return the kind of uncertainty that a strategy goes by."""
    measure = strategy.removesuffix("_euclidean").removesuffix("_cosine")
    return "margin" if measure in ("auto", *BASELINES) else measure


def uncertainty(probabilities: np.ndarray, measure: str) -> np.ndarray:
    """Score (class, sample) probabilities from 0, for certainty, to 1 (equations 1 to 3)."""
    class_count = len(probabilities)
    if measure == "entropy":
        entropy = entr(probabilities).sum(axis=0)
        return np.asarray(entropy / np.log(class_count), probabilities.dtype)
    highest, runner_up = np.zeros((2, probabilities.shape[1]), probabilities.dtype)
    for of_class in probabilities:
        runner_up = np.maximum(runner_up, np.minimum(highest, of_class))
        highest = np.maximum(highest, of_class)
    if measure == "margin":
        return 1 - (highest - runner_up)
    return (1 - highest) * class_count / (class_count - 1)


def choose_batch(
    strategy: str,
    scores: np.ndarray,
    inputs_at: Callable[[np.ndarray], np.ndarray],
    count: int,
    rng: np.random.Generator,
    too_near: Callable[[int], np.ndarray] | None = None,
) -> np.ndarray:
    """Return the positions in a pool of the samples to label next.

    Args:
        strategy: One of `settings.STRATEGIES`.
        scores: (sample,) the `uncertainty` of each.
        inputs_at: Gives the model's (sample, feature) inputs at some positions.
        count: The most to take.
        rng: Draws the random strategies' samples, and breaks the others' ties.
        too_near: Marks the samples that the one at a position rules out, by lying near it.
    """
    ranked = rng.permutation(len(scores))
    if strategy not in BASELINES:
        ranked = ranked[np.argsort(-scores[ranked], kind="stable")]
    distance = strategy.rpartition("_")[2]
    if strategy == "auto":
        # The most uncertain samples are alike, or odd. Their clusters' centres are neither.
        shortlist = _take_spaced(ranked, _SHORTLIST_FACTOR * count, too_near)
        central = _nearest_to_centres(inputs_at(shortlist), scores[shortlist], count, rng)
        ranked = np.r_[shortlist[central], ranked]
    elif distance in DISTANCES:
        shortlist = _take_spaced(ranked, _SHORTLIST_FACTOR * count, too_near)
        ranked = shortlist[_farthest_apart(inputs_at(shortlist), count, distance)]
    return _take_spaced(ranked, count, too_near)


def _take_spaced(
    ranked: np.ndarray, count: int, too_near: Callable[[int], np.ndarray] | None
) -> np.ndarray:
    """Take samples in order, passing over those that an earlier one rules out."""
    taken: list[int] = []
    while len(ranked) and len(taken) < count:
        best = int(ranked[0])
        taken.append(best)
        ruled_out = ranked == best
        if too_near:
            ruled_out |= too_near(best)[ranked]
        ranked = ranked[~ruled_out]
    return np.array(taken, dtype=np.intp)


def _nearest_to_centres(
    inputs: np.ndarray, scores: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the sample nearest to the centre of each of `count` clusters, weighted by `scores`."""
    if len(inputs) <= count:
        return np.arange(len(inputs))
    from sklearn.cluster import KMeans  # slow to import

    with warnings.catch_warnings(action="ignore"):  # of fewer distinct series than clusters
        clusters = KMeans(count, n_init=1, random_state=int(rng.integers(2**31)))
        distances = clusters.fit_transform(inputs, sample_weight=scores + 1e-6)
    distances[clusters.labels_[:, None] != np.arange(count)] = np.inf
    return np.asarray(distances.argmin(axis=0)[np.unique(clusters.labels_)])


def _farthest_apart(inputs: np.ndarray, count: int, distance: str) -> np.ndarray:
    """Start from the first sample, and add each time the one that is least like those taken."""
    taken = [0]
    to_nearest_taken = np.full(len(inputs), np.inf)
    while len(taken) < min(count, len(inputs)):
        to_last_taken = np.nan_to_num(cdist(inputs[taken[-1:]], inputs, distance)[0])
        to_nearest_taken = np.minimum(to_nearest_taken, to_last_taken)
        to_nearest_taken[taken] = -1
        taken.append(int(to_nearest_taken.argmax()))
    return np.array(taken[: len(inputs)], dtype=np.intp)
