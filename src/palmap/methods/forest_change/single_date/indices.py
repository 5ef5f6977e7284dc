"""Indices and their limits for one zone's base year, from its training sites."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sklearn.model_selection import StratifiedGroupKFold

from palmap.methods.forest_change.single_date.canonical import (
    canonical_vectors,
    directed_scatter,
    smoothed,
)
from palmap.methods.forest_change.single_date.thresholds import probability, set_limits

_LEAST_GAIN = 0.002  # of balanced accuracy, for a further index to be kept
_CAUTION = 0.02
_FOLDS = 5


class Sites(NamedTuple):
    """The clear training pixels of one year: (pixel, band) values, their class and their site."""

    values: np.ndarray
    forest: np.ndarray
    site: np.ndarray

    def take(self, which: np.ndarray) -> "Sites":
        return Sites(*(part[which] for part in self))

    @property
    def usable(self) -> bool:
        return bool(self.forest.sum() > 1 and not self.forest.all())

    def accuracy(self, chances: np.ndarray) -> float:
        """Return the mean of the two classes' accuracies."""
        return float(
            ((chances[self.forest] > 0.5).mean() + (chances[~self.forest] <= 0.5).mean()) / 2
        )


class Base(NamedTuple):
    """(index, band) whole coefficients, (index, 4) limits, and the separation that each keeps."""

    coefficients: np.ndarray
    limits: np.ndarray
    shares: np.ndarray

    def chances(self, values: np.ndarray) -> np.ndarray:
        return probability(self.coefficients @ values.T, self.limits)


def derive(years: Sequence[Sites], most: int) -> Base:
    """Find up to `most` indices. The first of the `years` is the base, and gives the limits.

    Each further index is directed at the non-forest that the earlier ones let through, when those
    are set so wide as to keep nearly all forest.
    """
    base, vectors, shares = years[0], list[np.ndarray](), list[float]()
    left, candidates = [np.ones(len(own.forest)) for own in years], []
    while len(vectors) < most and left[0][~base.forest].any():
        open_ = [
            (own, rest) for own, rest in zip(years, left, strict=True) if rest[~own.forest].any()
        ]
        scatters = [directed_scatter(*own, rest) for own, rest in open_]
        vectors.append(vector := smoothed(canonical_vectors(scatters)[0], scatters))
        shares.append(min(own.share(vector) for own in scatters))
        candidates.append(
            Base(np.array(vectors), _joint_limits(base, np.array(vectors)), np.array(shares))
        )
        for own, rest in zip(years, left, strict=True):
            values = own.values @ vector
            np.minimum(
                rest,
                probability(values[None], _limits(own, values, rest, _CAUTION)[None]),
                out=rest,
            )
    merits = [
        base.accuracy(own.chances(base.values)) - _LEAST_GAIN * len(own.limits)
        for own in candidates
    ]
    return candidates[int(np.argmax(merits))]


def held_out_accuracy(sites: Sites, most: int, seed: int) -> float | None:
    """Return the share of pixels that are right in cross-validation over whole sites."""
    counts = [len(set(sites.site[sites.forest == kind])) for kind in (True, False)]
    if min(counts) < 2:
        return None
    folds, right = StratifiedGroupKFold(min(_FOLDS, *counts), shuffle=True, random_state=seed), []
    for train, test in folds.split(*sites):
        if sites.take(train).usable:
            chances = derive([sites.take(train)], most).chances(sites.values[test])
            right += list((chances > 0.5) == sites.forest[test])
    return float(np.mean(right)) if right else None


def _joint_limits(sites: Sites, vectors: np.ndarray) -> np.ndarray:
    """Set each index in turn against the non-forest that the others let through."""
    values = vectors @ sites.values.T
    limits = np.array([_limits(sites, own, np.ones(len(own)), _CAUTION) for own in values])
    for number in [*reversed(range(len(values)))] * 2:
        others = probability(np.delete(values, number, 0), np.delete(limits, number, 0))
        limits[number] = _limits(sites, values[number], others > 0.5, 1)
    return limits


def _limits(sites: Sites, values: np.ndarray, passed: np.ndarray, weight: float) -> np.ndarray:
    """At a `weight` of 1, all non-forest together counts as much as all forest."""
    forest = sites.forest
    pull = weight * forest.sum() / (~forest).sum()
    return set_limits(values[forest], values[~forest & (passed > 0)], pull)
