"""How large a sample must be, and how it is shared among the strata."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from palmap.core.errors import InputError
from palmap.core.limits import MAX_SAMPLE_SIZE
from palmap.methods.accuracy.estimation.estimators import Z

_USUAL_MINIMUM = 50  # Olofsson and others (2014) advise 50 to 100 for a rare class


@dataclass(frozen=True, eq=False)
class Allocation:
    """Every stratum gets at least two samples, as a variance needs, and at most all its units.

    Attributes:
        units, weights: Each stratum's units, and its share of the area.
        accuracies: The user's accuracy that each is expected to have.
    """

    rule: str
    units: np.ndarray
    weights: np.ndarray
    accuracies: np.ndarray
    minimum: int | None = None

    def counts(self, size: int) -> np.ndarray:
        if size < (least := int(self._floors(size).sum())):
            raise InputError(
                f"size={size} is too small: the {len(self.units)} strata need {least} samples. "
                f"Raise it{', or lower min_per_stratum' * bool(self.minimum)}."
            )
        shares = self._shares(size)
        counts = np.floor(shares + 1e-6).astype(np.int64)
        counts[np.argsort(counts - shares, kind="stable")[: size - counts.sum()]] += 1
        return counts

    def half_width(self, counts: np.ndarray) -> float:
        """Return that of the 95 % interval of the overall accuracy, if it is as expected."""
        spread = self.accuracies * (1 - self.accuracies)
        return float(Z * np.sqrt((self.weights**2 * spread / counts).sum()))

    def size_for(self, half_width: float) -> int:
        """Return the smallest size with that half-width: in proportion, z² O (1 - O) / e²."""

        def enough(size: int) -> bool:
            fits = size >= self._floors(size).sum()
            return bool(fits and self.half_width(self._shares(size)) <= half_width)

        return bisect_left(range(min(int(self.units.sum()), MAX_SAMPLE_SIZE)), True, key=enough)

    def _floors(self, size: int) -> np.ndarray:
        usual = min(_USUAL_MINIMUM, size // len(self.units)) if self.rule == "minimum" else 0
        return np.minimum(self.minimum or max(2, usual), self.units)

    def _shares(self, size: int) -> np.ndarray:
        pulls = {
            "equal": np.ones(len(self.units)),
            "optimal": self.weights * np.sqrt(self.accuracies * (1 - self.accuracies)),  # Neyman
        }.get(self.rule, self.weights)
        floors = self._floors(size)
        # The total grows linearly with the factor, between those at which a stratum meets a bound.
        knots = np.unique(np.r_[floors / pulls, self.units / pulls])
        totals = np.clip(np.outer(knots, pulls), floors, self.units).sum(axis=1)
        return np.asarray(np.clip(np.interp(size, totals, knots) * pulls, floors, self.units))
