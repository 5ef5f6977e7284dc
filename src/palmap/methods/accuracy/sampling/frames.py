"""Sampling frames: the units of a map that a sample may select, each in its stratum."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import chain

import numpy as np
from affine import Affine
from rasterio.windows import Window

from palmap.core.blocks import ChunkLayout, cut_into_blocks, overlap
from palmap.core.changes import CHANGE_CLASSES, CHANGE_CLASSES_WITH_PLANTATIONS
from palmap.core.errors import InputError, format_list
from palmap.core.grid import Grid
from palmap.core.legend import name_key
from palmap.core.maps import MISSING
from palmap.data.labels.legends import labels_to_classes
from palmap.data.maps.class_maps import NO_CODE, MapLayer, find_maps
from palmap.data.maps.class_reader import ClassReader
from palmap.data.maps.tile_maps import TileMaps, check_class_count, group_maps_by_tile
from palmap.data.paths import require_setting
from palmap.data.rasters.footprints import overlaps, pixels_on_grids
from palmap.data.settings import LegendSettings, MapSettings
from palmap.kernels.tally import block_majority
from palmap.methods.accuracy.settings import ChangeSettings

log = logging.getLogger(__name__)

_PIXELS_PER_WINDOW = 2**22


class SamplingFrame(ABC):
    """A map cut into square sampling units, each in the stratum of most of its pixels.

    A subclass says which stratum a pixel is in.

    Args:
        maps: The map's files.
        legend: Names, merges or ignores the map's codes.
        unit_edge: The edge of a unit, in pixels.

    Attributes:
        location: The map's path, as the settings give it.
        tiles: The layers of each tile of the map.
        year: The year of the map; 0 if it is undated, or the strata are of two years.
        code_names: The name of each code of the map that has one.
        stratum_names: The name of each stratum index. It may grow as the map is read.
        stratum_codes: The map's codes in each stratum, where the strata are its classes.
    """

    def __init__(self, maps: MapSettings, legend: LegendSettings, unit_edge: int) -> None:
        self.location = require_setting(maps.path, "maps.path", "a class map")
        map_files = find_maps(self.location, "maps.path")
        self.tiles = group_maps_by_tile(map_files, self.location, maps.first_year, undated=True)
        self.legend = legend
        self.unit_edge = unit_edge
        self.year = 0
        self.code_names = map_files.class_names | legend.codes
        self.stratum_names: list[str] = []
        self.stratum_codes: dict[str, list[int]] = {}

    @cached_property
    def grids(self) -> list[Grid]:
        """The grid of each tile's units."""
        return [
            Grid(
                tile.grid.crs,
                tile.grid.transform @ Affine.scale(self.unit_edge),
                self._units_across(tile.grid.height),
                self._units_across(tile.grid.width),
            )
            for tile in self.tiles
        ]

    def windows(self, tile: int) -> list[Window]:
        """Return windows that cover a tile's grid of units, row by row."""
        pixel_chunks = self.tiles[tile].chunks
        unit_chunks = ChunkLayout(
            self._units_across(pixel_chunks.rows), self._units_across(pixel_chunks.cols)
        )
        units_per_window = _PIXELS_PER_WINDOW // self.unit_edge**2
        return cut_into_blocks(self.grids[tile].shape, units_per_window, unit_chunks)

    def read(self, tile: int, window: Window) -> np.ndarray:
        """Return the (y, x) uint8 stratum indices of a window of units, or MISSING.

        Ground that several tiles share is in the first, and MISSING in the others.
        """
        pixel_window = Window(*(length * self.unit_edge for length in window.flatten()))
        strata = self._read_pixel_strata(tile, overlap(pixel_window, self.tiles[tile].grid.window))
        if self.unit_edge > 1:
            strata = block_majority(_pad_to_window(strata, pixel_window), self.unit_edge)

        grid = self.grids[tile].subgrid(window)
        earlier_grids = [earlier for earlier in self.grids[:tile] if overlaps(grid, earlier)]
        if earlier_grids:
            rows, cols = np.ogrid[: grid.height, : grid.width]
            strata[pixels_on_grids(earlier_grids, grid, rows, cols)] = MISSING
        return strata

    def check_strata(self, present_strata: Collection[str]) -> None:
        """Refuse a map that turned out to have only these strata, if that cannot be meant."""
        if not present_strata:
            raise InputError(
                f"maps.path: every pixel of {self.location} is nodata. Check the file."
            )

    @abstractmethod
    def _read_pixel_strata(self, tile: int, window: Window) -> np.ndarray:
        """Return the (y, x) uint8 stratum indices of a window of pixels, or MISSING."""

    def _units_across(self, pixels: int) -> int:
        """Return how many units it takes to cover a length in pixels."""
        return -(-pixels // self.unit_edge)

    def _class_of_code(self, code: int) -> str:
        """Return a code's class under the legend; empty if it is ignored."""
        legend_labels = chain(self.legend.ignore, *self.legend.classes.values())
        is_listed_by_code = str(code) in map(name_key, legend_labels)
        label = str(code) if is_listed_by_code else self.code_names.get(code, str(code))
        return str(labels_to_classes([label], self.legend)[0])

    def _select_year(self, year: int | None) -> tuple[int, list[MapLayer]]:
        """Return the year, which is the last if it is None, and each tile's layer of it."""
        if year is None:
            year = max(tile.years[-1] for tile in self.tiles)
            if any(len(tile.years) > 1 for tile in self.tiles):
                log.info("Using the map of %d, the last. maps.year chooses another", year)
        return year, [_layer_of_year(tile, year, "maps.year") for tile in self.tiles]

    def _mask_reader(self, classes: Sequence[str]) -> ClassReader:
        """Return a reader that gives 1 for these names or codes, 0 for others, or MISSING."""
        class_keys = set(map(name_key, classes))

        def mask_value(code: int) -> int:
            check_class_count(reader.index_by_code, self.location)
            class_name = self._class_of_code(code)
            if not class_name:
                return MISSING
            aliases = class_name, self.code_names.get(code, ""), str(code)
            return int(any(name_key(alias) in class_keys for alias in aliases))

        reader = ClassReader(mask_value)
        return reader

    def _require_classes(self, mask_reader: ClassReader, key: str, classes: Sequence[str]) -> None:
        """Refuse the setting `key`, if the whole map has been read and none of its classes seen."""
        if 1 in mask_reader.index_by_code.values():
            return
        codes = sorted(mask_reader.index_by_code.keys() - {int(NO_CODE)})
        labels = [
            f"{code} ({self.code_names[code]})" if code in self.code_names else code
            for code in codes
        ]
        raise InputError(
            f"{key} is {format_list(classes)}, but {self.location} holds only "
            f"{format_list(labels, 20)}. Set it to the right names or codes, as {key}=3,4."
        )


class ClassFrame(SamplingFrame):
    """A sampling frame whose strata are the map's classes in one year.

    Args:
        maps: The map's files, and the year.
        legend: Names, merges or ignores the map's codes.
        unit_edge: The edge of a unit, in pixels.
    """

    def __init__(self, maps: MapSettings, legend: LegendSettings, unit_edge: int) -> None:
        super().__init__(maps, legend, unit_edge)
        self.year, self._layers = self._select_year(maps.year)
        self._reader = ClassReader(self._register_code)

    def _register_code(self, code: int) -> int:
        """Return the stratum index of a code that is seen for the first time."""
        class_name = self._class_of_code(code)
        if not class_name:
            return MISSING
        if class_name not in self.stratum_names:
            check_class_count([*self.stratum_names, class_name], self.location)
            self.stratum_names.append(class_name)
        self.stratum_codes.setdefault(class_name, []).append(code)
        return self.stratum_names.index(class_name)

    def _read_pixel_strata(self, tile: int, window: Window) -> np.ndarray:
        return self._reader.read([self._layers[tile]], window)[0]


class ChangeFrame(SamplingFrame):
    """A sampling frame whose strata are what became of forest between two years.

    Args:
        maps: The map's files.
        legend: Names, merges or ignores the map's codes.
        unit_edge: The edge of a unit, in pixels.
        change: The two years, and the classes that are forest, and perhaps plantation.
    """

    def __init__(
        self, maps: MapSettings, legend: LegendSettings, unit_edge: int, change: ChangeSettings
    ) -> None:
        super().__init__(maps, legend, unit_edge)
        if maps.year is not None:
            raise InputError("change.start and change.end choose the years. Leave maps.year out.")
        self.stratum_names = list(
            CHANGE_CLASSES_WITH_PLANTATIONS if change.plantation else CHANGE_CLASSES
        )
        self._layer_pairs = [
            (
                _layer_of_year(tile, change.start, "change.start"),
                _layer_of_year(tile, change.end, "change.end"),
            )
            for tile in self.tiles
        ]
        self._forest_classes = change.forest
        self._forest_reader = self._mask_reader(change.forest)
        self._plantation_classes = change.plantation or []
        self._plantation_reader = self._mask_reader(self._plantation_classes)

    def check_strata(self, present_strata: Collection[str]) -> None:
        super().check_strata(present_strata)
        self._require_classes(self._forest_reader, "change.forest", self._forest_classes)
        if self._plantation_classes:
            self._require_classes(
                self._plantation_reader, "change.plantation", self._plantation_classes
            )

    def _read_pixel_strata(self, tile: int, window: Window) -> np.ndarray:
        was_forest, is_forest = self._forest_reader.read(self._layer_pairs[tile], window)
        # MISSING has every bit set, so an OR with it blanks a pixel that either year lacks.
        missing_bits = ((was_forest | is_forest) > 1).view(np.uint8) * np.uint8(MISSING)
        # The index in CHANGE_CLASSES is twice the earlier plus the later.
        strata = was_forest + was_forest + is_forest
        if self._plantation_classes:
            (is_plantation,) = self._plantation_reader.read(self._layer_pairs[tile][1:], window)
            # "other plantation" follows "forest to plantation".
            strata = np.where(is_plantation == 1, len(CHANGE_CLASSES) + 1 - was_forest, strata)
        return np.asarray(strata | missing_bits)


def open_frame(
    maps: MapSettings, legend: LegendSettings, unit_edge: int, change: ChangeSettings
) -> SamplingFrame:
    """Open a map as a sampling frame, without reading its pixels yet.

    Args:
        maps: The map's files, and the year.
        legend: Names, merges or ignores the map's codes.
        unit_edge: The edge of a unit, in pixels.
        change: If it has years, the strata are classes of forest change between them.
    """
    if change.start is None:
        return ClassFrame(maps, legend, unit_edge)
    return ChangeFrame(maps, legend, unit_edge, change)


def _layer_of_year(tile: TileMaps, year: int | None, key: str) -> MapLayer:
    if year not in tile.years:
        years = format_list(tile.years, 40) if any(tile.years) else "no year"
        raise InputError(f"{key}={year}, but {tile.layers[0].path} has {years}.")
    return tile.layers[tile.years.index(year)]


def _pad_to_window(strata: np.ndarray, window: Window) -> np.ndarray:
    """Fill up with MISSING the units that reach over a tile's bottom or right edge."""
    padding = (0, window.height - strata.shape[0]), (0, window.width - strata.shape[1])
    return np.pad(strata, padding, constant_values=MISSING) if np.any(padding) else strata
