"""Which pixel-years the label maps vouch for (PALM, section 3.1.2)."""

import logging
import warnings
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from palmap.core.errors import InputError, format_list
from palmap.core.grid import Grid
from palmap.core.samples import Samples
from palmap.data.indices import compute_index, derivable_indices
from palmap.data.labels.legends import classes_of
from palmap.data.maps.class_maps import NO_CODE, find_maps, onto_grid
from palmap.data.paths import RASTER_SUFFIXES, filter_by_suffix, find_files
from palmap.data.settings import LabelSettings, LegendSettings

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class LabelMaps:
    """The label maps on one tile's grid.

    Attributes:
        codes: (map, y, x) land cover types, or NO_CODE.
        pure: (map, y, x) where a pixel is not mixed.
        names: The type of each code that occurs.
        plantations: (y, x) codes of the high-recall map, 0 outside plantations; None without it.
        plantations_pure: (y, x) where that map's pixel is not mixed.
    """

    years: list[int]
    codes: np.ndarray
    pure: np.ndarray
    names: dict[int, str]
    plantations: np.ndarray | None
    plantations_pure: np.ndarray | None

    def codes_of(self, name: str | None, legend: LegendSettings) -> list[int]:
        """Return the codes whose types belong to the class `name`."""
        classes = classes_of(list(self.names.values()), legend)
        return [code for code, found in zip(self.names, classes, strict=True) if found == name]

    def pure_plantations(self, code: int) -> np.ndarray:
        """Return where the high-recall map has `code` over the whole pixel."""
        return np.asarray(self.plantations == code) & np.asarray(self.plantations_pure)

    def trusted(self, plantation: str | None, legend: LegendSettings) -> np.ndarray:
        """Return `codes`, less mixed pixels, ignored types and what the second map disputes."""
        keep = self.pure & ~np.isin(self.codes, self.codes_of("", legend))
        if self.plantations is not None:
            planted = np.isin(self.codes, self.codes_of(plantation, legend))
            keep &= (planted == (self.plantations != 0)) & self.plantations_pure
        return np.where(keep, self.codes, NO_CODE)


def is_label_raster(location: str) -> bool:
    """Tell whether `labels.path` names class rasters, and not points or polygons."""
    return bool(filter_by_suffix(find_files(location, "labels.path"), *RASTER_SUFFIXES))


def read_label_maps(grid: Grid, labels: LabelSettings, legend: LegendSettings) -> LabelMaps:
    files = find_maps(str(labels.path), "labels.path")
    by_year = files.by_year()
    codes, purity = map(np.stack, zip(*(onto_grid(x, grid) for x in by_year.values()), strict=True))
    known = files.names | legend.codes
    if 0 not in known and legend.codes:
        codes[codes == 0] = NO_CODE  # the usual background of a map without a nodata tag
    names = {code: known.get(code, str(code)) for code in np.unique(codes).tolist()}
    names.pop(NO_CODE, None)
    plantations = plantations_pure = None
    if labels.plantation_map:
        layers = find_maps(labels.plantation_map, "labels.plantation_map").layers
        if any(layer.band > 1 for layer in layers):
            raise InputError(
                f"labels.plantation_map: {labels.plantation_map} has several bands. Give one, "
                "with 0 outside plantations."
            )
        plantations, share = onto_grid(layers, grid)
        # Such maps often mark everything but plantations as nodata.
        unmapped = plantations == NO_CODE
        plantations[unmapped] = 0
        plantations_pure = unmapped | (share >= labels.purity)
    return LabelMaps(
        list(by_year), codes, purity >= labels.purity, names, plantations, plantations_pure
    )


def holding_types(trusted: np.ndarray, map_years: list[int], years: np.ndarray) -> np.ndarray:
    """Return the (year, pixel) type that holds at both ends of the interval around each year.

    Years after the last map get that map's type, which `stable_evi` must still confirm.

    Args:
        trusted: (map, pixel) codes.
    """
    types = np.full((len(years), trusted.shape[1]), NO_CODE, dtype=np.int32)
    if len(map_years) == 1:
        types[years == map_years[0]] = trusted[0]
    for (start, before), (end, after) in pairwise(zip(map_years, trusted, strict=True)):
        holds = np.flatnonzero((before == after) & (before != NO_CODE))
        types[np.ix_((years >= start) & (years <= end), holds)] = before[holds]
    types[years > map_years[-1]] = trusted[-1]
    return types


def stable_evi(samples: Samples, last_map: int, tolerance: float) -> np.ndarray:
    """Tell which pixel-years keep their label: all up to the last map, later ones if EVI is stable.

    A pixel is stable if its yearly median EVI stays within `tolerance` of that in the last map's
    year, in every later year that was observed. The shift common to its type in a year is taken
    out first, so that a dry year disqualifies nobody.
    """
    years = samples.column("year")
    later = years > last_map
    if not later.any():
        return ~later
    greenness = _greenness(samples)
    if greenness is None or last_map not in years:
        reason = f"the bands {format_list(samples.bands)} give no EVI or NDVI"
        reason = reason if greenness is None else f"there is no imagery of {last_map}"
        log.warning("No samples are drawn after the last label map: %s", reason)
        return ~later
    info = samples.info.assign(evi=greenness)
    reference = info["evi"].where(years == last_map).groupby(info["group"]).transform("max")
    change = (info["evi"] - reference).where(later)
    common = change.groupby([info["year"], info["label"]]).transform("median")
    # More than the tolerance is no weather: most of the type has changed.
    change -= common.clip(-tolerance, tolerance)
    largest = change.abs().groupby(info["group"]).transform("max")
    return np.asarray(~later | (largest <= tolerance))


def interpolate_classes(
    classes: np.ndarray, map_years: list[int], years: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return (year, pixel) class names between the (map, pixel) `classes`; empty if unknown.

    A pixel that differs between two maps converts in a year drawn evenly from the interval,
    which is the paper's constant rate of conversion (section 3.1.5).
    """
    result = np.full((len(years), classes.shape[1]), "", dtype=object)
    for (start, before), (end, after) in pairwise(zip(map_years, classes, strict=True)):
        inside = (years > start) & (years < end)
        converted = years[inside, None] >= rng.integers(start + 1, end + 1, len(before))
        known = (before != "") & (after != "")
        result[inside] = np.where(known, np.where(converted, after, before), "")
    for year, mapped in zip(map_years, classes, strict=True):
        result[years == year] = mapped
    return result


def _greenness(samples: Samples) -> np.ndarray | None:
    """Return each sample's median EVI, or NDVI where the bands allow no EVI."""
    offered = *samples.bands, *derivable_indices(samples.bands)
    name = next((name for name in ("evi", "ndvi") if name in offered), None)
    if name is None:
        return None
    medians = []
    for run in samples.chunks():
        band = dict(zip(samples.bands, samples.read(run).swapaxes(0, 1), strict=True))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # unobserved years
            medians.append(
                np.nanmedian(band[name] if name in band else compute_index(name, band), 0)
            )
    return np.concatenate(medians)
