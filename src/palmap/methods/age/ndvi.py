"""Yearly NDVI series, and the checks that an input holds them."""

from typing import NamedTuple

import numpy as np

from palmap.core.errors import InputError, format_list
from palmap.data.bands import MAX_PHYSICAL_VALUE, ROLES, HasBands

MIN_YEARS = 3  # the shortest time window to which the paper fits a curve


class NdviSeries(NamedTuple):
    """The yearly NDVI of some pixels, or of a table's samples.

    Attributes:
        ndvi: (year, pixel) values, NaN where a year was not observed.
        species: (pixel,) indices of the species, or MISSING outside the plantation map.
        canopy: (year, pixel) the canopy index, if stands are dated by their histories.
    """

    ndvi: np.ndarray
    species: np.ndarray
    canopy: np.ndarray | None = None

    def take(self, pixels: np.ndarray | slice) -> "NdviSeries":
        """Return the series of some of the pixels."""
        canopy = None if self.canopy is None else self.canopy[:, pixels]
        return NdviSeries(self.ndvi[:, pixels], self.species[pixels], canopy)

    def has_enough_years(self) -> np.ndarray:
        """Tell for each pixel whether it was observed in enough years to be dated."""
        return np.asarray((~np.isnan(self.ndvi)).sum(axis=0) >= MIN_YEARS)


def mask_out_of_range(ndvi: np.ndarray) -> np.ndarray:
    """Return a copy with NaN for the values outside -1 to 1."""
    return np.where(np.abs(ndvi) <= 1, ndvi, np.nan)


def find_ndvi_band(source: HasBands, path: object) -> str:
    """Return the name of the band to read. An unnamed lone band is taken to be NDVI."""
    if "ndvi" in source.available_bands:
        return "ndvi"
    if len(source.bands) == 1 and source.bands[0] not in ROLES:
        return source.bands[0]
    raise InputError(
        f"{path} has {format_list(source.bands)}. Stand age needs ndvi, or red and nir."
    )


def require_enough_years(observed: np.ndarray, path: object) -> None:
    """Refuse an input in which no pixel can be dated, given its (year, pixel) validity mask."""
    most_years = int(observed.sum(axis=0).max(initial=0))
    if most_years < MIN_YEARS:
        raise InputError(
            f"{path} has at most {most_years} usable years at any pixel, and a stand's age takes "
            f"{MIN_YEARS}. Add years, or widen the season."
        )


def require_ndvi_scale(ndvi: np.ndarray, path: object) -> None:
    """Refuse values that are stored counts, and not yet NDVI."""
    magnitudes = np.abs(ndvi[~np.isnan(ndvi)])
    if not len(magnitudes):
        return
    typical = np.percentile(magnitudes, 75)
    if typical > MAX_PHYSICAL_VALUE:
        raise InputError(
            f"{path} has an NDVI of about {typical:.0f}. Set data.scale to the factor that "
            "brings it within -1 to 1, such as 0.0001."
        )


def require_datable_ndvi(ndvi: np.ndarray, path: object) -> None:
    """Refuse a sample of (year, pixel) values that has too few years, or is not NDVI."""
    require_enough_years(~np.isnan(ndvi), path)
    require_ndvi_scale(ndvi, path)
