"""Label maps, and the pixel-years whose label they make certain (PALM, section 3.1.2).

A label map gives the land cover type of every pixel in one year, as the paper's RSPO maps do. The
plantation map, the paper's TP data set, has high recall: it misses few plantations.
"""

import logging
import warnings
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from palmap.core.errors import InputError, format_list
from palmap.core.grid import Grid
from palmap.core.samples import Samples
from palmap.data.indices import compute_index, derivable_indices
from palmap.data.labels.legends import labels_to_classes
from palmap.data.maps.class_maps import NO_CODE, find_maps
from palmap.data.maps.resampling import resample_to_grid
from palmap.data.paths import RASTER_SUFFIXES, filter_by_suffix, find_files
from palmap.data.settings import LabelSettings, LegendSettings

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class LabelMaps:
    """The label maps and the plantation map, on one tile's grid.

    Attributes:
        years: The year of each label map, ascending.
        codes: (map, y, x) int32 codes of land cover types, or NO_CODE.
        is_pure: (map, y, x) bool, where a pixel is not mixed.
        type_names: The name of the type of each code that occurs, by ascending code.
        plantation_codes: (y, x) int32 codes of the plantation map, 0 outside plantations; None if
            there is no such map.
        plantations_pure: (y, x) bool, where the plantation map's pixel is not mixed; or None.
    """

    years: list[int]
    codes: np.ndarray
    is_pure: np.ndarray
    type_names: dict[int, str]
    plantation_codes: np.ndarray | None
    plantations_pure: np.ndarray | None

    def codes_of_class(self, class_name: str | None, legend: LegendSettings) -> list[int]:
        """Return the codes whose types belong to a class. Ignored types belong to the class ""."""
        classes = labels_to_classes(list(self.type_names.values()), legend)
        return [
            code for code, name in zip(self.type_names, classes, strict=True) if name == class_name
        ]

    def pure_plantations(self, code: int) -> np.ndarray:
        """Return the (y, x) mask of where the plantation map has `code` over the whole pixel."""
        return np.asarray(self.plantation_codes == code) & np.asarray(self.plantations_pure)

    def confident_codes(self, plantation: str | None, legend: LegendSettings) -> np.ndarray:
        """Return `codes`, with NO_CODE where a pixel is mixed, ignored or disputed.

        A pixel is disputed if it is of the class `plantation` and the plantation map lacks it, or
        if it is of another class and the plantation map has it.
        """
        confident = self.is_pure & ~np.isin(self.codes, self.codes_of_class("", legend))
        if self.plantation_codes is not None:
            is_plantation = np.isin(self.codes, self.codes_of_class(plantation, legend))
            confident &= (is_plantation == (self.plantation_codes != 0)) & self.plantations_pure
        return np.where(confident, self.codes, NO_CODE)


def is_label_raster(location: str) -> bool:
    """Tell whether `labels.path` names class rasters, and not points or polygons."""
    return bool(filter_by_suffix(find_files(location, "labels.path"), *RASTER_SUFFIXES))


def read_label_maps(grid: Grid, labels: LabelSettings, legend: LegendSettings) -> LabelMaps:
    """Read the label maps, and the plantation map if there is one, onto a grid.

    Args:
        grid: The imagery's grid. The maps may be on any other.
        labels: The maps' paths, and the purity that a pixel needs.
        legend: Its `codes` name the types, in preference to the names in the files.
    """
    map_files = find_maps(str(labels.path), "labels.path")
    layers_by_year = map_files.by_year()
    resampled = (resample_to_grid(layers, grid) for layers in layers_by_year.values())
    codes, purity = map(np.stack, zip(*resampled, strict=True))

    legend_names = map_files.class_names | legend.codes
    if legend.codes and 0 not in legend_names:
        codes[codes == 0] = NO_CODE  # the usual background of a map without a nodata tag
    names = {code: legend_names.get(code, str(code)) for code in np.unique(codes).tolist()}
    names.pop(NO_CODE, None)

    plantations = plantations_pure = None
    if labels.plantation_map:
        plantations, plantations_pure = _read_plantations(
            labels.plantation_map, grid, labels.purity
        )
    return LabelMaps(
        years=list(layers_by_year),
        codes=codes,
        is_pure=purity >= labels.purity,
        type_names=names,
        plantation_codes=plantations,
        plantations_pure=plantations_pure,
    )


def persistent_types(
    confident_codes: np.ndarray, map_years: list[int], years: np.ndarray
) -> np.ndarray:
    """Return each pixel-year's type, where the maps before and after it agree (section 3.1.2).

    Years after the last map get that map's type, which `has_stable_evi` must still confirm.

    Args:
        confident_codes: (map, pixel) int32 codes, or NO_CODE.
        map_years: The year of each map, ascending.
        years: (year,) the years to label.

    Returns:
        (year, pixel) int32 codes; NO_CODE where the type is uncertain.
    """
    types = np.full((len(years), confident_codes.shape[1]), NO_CODE, dtype=np.int32)
    if len(map_years) == 1:
        types[years == map_years[0]] = confident_codes[0]
    for (start, before), (end, after) in pairwise(zip(map_years, confident_codes, strict=True)):
        in_interval = (years >= start) & (years <= end)
        unchanged = np.flatnonzero((before == after) & (before != NO_CODE))
        types[np.ix_(in_interval, unchanged)] = before[unchanged]
    types[years > map_years[-1]] = confident_codes[-1]
    return types


def has_stable_evi(samples: Samples, last_map_year: int, tolerance: float) -> np.ndarray:
    """Tell which pixel-years keep their label after the last label map (section 3.1.2).

    A pixel is stable if its yearly median EVI stays within `tolerance` of that in the last map's
    year, in every later year that was observed. The shift common to its type in a year is taken
    out first, so that a dry year disqualifies no pixel.

    Args:
        samples: Pixel-years with a `label`, and with a `group` for each pixel.
        last_map_year: The year of the last label map.
        tolerance: The largest change allowed, in units of EVI.

    Returns:
        (sample,) bool: true up to the last map's year, and afterwards for stable pixels.
    """
    years = samples.column("year")
    is_later = years > last_map_year
    if not is_later.any():
        return ~is_later
    median_evi = _median_evi(samples)
    if median_evi is None or last_map_year not in years:
        if median_evi is None:
            reason = f"the bands {format_list(samples.bands)} give no EVI or NDVI"
        else:
            reason = f"there is no imagery of {last_map_year}"
        log.warning("No samples are drawn after the last label map: %s", reason)
        return ~is_later

    info = samples.info.assign(evi=median_evi)
    baseline = info["evi"].where(years == last_map_year).groupby(info["group"]).transform("max")
    change = (info["evi"] - baseline).where(is_later)
    common_shift = change.groupby([info["year"], info["label"]]).transform("median")
    # A shift past the tolerance is not weather: most of the type has changed.
    change -= common_shift.clip(-tolerance, tolerance)
    largest_change = change.abs().groupby(info["group"]).transform("max")
    return np.asarray(~is_later | (largest_change <= tolerance))


def interpolate_classes(
    map_classes: np.ndarray, map_years: list[int], years: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Fill in the years between the maps, at a constant rate of conversion (section 3.1.5).

    Args:
        map_classes: (map, pixel) class names; empty where unknown.
        map_years: The year of each map, ascending.
        years: (year,) the years to fill in.
        rng: Draws, evenly from the interval, the year in which a pixel that differs converts.

    Returns:
        (year, pixel) class names; empty where unknown, and outside the maps' years.
    """
    classes = np.full((len(years), map_classes.shape[1]), "", dtype=object)
    for (start, before), (end, after) in pairwise(zip(map_years, map_classes, strict=True)):
        in_interval = (years > start) & (years < end)
        conversion_years = rng.integers(start + 1, end + 1, len(before))
        converted = years[in_interval, None] >= conversion_years
        in_both_maps = (before != "") & (after != "")
        classes[in_interval] = np.where(in_both_maps, np.where(converted, after, before), "")
    for map_year, mapped in zip(map_years, map_classes, strict=True):
        classes[years == map_year] = mapped
    return classes


def _read_plantations(
    location: str, grid: Grid, min_purity: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the plantation map's (y, x) codes, 0 outside plantations, and where it is pure."""
    layers = find_maps(location, "labels.plantation_map").layers
    if any(layer.band > 1 for layer in layers):
        raise InputError(
            f"labels.plantation_map: {location} has several bands. Give one, "
            "with 0 outside plantations."
        )
    codes, purity = resample_to_grid(layers, grid)
    # Such maps often mark everything but plantations as nodata.
    unmapped = codes == NO_CODE
    codes[unmapped] = 0
    return codes, unmapped | (purity >= min_purity)


def _median_evi(samples: Samples) -> np.ndarray | None:
    """Return each pixel-year's median EVI; NDVI if the bands give no EVI, and None if neither."""
    available = (*samples.bands, *derivable_indices(samples.bands))
    index_name = next((name for name in ("evi", "ndvi") if name in available), None)
    if index_name is None:
        return None
    medians = []
    for chunk in samples.chunks():
        bands = dict(zip(samples.bands, samples.read(chunk).swapaxes(0, 1), strict=True))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # unobserved years
            series = bands[index_name] if index_name in bands else compute_index(index_name, bands)
            medians.append(np.nanmedian(series, axis=0))
    return np.concatenate(medians)
