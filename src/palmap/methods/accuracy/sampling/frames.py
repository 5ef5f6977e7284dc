"""What is sampled: the units of a map, each in a stratum."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from affine import Affine
from rasterio.windows import Window

from palmap.core.blocks import ChunkLayout, cut_into_blocks, overlap
from palmap.core.changes import CHANGE_CLASSES
from palmap.core.errors import InputError, format_list
from palmap.core.grid import Grid
from palmap.core.legend import name_key
from palmap.core.maps import MISSING
from palmap.data.labels.legends import classes_of
from palmap.data.maps.class_maps import NO_CODE, MapLayer, find_maps
from palmap.data.maps.class_reader import ClassReader
from palmap.data.maps.map_sets import TileMaps, check_class_count, group_maps_by_tile
from palmap.data.paths import require_setting
from palmap.data.rasters.footprints import overlaps, pixels_on_grids
from palmap.data.settings import LegendSettings, MapSettings
from palmap.kernels.tally import block_majority
from palmap.methods.accuracy.settings import ChangeSettings

log = logging.getLogger(__name__)

_PIXELS_AT_ONCE = 2**22


class Frame(ABC):
    """Squares of `unit` pixels a side, each in the stratum of most of its pixels.

    Attributes:
        strata: The name of each index. It may grow as the map is read.
        codes: The codes of each stratum in the map, where it has any.
    """

    def __init__(self, settings: MapSettings, legend: LegendSettings, unit: int) -> None:
        self.location = require_setting(settings.path, "maps.path", "a class map")
        found = find_maps(self.location, "maps.path")
        self.maps = group_maps_by_tile(found, self.location, settings.first_year, undated=True)
        self.unit, self.legend, self.names = unit, legend, found.names | legend.codes
        self.strata: list[str] = []
        self.codes: dict[str, list[int]] = {}

    @cached_property
    def grids(self) -> list[Grid]:
        """The grid of each tile's units."""
        scale, unit = Affine.scale(self.unit), self.unit
        return [
            Grid(grid.crs, grid.transform @ scale, -(-grid.height // unit), -(-grid.width // unit))
            for grid in (own.grid for own in self.maps)
        ]

    def windows(self, tile: int) -> list[Window]:
        """Cover a tile's units with rows of windows."""
        chunks = ChunkLayout(*(-(-side // self.unit) for side in self.maps[tile].chunks[:2]))
        return cut_into_blocks(self.grids[tile].shape, _PIXELS_AT_ONCE // self.unit**2, chunks)

    def read(self, tile: int, window: Window) -> np.ndarray:
        """Return each unit's stratum, or MISSING. Ground that tiles share counts in the first."""
        whole = Window(*(side * self.unit for side in window.flatten()))
        image = self._pixels(tile, overlap(whole, self.maps[tile].grid.window))
        if self.unit > 1:
            rest = (0, whole.height - image.shape[0]), (0, whole.width - image.shape[1])
            padded = np.pad(image, rest, constant_values=MISSING) if np.any(rest) else image
            image = block_majority(padded, self.unit)
        grid = self.grids[tile].subgrid(window)
        if earlier := [other for other in self.grids[:tile] if overlaps(grid, other)]:
            image[pixels_on_grids(earlier, grid, *np.ogrid[: grid.height, : grid.width])] = MISSING
        return image

    def check(self, units: dict[str, int]) -> None:
        """Refuse a map whose strata have these units, if the settings cannot have meant that."""
        if not units:
            raise InputError(
                f"maps.path: every pixel of {self.location} is nodata. Check the file."
            )

    @abstractmethod
    def _pixels(self, tile: int, window: Window) -> np.ndarray: ...

    def _class_of(self, code: int) -> str:
        """Return a code's class under the legend; empty if it is ignored."""
        name = self.names.get(code, str(code))
        listed = [*self.legend.ignore, *(t for own in self.legend.classes.values() for t in own)]
        by_code = str(code) in map(name_key, listed)
        return str(classes_of([str(code) if by_code else name], self.legend)[0])

    def _layer(self, maps: TileMaps, year: int | None, key: str) -> MapLayer:
        if year not in maps.years:
            years = format_list(maps.years, 40) if any(maps.years) else "no year"
            raise InputError(f"{key}={year}, but {maps.layers[0].path} has {years}.")
        return maps.layers[maps.years.index(year)]

    def _one_year(self, year: int | None) -> tuple[int, list[MapLayer]]:
        last = max(own.years[-1] for own in self.maps)
        if year is None and any(own.years[1:] for own in self.maps):
            log.info("Using the map of %d, the last. maps.year chooses another", last)
        year = last if year is None else year
        return year, [self._layer(own, year, "maps.year") for own in self.maps]

    def _marker(self, wanted: Sequence[str]) -> ClassReader:
        """Return a reader that gives 1 for the classes or codes that are `wanted`, and else 0."""
        keys = set(map(name_key, wanted))

        def mark(code: int) -> int:
            check_class_count(reader.known, self.location)
            own = self._class_of(code), self.names.get(code, ""), str(code)
            return int(not keys.isdisjoint(map(name_key, own))) if own[0] else MISSING

        return (reader := ClassReader(mark))

    def _require_marked(self, reader: ClassReader, key: str, wanted: Sequence[str]) -> None:
        if 1 not in reader.known.values():
            codes = sorted(reader.known.keys() - {int(NO_CODE)})
            found = (f"{c} ({self.names[c]})" if c in self.names else c for c in codes)
            raise InputError(
                f"{key} is {format_list(wanted)}, but {self.location} holds only {format_list(found, 20)}. "
                f"Set it to the right names or codes, as {key}=3,4."
            )


class ClassFrame(Frame):
    """The strata are the classes of one year."""

    def __init__(self, settings: MapSettings, legend: LegendSettings, unit: int) -> None:
        super().__init__(settings, legend, unit)
        self.year, self.layers = self._one_year(settings.year)
        self.reader = ClassReader(self._stratum_of)

    def _stratum_of(self, code: int) -> int:
        if not (name := self._class_of(code)):
            return MISSING
        if name not in self.strata:
            check_class_count([*self.strata, name], self.location)
            self.strata.append(name)
        self.codes.setdefault(name, []).append(code)
        return self.strata.index(name)

    def _pixels(self, tile: int, window: Window) -> np.ndarray:
        return self.reader.read([self.layers[tile]], window)[0]


class ChangeFrame(Frame):
    """The strata are what became of forest between two years."""

    def __init__(
        self, settings: MapSettings, legend: LegendSettings, unit: int, change: ChangeSettings
    ) -> None:
        super().__init__(settings, legend, unit)
        if settings.year is not None:
            raise InputError("change.start and change.end choose the years. Leave maps.year out.")
        ends = {"change.start": change.start, "change.end": change.end}
        self.layers = [[self._layer(own, ends[key], key) for key in ends] for own in self.maps]
        self.strata, self.forest = list(CHANGE_CLASSES), change.forest
        self.reader = self._marker(change.forest)

    def check(self, units: dict[str, int]) -> None:
        super().check(units)
        self._require_marked(self.reader, "change.forest", self.forest)

    def _pixels(self, tile: int, window: Window) -> np.ndarray:
        before, after = self.reader.read(self.layers[tile], window)
        unseen = ((before | after) > 1).view(np.uint8) * np.uint8(MISSING)
        return np.asarray((before + before + after) | unseen)


def open_frame(
    settings: MapSettings, legend: LegendSettings, unit: int, change: ChangeSettings
) -> Frame:
    if change.start is None:
        return ClassFrame(settings, legend, unit)
    return ChangeFrame(settings, legend, unit, change)
