"""The clearings and plantings in a history, read off its final classes so that the two agree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from palmap.core.changes import History
from palmap.core.maps import MISSING
from palmap.models.history.phases import Cover

# The bits of a year's marks. They show what its class does not, such as a replanting.
CLEARS = 1
PLANTS = 2
# The years for which cleared land may lie bare before it is planted. Until they have passed, nobody
# can say that it was cleared without planting.
FALLOW_YEARS = 3


class Events(NamedTuple):
    """The (year, pixel) masks of the years in which something happens.

    Attributes:
        clearing: Trees are felled, or other land is cleared and then planted.
        planting: A stand is planted, or replanted.
        regrowth: The land is forest again.
    """

    clearing: np.ndarray
    planting: np.ndarray
    regrowth: np.ndarray


class LastStand(NamedTuple):
    """What led to each pixel's last year, as (pixel,) arrays. A year of 0 stands for none.

    Attributes:
        clearing_year: Of the last trees that were felled; without any, of other land before a
            planting.
        planting_year: Of the stand that is there last.
        prior_class: The index of what stood there before the clearing or the planting, or MISSING.
        history: The `History`, or MISSING for a pixel without classes.
    """

    clearing_year: np.ndarray
    planting_year: np.ndarray
    prior_class: np.ndarray
    history: np.ndarray


def find_events(classes: np.ndarray, marks: np.ndarray, covers: Sequence[Cover]) -> Events:
    """Return the events of some histories.

    Args:
        classes: (year, pixel) uint8 class indices in consecutive years, or MISSING.
        marks: (year, pixel) uint8 `CLEARS` and `PLANTS` of the decoded states.
        covers: The part that each class plays.
    """
    cover = covers_of(classes, covers)
    before = np.concatenate([cover[:1], cover[:-1]])
    # Marks repeat in the years before the first observed one and after the last.
    is_new_mark = np.concatenate([np.zeros_like(marks[:1], bool), marks[1:] != marks[:-1]])
    was_known = before != MISSING

    is_replanted = is_new_mark & (marks & PLANTS > 0)
    planting = (cover == Cover.PLANTATION) & was_known & ((before != cover) | is_replanted)
    had_trees = (before == Cover.FOREST) | (before == Cover.PLANTATION)
    felling = had_trees & ((cover == Cover.OPEN) | planting)
    is_planted_soon = planting.copy()
    for years_ahead in range(1, FALLOW_YEARS + 1):
        is_planted_soon[:-years_ahead] |= planting[years_ahead:]
    scrub_clearing = is_new_mark & (marks & CLEARS > 0) & (before == Cover.OPEN) & is_planted_soon
    for years_back in range(1, FALLOW_YEARS + 1):  # that only completes the felling
        scrub_clearing[years_back:] &= ~felling[:-years_back]
    regrowth = (cover == Cover.FOREST) & was_known & (before != cover)
    return Events(felling | scrub_clearing, planting, regrowth)


def describe_last_stand(
    classes: np.ndarray, marks: np.ndarray, covers: Sequence[Cover], years: np.ndarray
) -> LastStand:
    """Return the dates and the kind of each history. The other arguments are `find_events`'s.

    Args:
        years: (year, 1) or (year, pixel), the year of each row. Rows past the end of a record
            repeat its last.
    """
    events = find_events(classes, marks, covers)
    cover = covers_of(classes, covers)
    felling = events.clearing.copy()
    felling[1:] &= cover[:-1] != Cover.OPEN
    ends_planted = cover[-1] == Cover.PLANTATION

    # Each is the row of a year, or 0 for none: nothing happens in the first.
    planted = _last_row(events.planting) * ends_planted
    felled = _last_row(felling)
    cleared = np.where(felled > 0, felled, _last_row(events.clearing) * ends_planted)
    changed = np.where(cleared > 0, cleared, planted)
    prior_class = _value_in_row(np.roll(classes, 1, axis=0), changed, none=MISSING)
    prior_cover = covers_of(prior_class, covers)

    was_ever_forest = (cover == Cover.FOREST).any(axis=0)
    clearing_year = _value_in_row(years, cleared, none=0)
    is_recent = clearing_year > years[-1] - FALLOW_YEARS
    kinds = [
        (cover[-1] == MISSING, MISSING),
        (ends_planted & (planted == 0), History.OLDER_PLANTATION),
        (ends_planted & (prior_cover == Cover.FOREST), History.FOREST_TO_PLANTATION),
        (ends_planted & (prior_cover == Cover.OPEN), History.OTHER_TO_PLANTATION),
        (ends_planted & was_ever_forest, History.CONVERTED_AND_REPLANTED),
        (ends_planted, History.REPLANTING),
        ((cover[-1] == Cover.FOREST) & events.regrowth.any(axis=0), History.REGROWTH),
        (cover[-1] == Cover.FOREST, History.STABLE_FOREST),
        ((cleared > 0) & is_recent, History.RECENTLY_CLEARED),
        (cleared > 0, History.CLEARED),
    ]
    conditions, choices = zip(*kinds, strict=True)
    return LastStand(
        clearing_year=clearing_year.astype(np.uint16),
        planting_year=_value_in_row(years, planted, none=0).astype(np.uint16),
        prior_class=prior_class.astype(np.uint8),
        history=np.select(conditions, choices, History.OTHER_LAND).astype(np.uint8),
    )


def covers_of(classes: np.ndarray, covers: Sequence[Cover]) -> np.ndarray:
    """Turn class indices into their `Cover`, as uint8. MISSING stays as it is."""
    cover_of_class = np.full(MISSING + 1, MISSING, np.uint8)
    cover_of_class[: len(covers)] = covers
    return cover_of_class.take(classes)


def _last_row(mask: np.ndarray) -> np.ndarray:
    """Return each pixel's last row that a (year, pixel) mask marks, or 0."""
    rows = np.arange(len(mask), dtype=np.uint8)[:, None]
    return np.asarray((mask * rows).max(axis=0), np.intp)


def _value_in_row(values: np.ndarray, rows: np.ndarray, none: int) -> np.ndarray:
    """Return each pixel's value in its own row of (year, pixel) values, or `none` for row 0."""
    return np.where(rows > 0, np.take_along_axis(values, rows[None], axis=0)[0], none)
