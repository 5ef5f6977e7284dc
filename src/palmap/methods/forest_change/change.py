"""Loss and gain (section 7.4), and what of them is plantation (section 8.2.1)."""

from typing import NamedTuple

import numpy as np

from palmap.core.maps import MISSING

NO_DATA = 99
LOSSES = "none", "natural forest cleared", "plantation harvested", "cleared for plantation"
GAINS = "none", "natural regrowth", "plantation"


def held_steady(chances: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return (year, y, x) forest. Under the mask, a pixel has its usual class in every year."""
    return np.where(mask, chances.mean(axis=0) > 0.5, chances > 0.5)


def first_of(events: np.ndarray) -> np.ndarray:
    """Count the first of (interval, ...) events from 1, with 0 for none."""
    return np.where(events.any(axis=0), events.argmax(axis=0) + 1, 0)


class Split(NamedTuple):
    """What a plantation map adds to the extent.

    Attributes:
        planted: (year, ...) where the forest is a plantation.
        loss, gain: (interval, ...) indices of LOSSES and GAINS.
        species: (interval, ...) what was planted after it, or MISSING.
        change: Indices of WITH_PLANTATIONS, from the first year to the last.
    """

    planted: np.ndarray
    loss: np.ndarray
    gain: np.ndarray
    species: np.ndarray
    change: np.ndarray


def split_by_plantations(forest: np.ndarray, species: np.ndarray, known: np.ndarray) -> Split:
    """Judge each unbroken spell of forest as a whole.

    A spell from the record's start is a plantation if the map says so in half of its mapped years.
    One that starts with a gain is if the map ever says so in it, as young stands are mapped late;
    or, if none of its years is mapped, afterwards.

    Args:
        species: (year, ...) the map's, or MISSING.
        known: (year,) whether the map has a layer for a year.
    """
    shown = (species != MISSING) & known[:, None, None]
    later = np.where(shown, species, MISSING)
    for year in range(len(forest) - 2, -1, -1):
        later[year] = np.where(shown[year], later[year], later[year + 1])
    yes = _over_spells(shown, forest)
    mapped = _over_spells(known[:, None, None], forest)
    from_start = np.logical_and.accumulate(forest)
    planted = forest & np.where(
        from_start, (yes > 0) & (2 * yes >= mapped), np.where(mapped > 0, yes > 0, later != MISSING)
    )
    lost, gained = forest[:-1] & ~forest[1:], ~forest[:-1] & forest[1:]
    loss = np.select([~lost, planted[:-1], later[1:] != MISSING], [0, 2, 3], 1)
    natural, is_plantation = (
        forest & ~planted,
        planted[-1] | shown[np.flatnonzero(known)[-1]] & ~forest[-1],
    )
    change = np.where(is_plantation, np.where(natural[0], 4, 5), 2 * natural[0] + natural[-1])
    return Split(planted, loss, gained * (1 + planted[1:]), later[1:], change)


def _over_spells(marks: np.ndarray, forest: np.ndarray) -> np.ndarray:
    """Give each year of a spell the count of marks in that spell."""
    counts = (marks & forest).astype(np.int16)
    for year in range(1, len(forest)):
        counts[year] += counts[year - 1] * forest[year]
    for year in range(len(forest) - 2, -1, -1):
        counts[year] = np.where(forest[year] & forest[year + 1], counts[year + 1], counts[year])
    return counts
