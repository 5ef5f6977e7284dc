"""Species and conversion years, from a pixel's history of classes (PALM, section 3.1.6)."""

import numpy as np

from palmap.core.maps import MISSING


def carry_species_back(
    planted: np.ndarray, observed: np.ndarray, at_end: np.ndarray, at_last_vote: np.ndarray
) -> np.ndarray:
    """Give every plantation year of a pixel one species: that seen in its last observed year.

    Where the plantation is gone by then, the last year that was voted plantation speaks instead.

    Args:
        planted: (year, ...) where the final maps show plantation.
        observed: (year, ...) where a year has valid observations.
        at_end: (...) the species in the last observed year.
        at_last_vote: (...) the species in the last year voted plantation, or MISSING.
    """
    standing = np.zeros(at_end.shape, dtype=bool)
    for plantation, seen in zip(planted, observed, strict=True):
        standing = np.where(seen, plantation, standing)
    species = np.where(standing | (at_last_vote == MISSING), at_end, at_last_vote)
    return np.where(planted, species, np.uint8(MISSING))


def species_by_year(
    planted: np.ndarray, voted: np.ndarray, seen: np.ndarray, plantation: int | None
) -> np.ndarray:
    """Carry species back, given the (year, pixel) votes and the species that each year showed."""
    observed = voted != MISSING
    return carry_species_back(
        planted, observed, _latest(seen, observed), _latest(seen, voted == plantation)
    )


def _latest(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Return each pixel's value in the last year that `where` marks, or MISSING."""
    latest = np.full(values.shape[1], MISSING, dtype=np.uint8)
    for year, marked in zip(values, where, strict=True):
        np.copyto(latest, year, where=marked)
    return latest


def conversion_year(classes: np.ndarray, years: tuple[int, ...], into: int | None) -> np.ndarray:
    """Return the last year in which each pixel changed into the class `into`, or into any; else 0.

    Args:
        classes: (year, ...) class indices. A change across MISSING years is dated when it is seen.
    """
    found = np.zeros(classes.shape[1:], dtype=np.uint16)
    before = np.full(classes.shape[1:], MISSING, dtype=np.uint8)
    for year, now in zip(years, classes, strict=True):
        changed = (now != before) & (now != MISSING) & (before != MISSING)
        found[changed if into is None else changed & (now == into)] = year
        before = np.where(now == MISSING, before, now)
    return found
