"""Regional shifts of the canopy index: a drought, smoke or a new sensor moves all forest alike."""

import numpy as np

from palmap.data.canopy.index import has_closed_canopy

_MIN_PIXELS = 50
# A pixel whose last value lay further under a closed canopy is regrowing, and does not count.
_LAST_DEFICIT = 0.2
# A larger fall that lasts is a clearing of most of a small area.
_MAX_LASTING_FALL = 0.2


def regional_shifts(canopy: np.ndarray) -> np.ndarray:
    """Return what each year adds to the index of the trees that stand through it.

    Pixels are compared with their own last value, so it does not matter which of them a year shows.

    Args:
        canopy: (year, pixel) index of a sample of the region, less that of a closed canopy; NaN
            where unobserved.

    Returns:
        (year,) float32 shifts with a median of 0. All are 0 if there are too few trees to tell.
    """
    canopy = canopy[:, has_closed_canopy(canopy)]
    last_values = np.full(canopy.shape[1], np.nan, np.float32)  # without their year's shift
    shifts = np.zeros(len(canopy), np.float32)
    lasting_shift = 0.0
    for year, values in enumerate(canopy):
        references = np.where(last_values > -_LAST_DEFICIT, last_values, np.nan)
        shift = _commonest(values - references)
        if shift is None:
            shift = lasting_shift
        elif lasting_shift - shift <= _MAX_LASTING_FALL:
            lasting_shift = shift
        else:
            later_shifts = (_commonest(later - references) for later in canopy[year + 1 :])
            next_shift = next((later for later in later_shifts if later is not None), shift)
            if next_shift < (shift + lasting_shift) / 2:
                shift = lasting_shift
        shifts[year] = shift
        np.copyto(last_values, values - shifts[year], where=~np.isnan(values))
    return shifts - np.median(shifts)


def _commonest(steps: np.ndarray) -> float | None:
    """Return the middle of the densest half, which clearings do not drag as they drag a median."""
    steps = np.sort(steps[~np.isnan(steps)])
    if len(steps) < _MIN_PIXELS:
        return None
    half = len(steps) // 2
    start = int((steps[half:] - steps[: len(steps) - half]).argmin())
    return float(steps[start + half // 2])
