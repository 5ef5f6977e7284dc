"""How large a sample must be, and how it is allocated to the strata."""

import logging
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
import pandas as pd

from palmap.core.errors import InputError, format_list
from palmap.core.legend import name_key
from palmap.core.limits import MAX_SAMPLE_SIZE
from palmap.methods.accuracy.estimation.estimators import Z_95
from palmap.methods.accuracy.settings import AccuracySettings, GoalSettings

log = logging.getLogger(__name__)

_RARE_CLASS_SAMPLE_SIZE = 50  # Olofsson and others (2014) advise 50 to 100 for a rare class
_REGION_SAMPLE_SIZE = 250  # PALM takes 200 to 300 from each difference region (section 3.2)


@dataclass(frozen=True, eq=False)
class Allocation:
    """A rule that shares a sample of any size among strata.

    Every stratum gets at least two units, as a variance needs, and at most all that it has.

    Attributes:
        rule: "proportional" to area; "equal"; "optimal" for the overall accuracy (Neyman's
            allocation); or "minimum", which is proportional with a floor for rare strata.
        stratum_sizes: (stratum,) numbers of units.
        stratum_weights: (stratum,) shares of the area.
        users_accuracies: (stratum,) the user's accuracy that each is expected to have.
        min_per_stratum: A floor that replaces the rule's own.
    """

    rule: str
    stratum_sizes: np.ndarray
    stratum_weights: np.ndarray
    users_accuracies: np.ndarray
    min_per_stratum: int | None = None

    def allocate(self, sample_size: int) -> np.ndarray:
        """Return the (stratum,) numbers of units to draw, rounded by largest remainder."""
        min_sample_size = int(self._floors(sample_size).sum())
        if sample_size < min_sample_size:
            other_remedy = ", or lower min_per_stratum" if self.min_per_stratum else ""
            raise InputError(
                f"size={sample_size} is too small: the {len(self.stratum_sizes)} strata need "
                f"{min_sample_size} samples. Raise it{other_remedy}."
            )
        quotas = self._quotas(sample_size)
        counts = np.floor(quotas + 1e-6).astype(np.int64)
        by_largest_remainder = np.argsort(counts - quotas, kind="stable")
        counts[by_largest_remainder[: sample_size - counts.sum()]] += 1
        return counts

    def expected_half_width(self, sample_sizes: np.ndarray) -> float:
        """Return half the overall accuracy's 95 % interval, for (stratum,) sample sizes."""
        variance = (self.stratum_weights**2 * self._unit_variances / sample_sizes).sum()
        return float(Z_95 * np.sqrt(variance))

    def required_sample_size(self, half_width: float) -> int:
        """Return the smallest sample size whose overall accuracy should have this half-width.

        With proportional allocation and one accuracy O for all strata, a half-width e takes
        z² O (1 - O) / e² units, which is equation 1 of Sari and others (2021).
        """

        def is_enough(sample_size: int) -> bool:
            if sample_size < self._floors(sample_size).sum():
                return False
            return self.expected_half_width(self._quotas(sample_size)) <= half_width

        max_sample_size = min(int(self.stratum_sizes.sum()), MAX_SAMPLE_SIZE)
        return bisect_left(range(max_sample_size), True, key=is_enough)

    @property
    def _unit_variances(self) -> np.ndarray:
        """(stratum,) expected variances of whether one unit is mapped correctly."""
        return np.asarray(self.users_accuracies * (1 - self.users_accuracies))

    def _floors(self, sample_size: int) -> np.ndarray:
        """Return the fewest units that each stratum may get."""
        floor = 2
        if self.min_per_stratum:
            floor = self.min_per_stratum
        elif self.rule == "minimum":
            equal_share = sample_size // len(self.stratum_sizes)
            floor = max(floor, min(_RARE_CLASS_SAMPLE_SIZE, equal_share))
        return np.minimum(floor, self.stratum_sizes)

    def _relative_shares(self) -> np.ndarray:
        """Return what the strata's sample sizes are proportional to, between their bounds."""
        if self.rule == "equal":
            return np.ones(len(self.stratum_sizes))
        if self.rule == "optimal":
            return np.asarray(self.stratum_weights * np.sqrt(self._unit_variances))
        return self.stratum_weights

    def _quotas(self, sample_size: int) -> np.ndarray:
        """Return each stratum's unrounded sample size: its share times one factor, clipped."""
        shares = self._relative_shares()
        floors = self._floors(sample_size)
        # The total grows linearly with the factor, between those at which a stratum meets a bound.
        knots = np.unique(np.r_[floors / shares, self.stratum_sizes / shares])
        totals = np.clip(np.outer(knots, shares), floors, self.stratum_sizes).sum(axis=1)
        factor = np.interp(sample_size, totals, knots)
        return np.asarray(np.clip(factor * shares, floors, self.stratum_sizes))


def plan_sample(
    strata: pd.DataFrame, design_name: str, settings: AccuracySettings
) -> tuple[int, Allocation]:
    """Return the sample size, and the allocation that shares it out.

    Args:
        strata: size, area_ha and code by stratum.
        design_name: One of `settings.DESIGNS`. A random or systematic sample is planned as one
            stratum that is the whole map.
        settings: Their size, goal, allocation and min_per_stratum are read.
    """
    accuracies = _expected_users_accuracies(strata, settings.goal)
    if settings.allocation == "optimal" and not settings.goal.users_accuracy:
        log.warning("Without goal.users_accuracy, the optimal allocation is the proportional one")
    sizes = strata["size"].to_numpy()
    weights = (strata["area_ha"] / strata["area_ha"].sum()).to_numpy()
    population_size = int(sizes.sum())
    if design_name in ("random", "systematic"):
        accuracies = weights @ accuracies[:, None]
        sizes = np.array([population_size])
        weights = np.ones(1)
    rule = "equal" if design_name == "difference" else settings.allocation
    allocation = Allocation(rule, sizes, weights, accuracies, settings.min_per_stratum)

    if settings.size:
        if settings.size > population_size:
            raise InputError(
                f"size={settings.size}, but the map has only {population_size} units. Lower it."
            )
        return settings.size, allocation
    if design_name == "difference":
        return int(np.minimum(sizes, _REGION_SAMPLE_SIZE).sum()), allocation
    return allocation.required_sample_size(settings.goal.half_width), allocation


def _expected_users_accuracies(strata: pd.DataFrame, goal: GoalSettings) -> np.ndarray:
    """Return what the goal expects of each stratum, by name or code; else its overall accuracy."""
    accuracy_of_key = {name_key(name): accuracy for name, accuracy in goal.users_accuracy.items()}
    stratum_keys = [[name_key(name), *codes.split()] for name, codes in strata["code"].items()]
    unknown_keys = accuracy_of_key.keys() - {key for keys in stratum_keys for key in keys}
    if unknown_keys:
        raise InputError(
            f"goal.users_accuracy names {format_list(sorted(unknown_keys))}, but the strata are "
            f"{format_list(strata.index, 20)}."
        )
    accuracies = []
    for keys in stratum_keys:
        listed_accuracies = (accuracy_of_key[key] for key in keys if key in accuracy_of_key)
        accuracies.append(next(listed_accuracies, goal.accuracy))
    return np.array(accuracies)
