"""The canopy index: one value a year that is high under trees, and falls when they are felled."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from palmap.core.samples import Samples
from palmap.data.bands import MAX_PHYSICAL_VALUE
from palmap.kernels.medians import NO_BAND, IndexBands, median_index, median_of_valid

# About how far NBR lies lower on open land than under trees. Every index is scaled to match.
OPEN_LAND_CONTRAST = 0.3
_MAX_CLOSED_DEFICIT = 0.1
_HAZE_BANDS = "blue", "red"


class CanopyIndex(NamedTuple):
    """How the index is made from an input's bands.

    Attributes:
        name: What the index is known as.
        bands: Two bands, whose normalised difference it is; or one, which holds it.
        gain: The factor that makes a clearing about as deep as it is in NBR.
    """

    name: str
    bands: tuple[str, ...]
    gain: float = 1.0

    def bands_to_read(self, available: Collection[str]) -> list[str]:
        """Return its own bands, and those that reveal unmasked cloud if they are available."""
        return [*self.bands, *(_HAZE_BANDS if set(_HAZE_BANDS) <= set(available) else ())]

    def of_year(
        self, values: np.ndarray, bands: Sequence[str], coding: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the median over a year's dates, without those that haze or cloud has spoilt.

        Args:
            values: (date, band, pixel) physical values with NaN for gaps, or stored numbers.
            bands: Their names. If blue and red are among them, they reveal unmasked cloud.
            coding: For stored numbers, their (date, band, 3) scale, offset and missing number.

        Returns:
            (pixel,) float32; NaN where no date is clear.
        """
        first, second = (*self.bands, None)[:2]
        names = first, second, *_HAZE_BANDS
        positions = (bands.index(name) if name in bands else NO_BAND for name in names)
        return median_index(values, coding, IndexBands(*positions)) * np.float32(self.gain)

    def of_samples(self, samples: Samples) -> np.ndarray:
        """Return the (sample,) index of pixel-years."""
        chunks = (self.of_year(samples.read(chunk), samples.bands) for chunk in samples.chunks())
        return np.concatenate(list(chunks))


# The best first: short-wave infrared shows a clearing for years, and weeds hide it from NDVI within
# months.
_KNOWN_INDICES = (
    CanopyIndex("NBR", ("nir", "swir2")),
    CanopyIndex("NBR", ("nir_narrow", "swir2")),
    CanopyIndex("NBR", ("nbr",)),
    CanopyIndex("NDMI", ("nir", "swir1"), 1.3),
    CanopyIndex("NDMI", ("nir_narrow", "swir1"), 1.3),
    CanopyIndex("NDMI", ("ndmi",), 1.3),
    CanopyIndex("NDMI", ("lswi",), 1.3),
    CanopyIndex("NDVI", ("ndvi",)),
    CanopyIndex("NDVI", ("nir", "red")),
    CanopyIndex("NDVI", ("nir_narrow", "red")),
    CanopyIndex("EVI", ("evi",)),
)
# The value above which each shows a closed canopy, after its gain.
LEAST_CLOSED_CANOPY = {"NBR": 0.5, "NDMI": 0.25, "NDVI": 0.7, "EVI": 0.42}


def known_index(bands: Collection[str]) -> CanopyIndex | None:
    """Return the best spectral index that some bands allow, or None if they allow none."""
    return next((index for index in _KNOWN_INDICES if set(index.bands) <= set(bands)), None)


def estimate_closed_canopy(index: CanopyIndex, values: np.ndarray) -> float:
    """Return the usual value of a known index under trees, from values of any land."""
    least = LEAST_CLOSED_CANOPY[index.name]
    under_trees = values[values >= least]
    return float(np.median(under_trees)) if len(under_trees) else least


def has_closed_canopy(canopy: np.ndarray) -> np.ndarray:
    """Tell which pixels mostly have trees, from their (year, pixel) index less a forest's."""
    return median_of_valid(canopy) > -_MAX_CLOSED_DEFICIT


def choose_index(
    samples: Samples, has_trees: np.ndarray, is_open: np.ndarray
) -> CanopyIndex | None:
    """Return a known index, or else the band that best tells trees from open land, as radar may.

    Args:
        samples: Labelled pixel-years.
        has_trees, is_open: (sample,) bool, which of them are forest or plantation, and which not.

    Returns:
        None if no known index can be made, and the labels show no contrast.
    """
    index = known_index(samples.bands)
    if index and (np.abs(index.of_samples(samples)) <= MAX_PHYSICAL_VALUE).any():
        return index
    if not (has_trees.any() and is_open.any()):
        return None
    best_index = None
    best_separation = 0.0
    for band in samples.bands:
        values = CanopyIndex(band, (band,)).of_samples(samples)
        under_trees, in_open = (values[mask & ~np.isnan(values)] for mask in (has_trees, is_open))
        if not (len(under_trees) and len(in_open)):
            continue
        contrast = float(np.median(under_trees) - np.median(in_open))
        separation = abs(contrast) / float(under_trees.std() + np.finfo(np.float32).eps)
        if separation > best_separation:
            best_index = CanopyIndex(band, (band,), OPEN_LAND_CONTRAST / contrast)
            best_separation = separation
    return best_index
