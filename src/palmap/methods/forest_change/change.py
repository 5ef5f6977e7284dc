"""Forest extent, loss and gain (section 7.4), and what of them is plantation (section 8.2.1).

An interval is the step from one year of the record to the next. A spell is an unbroken run of
years in which a pixel is forest.
"""

from typing import NamedTuple

import numpy as np

from palmap.core.changes import CHANGE_CLASSES_WITH_PLANTATIONS
from palmap.core.maps import MISSING

NO_DATA = 99  # the code in the rasters of extent, loss and gain

LOSS_TYPES = "none", "natural forest cleared", "plantation harvested", "cleared for plantation"
NO_LOSS, CLEARING, HARVEST, CONVERSION = range(len(LOSS_TYPES))
GAIN_TYPES = "none", "natural regrowth", "plantation"
NO_GAIN, REGROWTH, PLANTATION_GAIN = range(len(GAIN_TYPES))

_FOREST_TO_PLANTATION = CHANGE_CLASSES_WITH_PLANTATIONS.index("forest to plantation")
_OTHER_PLANTATION = CHANGE_CLASSES_WITH_PLANTATIONS.index("other plantation")


class ForestChange(NamedTuple):
    """Where there is forest, and where that changes.

    Attributes:
        extent: (year, y, x) True for forest.
        loss, gain: (interval, y, x) True where forest ends, or begins.
    """

    extent: np.ndarray
    loss: np.ndarray
    gain: np.ndarray

    @classmethod
    def from_extent(cls, extent: np.ndarray) -> "ForestChange":
        before = extent[:-1]
        after = extent[1:]
        return cls(extent, loss=before & ~after, gain=~before & after)


class PlantationChange(NamedTuple):
    """What a plantation map tells about the forest's change.

    Attributes:
        is_plantation: (year, y, x) True where the forest is a plantation.
        loss_type, gain_type: (interval, y, x) indices of `LOSS_TYPES` and `GAIN_TYPES`.
        next_species: (interval, y, x) the first species that is mapped after it, or MISSING.
        change_class: (y, x) indices of `CHANGE_CLASSES_WITH_PLANTATIONS`, from the first year to
            the last.
    """

    is_plantation: np.ndarray
    loss_type: np.ndarray
    gain_type: np.ndarray
    next_species: np.ndarray
    change_class: np.ndarray


def forest_extent(probability: np.ndarray, no_change_mask: np.ndarray) -> np.ndarray:
    """Return (year, y, x) forest. Under the mask, a pixel has its usual class in every year."""
    return np.where(no_change_mask, probability.mean(axis=0) > 0.5, probability > 0.5)


def first_interval(events: np.ndarray) -> np.ndarray:
    """Return the number of the first of (interval, y, x) events, from 1, or 0 if there is none."""
    return np.where(events.any(axis=0), events.argmax(axis=0) + 1, 0)


def change_class(extent: np.ndarray) -> np.ndarray:
    """Return (y, x) indices of `CHANGE_CLASSES`, from the first year of an extent to its last."""
    return np.asarray(2 * extent[0] + extent[-1])


def split_by_plantations(
    change: ForestChange, species: np.ndarray, is_mapped_year: np.ndarray
) -> PlantationChange:
    """Tell clearing from harvest, and regrowth from planting.

    Args:
        change: The forest in each year, plantations included.
        species: (year, y, x) the plantation map's species, or MISSING.
        is_mapped_year: (year,) True where the plantation map has a layer.
    """
    has_species = (species != MISSING) & is_mapped_year[:, None, None]
    next_species = np.where(has_species, species, MISSING)
    for year in reversed(range(len(species) - 1)):
        next_species[year] = np.where(has_species[year], next_species[year], next_species[year + 1])
    is_planted_later = next_species != MISSING
    is_plantation = _plantation_spells(change.extent, has_species, is_mapped_year, is_planted_later)

    loss_type = np.select(
        [~change.loss, is_plantation[:-1], is_planted_later[1:]],
        [NO_LOSS, HARVEST, CONVERSION],
        CLEARING,
    )
    gain_type = np.select([~change.gain, is_plantation[1:]], [NO_GAIN, PLANTATION_GAIN], REGROWTH)

    natural_forest = change.extent & ~is_plantation
    last_mapped_year = np.flatnonzero(is_mapped_year)[-1]
    is_planted_without_canopy = has_species[last_mapped_year] & ~change.extent[-1]
    overall_class = np.where(
        is_plantation[-1] | is_planted_without_canopy,
        np.where(natural_forest[0], _FOREST_TO_PLANTATION, _OTHER_PLANTATION),
        change_class(natural_forest),
    )
    return PlantationChange(is_plantation, loss_type, gain_type, next_species[1:], overall_class)


def _plantation_spells(
    extent: np.ndarray,
    has_species: np.ndarray,
    is_mapped_year: np.ndarray,
    is_planted_later: np.ndarray,
) -> np.ndarray:
    """Return the (year, y, x) forest that is plantation, judging each spell as a whole.

    A spell from the record's start is a plantation if the map says so in half of its mapped years.
    One that starts with a gain is if the map ever says so in it, as young stands are mapped late;
    or, if none of its years is mapped, afterwards.
    """
    plantation_years = _count_in_spells(has_species, extent)
    mapped_years = _count_in_spells(is_mapped_year[:, None, None], extent)
    is_first_spell = np.logical_and.accumulate(extent)
    if_first_spell = (plantation_years > 0) & (2 * plantation_years >= mapped_years)
    if_later_spell = np.where(mapped_years > 0, plantation_years > 0, is_planted_later)
    return np.asarray(extent & np.where(is_first_spell, if_first_spell, if_later_spell))


def _count_in_spells(condition: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """Give each year of a spell the number of that spell's years in which a condition holds."""
    counts = (condition & extent).astype(np.int16)
    for year in range(1, len(extent)):
        counts[year] += counts[year - 1] * extent[year]
    for year in reversed(range(len(extent) - 1)):
        counts[year] = np.where(extent[year] & extent[year + 1], counts[year + 1], counts[year])
    return counts
