"""The sample by which PALM compares three maps (section 3.2): their regions, and around mills."""

import logging
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyproj
from rasterio.windows import Window
from scipy.spatial import KDTree

from palmap.core.errors import InputError
from palmap.core.maps import MISSING
from palmap.data.labels.shapes import read_shapes
from palmap.data.maps.plantation_maps import PlantationMap
from palmap.data.paths import existing_file, require_setting
from palmap.data.settings import DataSettings, LegendSettings, MapSettings
from palmap.methods.accuracy.regions import MILL_STRATUM, NO_REGION, PRODUCTS, region_of_pattern
from palmap.methods.accuracy.sampling.allocation import plan_sample
from palmap.methods.accuracy.sampling.drawing import draw_at_random
from palmap.methods.accuracy.sampling.frames import SamplingFrame
from palmap.methods.accuracy.sampling.unit_index import UnitIndex
from palmap.methods.accuracy.sampling.units import locate_units, read_unit_strata
from palmap.methods.accuracy.settings import AccuracySettings, CompareSettings, MillSettings

log = logging.getLogger(__name__)

_MAX_MILL_ROUNDS = 50
_CANDIDATES_PER_UNIT = 4  # in each round; and at least as many for each mill
_WGS84 = pyproj.Geod(ellps="WGS84")


class DifferenceFrame(SamplingFrame):
    """A sampling frame whose strata are the patterns of `regions`, from "000" to "111".

    Args:
        maps: The files and the year of the first map, whose grid the frame has.
        legend: Names, merges or ignores that map's codes.
        unit_edge: The edge of a unit, in pixels.
        compare: The other two maps, and what is plantation in all three.
    """

    def __init__(
        self, maps: MapSettings, legend: LegendSettings, unit_edge: int, compare: CompareSettings
    ) -> None:
        super().__init__(maps, legend, unit_edge)
        self.year, self._layers = self._select_year(maps.year)
        self.stratum_names = [f"{pattern:03b}" for pattern in range(2 ** len(PRODUCTS))]
        self._plantation_classes = compare.classes
        self._plantation_reader = self._mask_reader(compare.classes)
        self._other_maps = [
            _open_other_map("compare.broad", compare.broad, compare.broad_classes),
            _open_other_map("compare.strict", compare.strict, compare.strict_classes),
        ]

    def check_strata(self, present_strata: Collection[str]) -> None:
        super().check_strata(present_strata)
        self._require_classes(self._plantation_reader, "compare.classes", self._plantation_classes)
        for digit, other_map in enumerate(self._other_maps, start=1):
            if not any(pattern[digit] == "1" for pattern in present_strata):
                raise InputError(
                    f"{other_map.key}: {other_map.location} shows no plantation on "
                    f"{self.location}. Check that the maps overlap, and {other_map.key}_classes."
                )

    def _read_pixel_strata(self, tile: int, window: Window) -> np.ndarray:
        (in_map,) = self._plantation_reader.read([self._layers[tile]], window)
        grid = self.tiles[tile].grid.subgrid(window)
        in_broad, in_strict = (
            (other_map.read(grid, self.year) != MISSING).view(np.uint8)
            for other_map in self._other_maps
        )
        return np.where(in_map == MISSING, in_map, 4 * in_map + 2 * in_broad + in_strict)


def draw_comparison(
    index: UnitIndex, settings: AccuracySettings, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Draw equally from each difference region, and then around the mills if there are any.

    Args:
        index: A counted DifferenceFrame.
        settings: Their size and mills are read.
        rng: The source of randomness.

    Returns:
        The strata, which are the regions and NO_REGION; and the units, with a column for each of
        the PRODUCTS that is "1" where it shows plantation.
    """
    strata = _sum_by_region(index.strata)
    regions = strata.drop(NO_REGION, errors="ignore")
    sample_size, allocation = plan_sample(regions, "difference", settings)
    units = draw_at_random(index, list(regions["patterns"]), allocation.allocate(sample_size), rng)
    units = _add_product_columns(units)
    units["stratum"] = units["stratum"].map(region_of_pattern)
    if not settings.mills.path:
        log.warning("Without mills.path, the sample will give only user's accuracies")
        return strata, units

    mill_units = _add_product_columns(_draw_around_mills(index.frame, settings.mills, rng))
    if len(mill_units) < settings.mills.size:
        log.warning("Only %d units lie near the mills", len(mill_units))
    return strata, pd.concat([units, mill_units.assign(stratum=MILL_STRATUM)], ignore_index=True)


def _open_other_map(key: str, path: str | None, classes: list[str] | None) -> PlantationMap:
    return PlantationMap(key, require_setting(path, key, "a map to compare with"), classes)


def _sum_by_region(pattern_strata: pd.DataFrame) -> pd.DataFrame:
    """Return each region's size, area_ha, an empty code, and the list of its patterns."""
    by_region = pattern_strata.reset_index().groupby(pattern_strata.index.map(region_of_pattern))
    regions = by_region[["size", "area_ha"]].sum()
    regions = regions.assign(code="", patterns=by_region["stratum"].agg(list))
    return regions.rename_axis("stratum")


def _add_product_columns(units: pd.DataFrame) -> pd.DataFrame:
    """Split the pattern in the column stratum into a column for each map."""
    digits = {product: units["stratum"].str[digit] for digit, product in enumerate(PRODUCTS)}
    return units.assign(**digits)


def _draw_around_mills(
    frame: SamplingFrame, mills: MillSettings, rng: np.random.Generator
) -> pd.DataFrame:
    """Draw distinct units evenly from the ground that lies within `radius_m` of any mill."""
    path = existing_file(str(mills.path), "mills.path")
    _, shapes = read_shapes(path, DataSettings(), mills)
    mill_points = shapes.representative_point()
    buffers = _MillBuffers(mill_points.x.to_numpy(), mill_points.y.to_numpy(), mills.radius_m)
    candidate_count = _CANDIDATES_PER_UNIT * max(mills.size, len(mill_points))

    units = pd.DataFrame()
    for _ in range(_MAX_MILL_ROUNDS):
        longitude, latitude = buffers.draw_points(candidate_count, rng)
        new_units = locate_units(frame, longitude, latitude)
        new_units["stratum"] = read_unit_strata(frame, new_units)
        previous_count = len(units)
        units = pd.concat([units, new_units[new_units["stratum"] != ""]]).drop_duplicates()
        if len(units) >= mills.size or len(units) == previous_count:
            break
    if len(units) < 2:
        raise InputError(
            f"mills.path: {len(units)} units of the map lie within {mills.radius_m:g} m of the "
            f"points in {path}. Check their coordinates, or raise mills.radius_m."
        )
    return units.head(mills.size).reset_index(drop=True)


class _MillBuffers:
    """The union of the discs of one radius around all mills."""

    def __init__(self, longitude: np.ndarray, latitude: np.ndarray, radius_m: float) -> None:
        self.longitude = longitude
        self.latitude = latitude
        self.radius_m = radius_m
        self.tree = KDTree(_geocentric_coordinates(longitude, latitude))

    def draw_points(
        self, candidate_count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the longitude and latitude of up to that many uniformly distributed points."""
        mills = rng.integers(len(self.longitude), size=candidate_count)
        distance_m = self.radius_m * np.sqrt(rng.random(candidate_count))
        azimuth = 360 * rng.random(candidate_count)
        longitude, latitude, _ = _WGS84.fwd(
            self.longitude[mills], self.latitude[mills], azimuth, distance_m
        )
        # Ground near several mills is reached that many times as often, so it is thinned as much.
        nearby_mill_counts = self.tree.query_ball_point(
            _geocentric_coordinates(longitude, latitude), self.radius_m, return_length=True
        )
        is_accepted = rng.random(candidate_count) * nearby_mill_counts < 1
        return longitude[is_accepted], latitude[is_accepted]


def _geocentric_coordinates(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Return (point, 3) metres from the Earth's centre, of points on the ellipsoid."""
    transformer = pyproj.Transformer.from_crs(4326, 4978, always_xy=True)
    heights = [0.0] * len(latitude)
    return np.column_stack(transformer.transform(list(longitude), list(latitude), heights))
