"""Sorts yearly maps into tiles, and reads a tile's maps window by window."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from rasterio.windows import Window

from palmap.core.blocks import ChunkLayout
from palmap.core.calendar import year_range
from palmap.core.errors import InputError, format_list
from palmap.core.grid import Grid
from palmap.core.legend import name_key
from palmap.core.limits import MAX_CLASSES
from palmap.core.maps import MISSING, Maps
from palmap.data.fingerprint import raster_stamps
from palmap.data.imagery.tiles import name_groups
from palmap.data.maps.class_maps import NO_CODE, MapFiles, MapLayer, find_maps, to_codes
from palmap.data.maps.resampling import resample_to_grid
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.footprints import fraction_inside, overlaps, same_crs
from palmap.data.rasters.opening import open_raster, read_downsampled, validated_grid
from palmap.data.settings import MapSettings

# As the year to read, this asks for the last year that a tile has.
LAST_YEAR = 0
# Two maps are of one tile if this share of either lies inside the other.
_SAME_TILE_OVERLAP = 0.5


@dataclass(frozen=True, eq=False)
class TileMaps:
    """The yearly maps of one tile, all on one grid.

    Attributes:
        name: The tile's name, after its folder or its files.
        grid: The grid of every layer.
        years: Ascending; 0 for a single map that names no year.
        layers: The layer of each year.
        nodata: The first file's nodata value.
        chunks: The first file's internal tiles or strips.
    """

    name: str
    grid: Grid
    years: tuple[int, ...]
    layers: tuple[MapLayer, ...]
    nodata: float | None
    chunks: ChunkLayout

    def identity(self) -> list[object]:
        """Describe the layers and their files, to tell whether an earlier run read the same."""
        return [
            self.name,
            [(layer.band, layer.year, layer.description) for layer in self.layers],
            raster_stamps(layer.path for layer in self.layers),
        ]

    def nearest_layer(self, year: int) -> MapLayer:
        """Return the layer nearest to a year, or the earlier of two; for LAST_YEAR, the last."""
        if year == LAST_YEAR:
            return self.layers[-1]
        return self.layers[int(np.abs(np.array(self.years) - year).argmin())]

    def read_stored(self, window: Window) -> Iterator[tuple[MapLayer, np.ma.MaskedArray, float]]:
        """Yield each layer with its (y, x) stored numbers, and the scale that its file states."""
        # A file's bands are read together: if they are interleaved, one read decodes them all.
        for path, layers in _group_by_file(self.layers):
            with open_raster(path) as dataset:
                images = dataset.read([layer.band for layer in layers], window=window, masked=True)
                scales = [dataset.scales[layer.band - 1] for layer in layers]
            yield from zip(layers, images, scales, strict=True)

    def read_factorized(self, window: Window) -> Iterator[tuple[MapLayer, np.ndarray, list[int]]]:
        """Yield each layer, its (y, x) positions in the list of its codes, and that list."""
        for layer, image, _ in self.read_stored(window):
            positions, codes = pd.factorize(to_codes(image, layer).ravel())
            yield layer, positions.reshape(image.shape), codes.tolist()

    def read_indices(self, window: Window, codes: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield each year's (y, x) uint8 indices into `codes`, with MISSING for nodata."""
        index_by_code = {NO_CODE: MISSING} | {code: index for index, code in enumerate(codes)}
        for _, positions, layer_codes in self.read_factorized(window):
            indices = np.array([index_by_code[code] for code in layer_codes], dtype=np.uint8)
            yield indices[positions]


class _LayersOnGrid(NamedTuple):
    """The layers that share a grid, in the order of their files; and the first file's layout."""

    grid: Grid
    layers: list[MapLayer]
    nodata: float | None
    chunks: ChunkLayout


def group_maps_by_tile(
    map_files: MapFiles, location: str, first_year: int | None = None, undated: bool = False
) -> list[TileMaps]:
    """Sort layers into tiles. Maps that mostly overlap are of one tile, and must share a grid.

    Args:
        map_files: The layers, from `find_maps`.
        location: Where they were found, for messages.
        first_year: If given, each tile's layers are consecutive years from this one, whatever
            their names say.
        undated: Accept a tile whose only map names no year, and give that map the year 0.

    Returns:
        The tiles, sorted by name.
    """
    groups = _group_by_grid(map_files.layers)
    tiles = []
    for name, group in zip(_name_tiles(groups), groups, strict=True):
        dated_layers = _assign_years(group.layers, first_year, undated)
        layer_by_year = _one_layer_per_year(replace(map_files, layers=dated_layers), location)
        layers = tuple(
            layer._replace(path=layer.path.absolute()) for layer in layer_by_year.values()
        )
        years = tuple(layer_by_year)
        tiles.append(TileMaps(name, group.grid, years, layers, group.nodata, group.chunks))
    return sorted(tiles, key=lambda tile: tile.name)


def find_probability_maps(settings: MapSettings, forest_names: Sequence[str]) -> list[TileMaps]:
    """Find the yearly maps of the probability of forest.

    If a file has a band for each year and class, such as "2001 forest", exactly one of its
    classes must be among the `forest_names`.
    """
    location = str(settings.path)
    map_files = find_maps(location, "maps.path", prefer="probabilities.tif")
    file_years = [(layer.path, layer.year) for layer in map_files.layers if layer.year]
    has_several_classes = len(set(file_years)) < len(file_years)
    if has_several_classes:
        forest_layers = _select_forest_layers(map_files.layers, forest_names, location)
        map_files = replace(map_files, layers=forest_layers)
    return group_maps_by_tile(map_files, location, settings.first_year)


def read_codes_on_grid(tiles: Sequence[TileMaps], grid: Grid, year: int) -> np.ndarray:
    """Read the maps of a year onto any grid.

    Args:
        tiles: The maps, which may cover the grid in part or not at all.
        grid: The grid to read onto.
        year: Each tile gives the layer that is nearest to it; for LAST_YEAR, its last.

    Returns:
        (y, x) int32 codes, or NO_CODE.
    """
    overlapping_layers = []
    for tile in tiles:
        layer = tile.nearest_layer(year)
        window = tile.grid.window_of(grid) if same_crs(tile.grid.crs, grid.crs) else None
        if window and window.crop(*tile.grid.shape) == window:
            # The grid is a window of this tile, so nothing needs resampling.
            with open_raster(layer.path, GEOREF_SOURCES="PAM") as dataset:
                return to_codes(dataset.read(layer.band, window=window, masked=True), layer)
        if overlaps(grid, tile.grid):
            overlapping_layers.append(layer)
    codes, _ = resample_to_grid(overlapping_layers, grid)
    return codes


def check_class_count(codes: Collection[object], source: object) -> None:
    """Refuse more distinct codes than a map may have. The message blames `source`."""
    if len(codes) > MAX_CLASSES:
        raise InputError(
            f"{source} brings the distinct values to {len(codes)}, and the limit is {MAX_CLASSES} "
            "classes. Check that it is a class map, or merge classes."
        )


def read_maps(path: Path, max_edge: int | None = None) -> Maps:
    """Read a yearly raster that palmap wrote: whole, or thinned to `max_edge` pixels a side."""
    map_files = find_maps(str(path), "run")
    years = tuple(map_files.by_year())
    grid, stored = read_downsampled(path, max_edge)
    images = to_codes(stored, map_files.layers[0])
    codes = sorted({*map_files.class_names, *pd.unique(images.ravel()).tolist()} - {NO_CODE})
    check_class_count(codes, path)
    classes = np.where(images == NO_CODE, MISSING, np.searchsorted(codes, images)).astype(np.uint8)
    names = tuple(map_files.class_names.get(code, str(code)) for code in codes)
    return Maps(grid, years, classes, tuple(codes), names)


def _group_by_file(layers: Sequence[MapLayer]) -> Iterator[tuple[Path, list[MapLayer]]]:
    """Yield each run of consecutive layers that are bands of one file."""
    for path, file_layers in groupby(layers, key=lambda layer: layer.path):
        yield path, list(file_layers)


def _group_by_grid(layers: Sequence[MapLayer]) -> list[_LayersOnGrid]:
    groups: list[_LayersOnGrid] = []
    for path, file_layers in _group_by_file(layers):
        with open_raster(path) as dataset:
            grid = validated_grid(dataset)
            nodata = dataset.nodata
            chunks = ChunkLayout(*dataset.block_shapes[0])
        for group in groups:
            if grid.matches(group.grid):
                group.layers.extend(file_layers)
                break
            overlap = max(fraction_inside(grid, group.grid), fraction_inside(group.grid, grid))
            if overlap >= _SAME_TILE_OVERLAP:
                raise InputError(
                    f"{path} has {grid}, but {group.layers[0].path} has {group.grid}. "
                    "Put all years on one grid."
                )
        else:
            groups.append(_LayersOnGrid(grid, file_layers, nodata, chunks))
    return groups


def _name_tiles(groups: Sequence[_LayersOnGrid]) -> list[str]:
    files_by_tile = [
        list(dict.fromkeys(ProductFile(str(layer.path)) for layer in group.layers))
        for group in groups
    ]
    # `predict` names each tile's folder, and calls all their files alike.
    first_paths = [files[0].path for files in files_by_tile]
    folder_names = [
        path.parent.name for path in first_paths if path.stem in ("classes", "probabilities")
    ]
    if len(set(folder_names) - {""}) == len(groups):
        return folder_names
    return name_groups(files_by_tile)


def _assign_years(layers: list[MapLayer], first_year: int | None, undated: bool) -> list[MapLayer]:
    if first_year is not None:
        return [layer._replace(year=year) for year, layer in enumerate(layers, start=first_year)]
    if undated and len(layers) == 1 and layers[0].year is None:
        return [layers[0]._replace(year=0)]
    return layers


def _one_layer_per_year(tile_files: MapFiles, location: str) -> dict[int, MapLayer]:
    """Return a tile's layers by ascending year, and refuse a year that has several."""
    extra_remedy = ", or set maps.first_year" if tile_files.key == "maps.path" else ""
    layers_by_year = tile_files.by_year(extra_remedy)
    year_range(min(layers_by_year), max(layers_by_year), location)  # refuses too many years
    for year, layers in layers_by_year.items():
        if len(layers) > 1:
            paths = dict.fromkeys(layer.path for layer in layers)
            raise InputError(
                f"{tile_files.key} has {len(layers)} maps of {year}, in {format_list(paths)}. "
                "Give one map a year."
            )
    return {year: layers[0] for year, layers in layers_by_year.items()}


def _select_forest_layers(
    layers: list[MapLayer], forest_names: Sequence[str], location: str
) -> list[MapLayer]:
    """Keep the layers of the one forest class, by descriptions such as "2001 forest"."""
    classes = [name_key(layer.description.partition(" ")[2]) for layer in layers]
    forest_classes = set(map(name_key, forest_names)) & set(classes)
    if len(forest_classes) != 1:
        raise InputError(
            f"{location} has the probabilities of {format_list(dict.fromkeys(classes))}. Name the "
            "one of forest as base.forest."
        )
    return [layer for layer, name in zip(layers, classes, strict=True) if name in forest_classes]
