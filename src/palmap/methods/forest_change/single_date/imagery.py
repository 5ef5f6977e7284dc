"""The inputs of a run on imagery, and the yearly composites that are made of it."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from palmap.core.errors import InputError, format_list
from palmap.core.legend import name_key
from palmap.data.bands import bands_in_all, require_model_bands, select_bands, slug, sort_bands
from palmap.data.canopy.index import CanopyIndex, known_index
from palmap.data.imagery.cube import SceneCube
from palmap.data.labels.labelled_shapes import read_labelled_shapes
from palmap.data.labels.zones import Zones, read_outline
from palmap.data.maps.class_maps import find_maps
from palmap.data.maps.tile_maps import TileMaps, group_maps_by_tile, read_codes_on_grid
from palmap.data.paths import existing_file, require_setting
from palmap.engine.compositing import YearlyLayers, composite_tiles, plan_years
from palmap.engine.job import Block, Job
from palmap.methods.forest_change.inputs import check_years, zone_names
from palmap.methods.forest_change.settings import ForestChangeSettings
from palmap.methods.forest_change.single_date.rules import ZoneRule, read_rules

log = logging.getLogger(__name__)

# The two layers that `Composites.read` puts after the bands.
SUBZONE_LAYER = -2
ZONE_LAYER = -1


class ImageryInputs(NamedTuple):
    """The inputs of a run on imagery, opened and checked.

    Attributes:
        cubes: The imagery of each tile.
        bands: Those that the training and the operator's rules need.
        canopy_index: The index of change, if the bands allow one and the network reads it.
        dates_by_year: By tile and year, the indices of the dates in the season.
        operator_rules: By zone, the rules of `thresholds.path`.
        site_pixels: If `labels.path` is set, a row for each pixel of a training site. It has `tile`
            (an index of `cubes`), `row`, `col`, `group` (the site), `forest`, and the `first` and
            `last` day for which its label holds.
        matching_regions: The polygons of `matching.regions`, as one zone.
        subzones: The yearly codes of `subzones.path`.
    """

    cubes: Sequence[SceneCube]
    bands: tuple[str, ...]
    canopy_index: CanopyIndex | None
    dates_by_year: dict[str, dict[int, np.ndarray]]
    operator_rules: dict[str, ZoneRule]
    site_pixels: pd.DataFrame | None
    matching_regions: Zones | None
    subzones: Sequence[TileMaps]


@dataclass(frozen=True)
class Composites:
    """The yearly composites of every tile, with the zones and sub-zones that stratify them.

    Attributes:
        tiles: The composites, by tile.
        bands: The names of their bands.
        zones: By tile, the zones in that tile's coordinate system, if there are any.
        subzones: Yearly rasters of codes.
        index: The canopy index, if the composites have one as a last layer.
    """

    tiles: dict[str, YearlyLayers]
    bands: tuple[str, ...]
    zones: Mapping[str, Zones] | None
    subzones: Sequence[TileMaps]
    index: CanopyIndex | None = None

    @property
    def zone_names(self) -> tuple[str, ...]:
        return zone_names(self.zones)

    @property
    def years(self) -> tuple[int, ...]:
        return next(iter(self.tiles.values())).years

    def read(self, cell: Block) -> np.ndarray:
        """Return (year, band + 2, y, x): the bands, the sub-zone's code and the zone's index.

        The last two are -1 where there is none.
        """
        tile = self.tiles[cell.tile]
        grid = tile.grid.subgrid(cell.window)
        layers = np.full((len(tile.years), len(self.bands) + 2, *grid.shape), -1, np.float32)
        layers[:, :SUBZONE_LAYER] = tile.read(cell.window)[:, : len(self.bands)]
        layers[:, ZONE_LAYER] = self.zones[cell.tile].rasterize(grid) if self.zones else 0
        for year, year_layers in zip(tile.years, layers, strict=True):
            subzones = [maps for maps in self.subzones if year in maps.years]
            if subzones:
                year_layers[SUBZONE_LAYER] = read_codes_on_grid(subzones, grid, year).clip(min=-1)
        return layers


def open_imagery_inputs(
    cubes: Sequence[SceneCube], settings: ForestChangeSettings
) -> ImageryInputs:
    """Open the other inputs, and refuse whatever can be seen to be wrong before the long work."""
    operator_rules = {}
    if settings.thresholds.path:
        operator_rules = read_rules(existing_file(settings.thresholds.path, "thresholds.path"))
    if not operator_rules:
        require_setting(
            settings.labels.path, "labels.path", "training polygons (or thresholds.path)"
        )
    bands = _required_bands(cubes, operator_rules, settings)
    index = None
    if settings.cpn.uses_histories:
        index = known_index(bands if settings.data.bands else bands_in_all(cubes))
    dates_by_year = _plan_observed_years(cubes, settings)
    site_pixels = _read_site_pixels(cubes, settings) if settings.labels.path else None

    regions = None
    if settings.matching.regions:
        regions = read_outline(existing_file(settings.matching.regions, "matching.regions"))
    subzones: Sequence[TileMaps] = ()
    if settings.subzones.path:
        subzone_maps = find_maps(settings.subzones.path, "subzones.path")
        subzones = group_maps_by_tile(subzone_maps, settings.subzones.path)
    return ImageryInputs(
        cubes, bands, index, dates_by_year, operator_rules, site_pixels, regions, subzones
    )


def composite_years(
    job: Job, inputs: ImageryInputs, zones: Mapping[str, Zones] | None, statistic: str
) -> Composites:
    """Make one composite a year of each tile that can be read.

    Args:
        job: Runs the blocks.
        inputs: The imagery, its bands, and its dates in each year's season.
        zones: By tile, the zones in that tile's coordinate system, if there are any.
        statistic: "median" or "max".
    """
    tiles = composite_tiles(
        job, inputs.cubes, inputs.dates_by_year, inputs.bands, statistic, inputs.canopy_index
    )
    return Composites(
        {tile.name: tile for tile in tiles},
        inputs.bands,
        zones,
        inputs.subzones,
        inputs.canopy_index,
    )


def _required_bands(
    cubes: Sequence[SceneCube],
    operator_rules: Mapping[str, ZoneRule],
    settings: ForestChangeSettings,
) -> tuple[str, ...]:
    """Return the bands to train on and those that the rules use. Every tile must have them."""
    names = [band for rule in operator_rules.values() for band in rule.bands]
    if settings.labels.path:
        names = [*select_bands(cubes, settings.data.bands, settings.data.path), *names]
    bands = sort_bands(names)
    for cube in cubes:
        require_model_bands(cube, bands, settings.data.path)
    return bands


def _plan_observed_years(
    cubes: Sequence[SceneCube], settings: ForestChangeSettings
) -> dict[str, dict[int, np.ndarray]]:
    """Return the dates of each tile and year, without the years in which no tile has any."""
    dates_by_tile = plan_years(cubes, settings, settings.data.year_start)
    years = [
        year
        for year in dates_by_tile[cubes[0].name]
        if any(len(dates[year]) for dates in dates_by_tile.values())
    ]
    check_years(years, settings)
    return {tile: {year: dates[year] for year in years} for tile, dates in dates_by_tile.items()}


def _read_site_pixels(cubes: Sequence[SceneCube], settings: ForestChangeSettings) -> pd.DataFrame:
    path = existing_file(str(settings.labels.path), "labels.path")
    sites = read_labelled_shapes(path, settings.data, settings.labels)
    pixels = sites.locate_pixels(cubes, settings.data.year_start or 1).query("label != ''")
    forest_labels = [slug(name_key(label)) for label in settings.base.forest]
    is_forest = pixels["label"].map(name_key).map(slug).isin(forest_labels)
    if is_forest.all() or not is_forest.any():
        raise InputError(
            f"{sites.path} needs sites of both forest and non-forest on the imagery. It has "
            f"{format_list(pixels['label'].unique()) or 'no labels'}, and base.forest is "
            f"{format_list(settings.base.forest)}."
        )
    log.info("Taken as non-forest: %s", format_list(pixels["label"][~is_forest].unique(), 20))
    return pixels.assign(forest=is_forest.to_numpy(bool))
