"""Accuracy and area from a probability sample, each with its standard error.

Every measure is a function of the error matrix in area proportions. Its variance is that of a
stratified mean, of the measure's gradient at each sample's cell. That gives equations 5 to 7 and 10
of Olofsson and others (2014) where the strata are the map's classes, equations 25 and 28 of Stehman
(2014) where they are not, and those of a simple random sample where there is one stratum.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

Z = 1.96  # standard errors in half a 95 % interval, as the papers round it
_ONE_TRIAL = 0.5  # the greatest standard deviation of a single yes or no


class Estimate(NamedTuple):
    """NaN where the sample does not define it."""

    value: float
    error: float

    def times(self, factor: float) -> "Estimate":
        return Estimate(self.value * factor, self.error * factor)


UNDEFINED = Estimate(np.nan, np.nan)


@dataclass(frozen=True, eq=False)
class ErrorMatrix:
    """A stratified sample in which every stratum has at least one unit.

    Attributes:
        counts: (stratum, map class, reference class).
        weights: (stratum,) shares of the area.
        population: (stratum,) the units in each, for the finite population correction; or None.
        of_map: The strata are classes of the map, so each holds only the rows that it shows.
    """

    counts: np.ndarray
    weights: np.ndarray
    population: np.ndarray | None = None
    of_map: bool = False

    @cached_property
    def proportions(self) -> np.ndarray:
        return np.tensordot(self.weights / self.counts.sum(axis=(1, 2)), self.counts, 1)

    def error(self, gradient: np.ndarray) -> float:
        """Return the standard error of a measure, from its (map, reference) gradient."""
        sizes = self.counts.sum(axis=(1, 2))
        means = (self.counts * gradient).sum(axis=(1, 2)) / sizes
        squares = (self.counts * (gradient - means[:, None, None]) ** 2).sum(axis=(1, 2))
        variances = squares / np.maximum(sizes - 1, 1)
        for stratum in np.flatnonzero(sizes == 1):
            # One sample shows no spread, so it gets the greatest that there could be.
            rows = self.counts[stratum].any(axis=1) | (not self.of_map)
            variances[stratum] = (np.ptp(gradient[rows]) * _ONE_TRIAL) ** 2
        unsampled = 1 if self.population is None else 1 - sizes / self.population
        return float(np.sqrt((self.weights**2 * unsampled * variances / sizes).sum()))

    def share(self, cells: np.ndarray) -> Estimate:
        """Estimate the share of the area in some cells."""
        return Estimate(float((self.proportions * cells).sum()), self.error(1.0 * cells))

    def ratio(self, above: np.ndarray, below: np.ndarray) -> Estimate:
        """Estimate the ratio of two weighted sums of cells."""
        if not (support := self.counts[:, below > 0].sum()):
            return UNDEFINED
        top, bottom = (float((self.proportions * cells).sum()) for cells in (above, below))
        error = self.error((above - top / bottom * below) / bottom)
        return Estimate(top / bottom, max(error, _ONE_TRIAL) if support == 1 else error)

    def overall_accuracy(self) -> Estimate:
        return self.share(np.eye(len(self.proportions)))

    def kappa(self) -> Estimate:
        mapped, true = self.proportions.sum(axis=1), self.proportions.sum(axis=0)
        agreed, chance = float(self.proportions.trace()), float(mapped @ true)
        if chance > 1 - 1e-12:
            return UNDEFINED
        gradient = np.eye(len(true)) - (1 - agreed) / (1 - chance) * np.add.outer(true, mapped)
        return Estimate((agreed - chance) / (1 - chance), self.error(gradient / (1 - chance)))

    def of_class(self, index: int) -> dict[str, Estimate]:
        mapped, true = (1.0 * (axis == index) for axis in np.indices(self.proportions.shape))
        return {
            "users_accuracy": self.ratio(mapped * true, mapped),
            "producers_accuracy": self.ratio(mapped * true, true),
            "f1": self.ratio(2 * mapped * true, mapped + true),
            "area_proportion": self.share(true),
        }
