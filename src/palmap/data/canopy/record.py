"""A pixel's yearly canopy index, with what each year is compared to."""

from typing import NamedTuple

import numpy as np

from palmap.kernels.medians import median_of_valid

# The standard deviation of a normal value, over the median step between two such values.
_NOISE_PER_STEP = 1 / (0.6745 * 2**0.5)
# Two ordinary steps join a pixel's own, or a short record would take its clearing for noise.
_ORDINARY_STEPS = 0.02, 0.02


class CanopyRecord(NamedTuple):
    """The yearly index of some pixels. All fields but `noise` are (year, pixel).

    Attributes:
        value: The index; NaN in a year without a clear date.
        previous: The last value before the year; NaN if there is none.
        recent: The median of the last three values before the year, which one bad year cannot move.
        follows_gap: True if the year before has no value.
        noise: (pixel,) the standard deviation of a value while nothing changes.
    """

    value: np.ndarray
    previous: np.ndarray
    recent: np.ndarray
    follows_gap: np.ndarray
    noise: np.ndarray

    @classmethod
    def from_values(cls, canopy: np.ndarray) -> "CanopyRecord":
        """Make the record of (year, pixel) values, whose years follow each other without a gap."""
        canopy = canopy.astype(np.float32, copy=False)
        previous = np.empty_like(canopy)
        recent = np.empty_like(canopy)
        last_three = np.full((3, canopy.shape[1]), np.nan, np.float32)
        for year, values in enumerate(canopy):
            oldest, middle, newest = last_three
            previous[year] = newest
            recent[year] = np.clip(newest, np.minimum(oldest, middle), np.maximum(oldest, middle))
            shifted = np.where(np.isnan(newest), values, [middle, newest, values])
            np.copyto(last_three, shifted, where=~np.isnan(values))

        follows_gap = np.ones(canopy.shape, bool)
        follows_gap[1:] = np.isnan(canopy[:-1])
        steps = np.abs(canopy - previous)
        steps[steps == 0] = np.nan  # a composite has filled a gap with the value of another year
        ordinary_steps = np.outer(_ORDINARY_STEPS, np.ones(canopy.shape[1])).astype(np.float32)
        noise = median_of_valid(np.concatenate([steps, ordinary_steps])) * _NOISE_PER_STEP
        return cls(canopy, previous, recent, follows_gap, noise)
