"""The yearly class maps of one tile, read window by window."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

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
from palmap.data.maps.class_maps import NO_CODE, MapFiles, MapLayer, as_codes, find_maps, onto_grid
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.footprints import overlaps, same_crs, share_inside
from palmap.data.rasters.geotiff import open_raster, read_downsampled, validated_grid
from palmap.data.settings import MapSettings


@dataclass(frozen=True, eq=False)
class TileMaps:
    """A layer for each of the ascending `years`. `nodata` and `chunks` are the first file's."""

    name: str
    grid: Grid
    years: tuple[int, ...]
    layers: tuple[MapLayer, ...]
    nodata: float | None
    chunks: ChunkLayout

    def identity(self) -> list[object]:
        return [
            self.name,
            [layer[1:] for layer in self.layers],
            raster_stamps(layer.path for layer in self.layers),
        ]

    def read_stored(self, window: Window) -> Iterator[tuple[MapLayer, np.ma.MaskedArray, float]]:
        """Yield each layer with its numbers, and the scale that its file states."""
        # A file's bands are read together: if they are interleaved, one read decodes them all.
        for path, group in groupby(self.layers, key=lambda layer: layer.path):
            own = list(group)
            with open_raster(path) as dataset:
                images = dataset.read([layer.band for layer in own], window=window, masked=True)
                scales = [dataset.scales[layer.band - 1] for layer in own]
            yield from zip(own, images, scales, strict=True)

    def read(self, window: Window) -> Iterator[tuple[MapLayer, np.ndarray, list[int]]]:
        """Yield each layer with its distinct codes, and each pixel's position among them."""
        for layer, image, _ in self.read_stored(window):
            positions, codes = pd.factorize(as_codes(image, layer).ravel())
            yield layer, positions.reshape(image.shape), codes.tolist()

    def read_indices(self, window: Window, codes: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield each year's (y, x) indices into `codes`, or MISSING."""
        index = {NO_CODE: MISSING} | {code: number for number, code in enumerate(codes)}
        for _, positions, present in self.read(window):
            yield np.array([index[code] for code in present], dtype=np.uint8)[positions]


def group_maps_by_tile(
    found: MapFiles, location: str, first_year: int | None = None, undated: bool = False
) -> list[TileMaps]:
    """Sort layers into tiles. Maps that mostly overlap are of one tile, and must share a grid.

    Args:
        undated: A tile's only map needs no year, and gets 0.
    """
    tiles: list[tuple[Grid, list[MapLayer], float | None, ChunkLayout]] = []
    for path, group in groupby(found.layers, key=lambda layer: layer.path):
        with open_raster(path) as dataset:
            own = list(group)
            grid, about = (
                validated_grid(dataset),
                (dataset.nodata, ChunkLayout(*dataset.block_shapes[0])),
            )
        for other, layers, _, _ in tiles:
            if grid.matches(other):
                layers.extend(own)
                break
            if max(share_inside(grid, other), share_inside(other, grid)) >= 0.5:
                raise InputError(
                    f"{path} has {grid}, but {layers[0].path} has {other}. "
                    "Put all years on one grid."
                )
        else:
            tiles.append((grid, own, *about))
    files = [
        list(dict.fromkeys(ProductFile(str(layer.path)) for layer in tile[1])) for tile in tiles
    ]
    # `predict` names each tile's folder, and calls all their files alike.
    names, sets = (
        [
            own[0].path.parent.name
            for own in files
            if own[0].path.stem in ("classes", "probabilities")
        ],
        [],
    )
    names = names if len(set(names) - {""}) == len(files) else name_groups(files)
    for name, (grid, layers, nodata, chunks) in zip(names, tiles, strict=True):
        if first_year is not None:
            layers = [layer._replace(year=first_year + i) for i, layer in enumerate(layers)]
        if undated and len(layers) == 1 and layers[0].year is None:
            layers = [layers[0]._replace(year=0)]
        remedy = ", or set maps.first_year" if found.key == "maps.path" else ""
        by_year = replace(found, layers=layers).by_year(remedy)
        year_range(min(by_year), max(by_year), location)
        if twice := next((layers for layers in by_year.values() if len(layers) > 1), None):
            raise InputError(
                f"{found.key} has {len(twice)} maps of {twice[0].year}, in "
                f"{format_list(dict.fromkeys(layer.path for layer in twice))}. Give one map a year."
            )
        ordered = tuple(layer._replace(path=layer.path.absolute()) for (layer,) in by_year.values())
        sets.append(TileMaps(name, grid, tuple(by_year), ordered, nodata, chunks))
    return sorted(sets, key=lambda maps: maps.name)


def find_probability_maps(settings: MapSettings, names: Sequence[str]) -> list[TileMaps]:
    """Find a band a year. Of bands such as "2001 forest", take those of one of the `names`."""
    location = str(settings.path)
    found = find_maps(location, "maps.path", prefer="probabilities.tif")
    classes = [name_key(layer.description.partition(" ")[2]) for layer in found.layers]
    if len({(layer.path, layer.year) for layer in found.layers if layer.year}) < sum(
        bool(layer.year) for layer in found.layers
    ):
        if len(own := set(map(name_key, names)) & set(classes)) != 1:
            raise InputError(
                f"{location} has the probabilities of {format_list(dict.fromkeys(classes))}. Name the "
                "one of forest as base.forest."
            )
        chosen = [layer for layer, name in zip(found.layers, classes, strict=True) if name in own]
        found = replace(found, layers=chosen)
    return group_maps_by_tile(found, location, settings.first_year)


def read_codes_on_grid(maps: Sequence[TileMaps], grid: Grid, year: int) -> np.ndarray:
    """Return the codes, or NO_CODE, in the layers nearest to a year; for the year 0, the last."""
    layers = []
    for own in maps:
        layer = own.layers[int(np.abs(np.array(own.years) - (year or own.years[-1])).argmin())]
        place = own.grid.window_of(grid) if same_crs(own.grid.crs, grid.crs) else None
        if place and place.crop(*own.grid.shape) == place:
            with open_raster(layer.path, GEOREF_SOURCES="PAM") as dataset:
                return as_codes(dataset.read(layer.band, window=place, masked=True), layer)
        layers += [layer] * overlaps(grid, own.grid)
    return onto_grid(layers, grid)[0]


def check_class_count(codes: Collection[object], source: object) -> None:
    if len(codes) > MAX_CLASSES:
        raise InputError(
            f"{source} brings the distinct values to {len(codes)}, and the limit is {MAX_CLASSES} "
            "classes. Check that it is a class map, or merge classes."
        )


def read_maps(path: Path, edge: int | None = None) -> Maps:
    """Read one of palmap's own yearly rasters: whole, or thinned to `edge` pixels a side."""
    found = find_maps(str(path), "run")
    years, (grid, stored) = tuple(found.by_year()), read_downsampled(path, edge)
    images = as_codes(stored, found.layers[0])
    codes = sorted({*found.names, *pd.unique(images.ravel()).tolist()} - {NO_CODE})
    check_class_count(codes, path)
    classes = np.where(images == NO_CODE, MISSING, np.searchsorted(codes, images)).astype(np.uint8)
    names = tuple(found.names.get(code, str(code)) for code in codes)
    return Maps(grid, years, classes, tuple(codes), names)
