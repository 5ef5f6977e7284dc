"""A pixel's yearly canopy index, with what each year is compared to."""

from typing import NamedTuple

import numpy as np

from palmap.data.canopy.index import has_closed_canopy
from palmap.kernels.medians import median_of_valid

# The standard deviation of a normal value, over the median step between two such values.
_NOISE_PER_STEP = 1 / (0.6745 * 2**0.5)
# So many ordinary steps join a pixel's own, or a short record would take its clearing for noise.
_ORDINARY_STEP_COUNT = 4
DEFAULT_ORDINARY_STEP = 0.035
# An ordinary step is this many times the median, since noise differs much between pixels.
_ORDINARY_PER_MEDIAN = 1.3
_MIN_STEPS = 50  # from which it is measured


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
    def from_values(cls, canopy: np.ndarray, ordinary_step: float) -> "CanopyRecord":
        """Make the record of some values.

        Args:
            canopy: (year, pixel) with a row for every year; NaN where there is no value.
            ordinary_step: From `measure_ordinary_step`.
        """
        canopy = canopy.astype(np.float32, copy=False)
        previous = np.empty_like(canopy)
        recent = np.empty_like(canopy)
        # From this start, the median of one value is itself, and that of two is the higher.
        last_three = np.tile(np.array([[np.nan], [-np.inf], [np.inf]], np.float32), canopy.shape[1])
        for year, values in enumerate(canopy):
            oldest, middle, newest = last_three
            previous[year] = np.where(newest < np.inf, newest, np.nan)
            recent[year] = np.clip(newest, np.minimum(oldest, middle), np.maximum(oldest, middle))
            np.copyto(last_three, [middle, newest, values], where=~np.isnan(values))

        follows_gap = np.ones(canopy.shape, bool)
        follows_gap[1:] = np.isnan(canopy[:-1])
        steps = np.abs(canopy - previous)
        steps[steps == 0] = np.nan  # a composite has filled a gap with the value of another year
        ordinary_steps = np.full((_ORDINARY_STEP_COUNT, canopy.shape[1]), ordinary_step, np.float32)
        noise = median_of_valid(np.concatenate([steps, ordinary_steps])) * _NOISE_PER_STEP
        return cls(canopy, previous, recent, follows_gap, noise)


def measure_ordinary_step(canopy: np.ndarray) -> float:
    """Return how far the index of trees moves from year to year while nothing happens.

    Args:
        canopy: (year, pixel) index of a sample of the region, less that of a closed canopy.
    """
    steps = np.abs(np.diff(canopy[:, has_closed_canopy(canopy)], axis=0))
    steps = steps[steps > 0]
    if len(steps) < _MIN_STEPS:
        return DEFAULT_ORDINARY_STEP
    return _ORDINARY_PER_MEDIAN * float(np.median(steps))
