"""Species (section 3.1.6) and conversion years, from each pixel's history of classes."""

from collections.abc import Sequence

import numpy as np

from palmap.core.maps import MISSING


def species_by_year(
    planted: np.ndarray, class_votes: np.ndarray, species_votes: np.ndarray, plantation: int | None
) -> np.ndarray:
    """Return the species of each pixel in each of its plantation years, from the yearly votes.

    Args:
        planted: (year, pixel) bool; where the final maps show plantation.
        class_votes: (year, pixel) uint8 class indices; MISSING where a year is unobserved.
        species_votes: (year, pixel) uint8 species indices; MISSING where none was named.
        plantation: The index of the plantation class.

    Returns:
        (year, pixel) uint8 species indices; MISSING outside `planted`.
    """
    observed = class_votes != MISSING
    return carry_species_back(
        planted,
        observed,
        last_observed_species=_last_value_where(species_votes, observed),
        last_voted_species=_last_value_where(species_votes, class_votes == plantation),
    )


def carry_species_back(
    planted: np.ndarray,
    observed: np.ndarray,
    last_observed_species: np.ndarray,
    last_voted_species: np.ndarray,
) -> np.ndarray:
    """Give all plantation years of a pixel one species: that of its last observed year.

    Where the plantation is gone by then, the last year that was voted plantation decides.

    Args:
        planted: (year, ...) bool; where the final maps show plantation.
        observed: (year, ...) bool; where a year has valid observations.
        last_observed_species: (...) uint8; the species in the last observed year.
        last_voted_species: (...) uint8; the species in the last year voted plantation, or MISSING.

    Returns:
        (year, ...) uint8 species indices; MISSING outside `planted`.
    """
    still_standing = np.zeros(last_observed_species.shape, dtype=bool)
    for planted_in_year, observed_in_year in zip(planted, observed, strict=True):
        still_standing = np.where(observed_in_year, planted_in_year, still_standing)
    never_voted = last_voted_species == MISSING
    species = np.where(still_standing | never_voted, last_observed_species, last_voted_species)
    return np.where(planted, species, np.uint8(MISSING))


def _last_value_where(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return each pixel's value in the last year that a (year, pixel) mask marks, or MISSING."""
    last_values = np.full(values.shape[1], MISSING, dtype=np.uint8)
    for values_in_year, mask_in_year in zip(values, mask, strict=True):
        np.copyto(last_values, values_in_year, where=mask_in_year)
    return last_values


def conversion_year(
    classes: np.ndarray, years: Sequence[int], target_class: int | None
) -> np.ndarray:
    """Return the last year in which each pixel changed into a class.

    Args:
        classes: (year, ...) uint8 class indices. A change across MISSING years is dated to the
            year in which it is first seen.
        years: The year of each layer.
        target_class: The index of the class. With None, any change counts.

    Returns:
        (...) uint16 years; 0 where there is no such change.
    """
    conversions = np.zeros(classes.shape[1:], dtype=np.uint16)
    previous = np.full(classes.shape[1:], MISSING, dtype=np.uint8)
    for year, current in zip(years, classes, strict=True):
        converted = (current != previous) & (current != MISSING) & (previous != MISSING)
        if target_class is not None:
            converted &= current == target_class
        conversions[converted] = year
        previous = np.where(current == MISSING, previous, current)
    return conversions
