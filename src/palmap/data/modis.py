"""MOD09A1 surface reflectance in HDF4, masked by its state flags."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
from affine import Affine
from pyhdf.error import HDF4Error
from pyhdf.SD import SD
from rasterio.crs import CRS
from rasterio.windows import Window

from palmap.core.cube import Cube
from palmap.core.errors import InputError, listing
from palmap.core.grid import Grid
from palmap.data.bands import MODIS_LAYERS
from palmap.data.dates import from_day_of_year

SPHERE_RADIUS = 6371007.181
SINUSOIDAL = CRS.from_proj4(f"+proj=sinu +lon_0=0 +x_0=0 +y_0=0 +R={SPHERE_RADIUS} +units=m")
SCALE = 0.0001
VALID_RANGE = (-100, 16000)
FILL = -28672
STATE_LAYER = "sur_refl_state_500m"
STATE_FILL = 65535
CLOUDY, MIXED, SHADOW, INTERNAL_CLOUD = 1, 2, 1 << 2, 1 << 10

_NAME = re.compile(r"(M[OY]D09A1)\.A(\d{4})(\d{3})\.(h\d\dv\d\d)\.", re.IGNORECASE)


def is_clear(state: np.ndarray) -> np.ndarray:
    """Tell where the state flags show neither cloud nor shadow. The fill value sets them all."""
    cloud_state = state & 3  # 3 means "not set", which the product takes as clear
    flagged = state & (SHADOW | INTERNAL_CLOUD)
    return np.asarray((cloud_state != CLOUDY) & (cloud_state != MIXED) & (flagged == 0))


@dataclass(frozen=True, eq=False)
class ModisCube(Cube):
    """One tile. `files` holds, for each date, its granules in order of preference."""

    files: tuple[tuple[Path, ...], ...]

    def read(self, window: Window, times: np.ndarray, bands: Sequence[str]) -> np.ndarray:
        shape = len(times), len(bands), window.height, window.width
        values = np.full(shape, np.nan, dtype=np.float32)
        for image, time in zip(values, times, strict=True):
            for path in reversed(self.files[time]):
                with _open(path) as file:
                    clear = is_clear(_read_layer(file, STATE_LAYER, window))
                    for layer, band in zip(image, bands, strict=True):
                        counts = _read_layer(file, MODIS_LAYERS[band], window)
                        valid = clear & (counts >= VALID_RANGE[0]) & (counts <= VALID_RANGE[1])
                        layer[:] = np.where(valid, counts * SCALE, layer)
        return values


def open_modis(files: Sequence[Path]) -> list[Cube]:
    """Group granules into a cube a tile.

    A granule that was processed again replaces the older one. Aqua fills Terra's gaps.
    """
    tiles: dict[str, dict[date, dict[str, Path]]] = defaultdict(lambda: defaultdict(dict))
    # Collection and production time end the name, so the newest granule sorts last.
    for path in sorted(files, key=lambda path: path.name):
        product, day, tile = parse_name(path)
        tiles[tile][day][product] = path
    cubes: list[Cube] = []
    for tile, by_date in sorted(tiles.items()):
        dates = sorted(by_date)
        granules = tuple(tuple(path for _, path in sorted(by_date[day].items())) for day in dates)
        first, *others = (path for paths in granules for path in paths)
        grid = granule_grid(first)
        for path in others:
            if not grid.matches(other := granule_grid(path)):
                raise InputError(
                    f"{path} has {other}, but {first} has {grid}. "
                    "All granules of a tile must be cut alike."
                )
        sensor = " and ".join(sorted({product for day in dates for product in by_date[day]}))
        days = np.array(dates, dtype="datetime64[D]")
        cubes.append(ModisCube(tile, sensor, grid, days, tuple(MODIS_LAYERS), granules))
    return cubes


def parse_name(path: Path) -> tuple[str, date, str]:
    """Return a granule's product, first day and tile."""
    try:
        if match := _NAME.search(path.name):
            day = from_day_of_year(int(match[2]), int(match[3]))
            return match[1].upper(), day, match[4].lower()
    except ValueError:
        pass
    raise InputError(
        f"{path} is not named like a MOD09A1 granule (MOD09A1.A2017193.h18v04.061.*.hdf), the "
        "only HDF product that palmap reads. Restore its name, or move it away."
    )


def granule_grid(path: Path) -> Grid:
    """Return the grid of a granule that has every layer that we need."""
    with _open(path) as file:
        layers = file.datasets()
        if absent := [name for name in (*MODIS_LAYERS.values(), STATE_LAYER) if name not in layers]:
            raise InputError(
                f"{path} lacks the layers {listing(absent)}, so it is not a whole MOD09A1 "
                "granule. Download it again."
            )
        # A subset keeps the whole tile's corners too, but under OldStructMetadata.0.
        attribute = file.attr("StructMetadata.0")
        attribute.index()
        metadata = attribute.get()
    corners = re.search(
        r"UpperLeftPointMtrs=\((.+?),(.+?)\).*?LowerRightMtrs=\((.+?),(.+?)\)", metadata, re.DOTALL
    )
    if corners is None:
        raise InputError(f"{path} has no corners in StructMetadata.0. Download it again.")
    left, top, right, bottom = map(float, corners.groups())
    height, width = layers[STATE_LAYER][1]
    transform = Affine((right - left) / width, 0, left, 0, (bottom - top) / height, top)
    return Grid(SINUSOIDAL, transform, height, width)


@contextmanager
def _open(path: Path) -> Iterator[SD]:
    try:
        file = SD(str(path))
        try:
            yield file
        finally:
            file.end()
    except (HDF4Error, ValueError) as error:  # pyhdf raises ValueError when a read fails
        raise InputError(
            f"{path} cannot be read as HDF4: it is truncated, damaged or another kind of file "
            f"({error}). Download it again."
        ) from error


def _read_layer(file: SD, name: str, window: Window) -> np.ndarray:
    layer = file.select(name)
    try:
        start, count = (window.row_off, window.col_off), (window.height, window.width)
        return np.asarray(layer.get(list(map(int, start)), list(map(int, count))))
    finally:
        layer.endaccess()
