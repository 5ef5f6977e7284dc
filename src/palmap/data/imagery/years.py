"""Some dates of a cube, read as the integers that are stored wherever those will do."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from numba import njit
from rasterio.windows import Window

from palmap.core.blocks import ChunkLayout
from palmap.core.calendar import year_and_day
from palmap.data.encoding import Encoding
from palmap.data.fingerprint import raster_stamps
from palmap.data.imagery.cube import SceneCube
from palmap.data.imagery.resampling import WindowReader
from palmap.data.imagery.scene import Band, Scene
from palmap.data.rasters.decompression import STREAM_BYTES
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.footprints import pixel_extent, pixel_size, same_crs
from palmap.kernels.simd.vectors import prefetch

_SCRATCH_BYTES = 48  # for each point that is looked up, while one scene is read


class DatesReader:
    """Making one settles all that depends on the pixels, such as Sentinel-2's offset.

    Attributes:
        times: The positions of its dates in the cube.
        dtype: Of what is read: 16-bit integers, or float32 physical values.
        coding: (time, band, 3) the scale, offset and missing number of integers; else None.
    """

    def __init__(self, cube: SceneCube, times: np.ndarray, bands: Sequence[str]) -> None:
        self.cube, self.bands, self._names = cube, list(bands), cube.source_bands(bands)
        self.times, self._layers = times, cube.layers(times, self._names)
        self._encodings = [cube.calibration.encoding(*found[2:]) for found in self._stored_bands()]
        self.dtype, self.coding = self._form()

    @cached_property
    def files(self) -> list[ProductFile]:
        return list(dict.fromkeys(layer.file for layer in self._layers))

    @property
    def must_read_in_order(self) -> bool:
        """Whether to read from top to bottom, with the files kept open."""
        return any(file.is_hdf for file in self.files)

    def identity(self) -> list[object]:
        """Describe everything on which the values depend."""
        cube, grid = self.cube, self.cube.grid
        scenes = [scene for time in self.times for scene in cube.scenes[time]]
        return [
            (grid.crs.wkt, list(grid.transform), grid.shape, cube.area and cube.area.shape.wkb_hex),
            [(str(s.date), s.version, [(m.flags, m.band) for m in s.masks]) for s in scenes],
            [(str(layer.file.path), layer.number) for layer in self._layers],
            (self.bands, self._encodings, raster_stamps(file.disk_path for file in self.files)),
        ]

    def chunk_layout(self) -> ChunkLayout:
        """Return how most layers are cut up in their files, in the cube's pixels."""
        grid, headers = self.cube.grid, (self.cube.headers[layer.file] for layer in self._layers)
        for (source, (rows, cols)), _ in Counter((h.grid, h.chunk) for h in headers).most_common(1):
            if same_crs(source.crs, grid.crs) and (reach := pixel_extent(source, grid)):
                ratio = abs(source.transform.a / grid.transform.a)
                high, wide = (max(1, round(side * ratio)) for side in (rows, cols))
                wide = grid.width if cols >= source.width > rows else wide
                return ChunkLayout(high, wide, round(reach[1]), round(reach[0]))
        return ChunkLayout(1, grid.width if self.must_read_in_order else 1)

    def memory_needs(self) -> tuple[int, int]:
        """Return the bytes that reading takes whatever the block, and for each of its pixels."""
        headers, times, grid = self.cube.headers, len(self.times), self.cube.grid
        held: dict[ProductFile, float] = defaultdict(float)
        finer = {
            source: abs(grid.transform.determinant)
            / pixel_size(source, grid.crs) ** 2
            * (1 if same_crs(source.crs, grid.crs) else 2)  # a slanted window
            for source in {headers[file].grid for file in self.files}
        }
        fixed, points = 0, max([1, *finer.values()])
        for file, _ in self._layers:
            header = headers[file]
            held[file] += (np.dtype(header.dtype).itemsize + 2) * finer[header.grid]
            fixed += (STREAM_BYTES + 2 * math.prod(header.chunk)) * file.is_hdf
        # A file's layers are decoded together, so those of later dates wait.
        dated = {(found[4].layer.file, found[0]) for found in self._stored_bands()}
        dates = Counter(file for file, _ in dated)
        waiting = sum(size for file, size in held.items() if dates[file] != 1 and size > 8 * points)
        layers = len(self.bands) + (len(self._names) + 2 * len(self.bands)) * (
            self._names != self.bands
        )
        reading = waiting + max(held.values(), default=0) + _SCRATCH_BYTES * points
        decoding = (math.prod(headers[f].chunk) * len(headers[f].names) * 8 for f in held)
        return fixed + max(decoding, default=0), int(times * layers * self.dtype.itemsize + reading)

    def read(self, window: Window, out: np.ndarray) -> None:
        """Fill a contiguous (time, band, y, x) array of `dtype`."""
        cube = self.cube
        if self.coding is None:
            cube.read(window, self.times, self.bands, out)
            return
        missing = self.coding[..., 2].astype(self.dtype)
        inside = cube.area.contains_pixels(cube.grid, window) if cube.area else None
        reader = WindowReader(cube.grid, window, cube.headers, self._layers)
        for images, gaps, time in zip(out, missing, self.times, strict=True):
            image, gap = (
                dict(zip(self.bands, images, strict=True)),
                dict(zip(self.bands, gaps, strict=True)),
            )
            begun: set[str] = set()
            for scene in cube.scenes[time] if inside is None or inside.any() else ():
                lacking = [n for n in image if n not in begun or (image[n] == gap[n]).any()]
                for name, encoding, layer, clear in cube.to_read(scene, lacking, reader, 1):
                    clear = clear if inside is None else clear & inside
                    least, most = _valid_integers(encoding, self.dtype)
                    fills = [
                        n for n in encoding.fill_values if least <= n <= most and n != gap[name]
                    ]
                    limits = np.array([least, most, gap[name]], self.dtype)
                    own = np.empty_like(image[name]) if name in begun else image[name]
                    # A file's nodata value is the missing number already.
                    reader.read_into(layer, gap[name], partial(_put_valid, limits, clear, own))
                    for fill in fills:
                        own[own == fill] = gap[name]
                    if name in begun:
                        np.copyto(image[name], own, where=image[name] == gap[name])
                    begun.add(name)
            for name in image.keys() - begun:
                image[name][:] = gap[name]

    def to_physical(self, stored: np.ndarray) -> np.ndarray:
        """Turn (time, band, pixel) numbers that were read into values, with NaN for the gaps."""
        if self.coding is None:
            return stored
        scale, offset, missing = np.split(self.coding, 3, axis=2)
        return np.where(stored == missing, np.nan, stored * scale + offset)

    def _stored_bands(self) -> Iterator[tuple[int, int, Scene, str, Band]]:
        for position, time in enumerate(self.times):
            for scene in self.cube.scenes[time]:
                for number, name in enumerate(self._names):
                    if band := scene.band(name):
                        yield position, number, scene, name, band

    def _form(self) -> tuple[np.dtype, np.ndarray | None]:
        """Return the type and the coding. Values that are averaged, derived or mixed are floats."""
        found, headers = list(self._stored_bands()), self.cube.headers
        kinds = {headers[band.layer.file].dtype for *_, band in found}
        reader = WindowReader(self.cube.grid, Window(0, 0, 1, 1), headers, ())
        scenes = {scene for _, _, scene, _, _ in found}
        factors = {reader.factor(band.layer for band in s.bands.values()) for s in scenes}
        if kinds not in ({"int16"}, {"uint16"}) or factors != {1} or self._names != self.bands:
            return np.dtype(np.float32), None
        dtype, coding = np.dtype(kinds.pop()), np.zeros((len(self.times), len(self.bands), 3))
        limits, rows = np.iinfo(dtype), dict[tuple[int, int], object]()
        for (time, number, _, _, band), encoding in zip(found, self._encodings, strict=True):
            least, most = _valid_integers(encoding, dtype)
            beyond = [limits.min] * (least > limits.min) + [limits.max] * (most < limits.max)
            spare = headers[band.layer.file].nodata, *encoding.fill_values, *beyond
            usable = (
                n for n in spare if n is not None and limits.min <= n <= limits.max and not n % 1
            )
            row = encoding.scale, encoding.offset, next(usable, None)
            if row[2] is None or rows.setdefault((time, number), row) != row:
                return np.dtype(np.float32), None
            coding[time, number] = row
        return dtype, coding


class YearReader(DatesReader):
    """One mapping year. `days` count from its start."""

    def __init__(self, cube: SceneCube, year: int, year_start: int, bands: Sequence[str]) -> None:
        years, days = year_and_day(cube.dates, year_start)
        super().__init__(cube, np.flatnonzero(years == year), bands)
        self.days = days[self.times]


def _valid_integers(encoding: Encoding, dtype: np.dtype) -> tuple[int, int]:
    limits, (least, most) = np.iinfo(dtype), encoding.valid_range
    if least > limits.max or most < limits.min:
        return limits.max, limits.min
    return math.ceil(max(least, limits.min)), math.floor(min(most, limits.max))


@njit(cache=True, nogil=True)
def _put_valid(
    limits: np.ndarray, clear: np.ndarray, out: np.ndarray, piece: np.ndarray, top: int, left: int
) -> None:
    least, most, missing = limits
    first, last = max(0, left), min(out.shape[1], left + piece.shape[1])
    for row in range(max(0, top), min(len(out), top + len(piece))):
        for col in range(first, last, 32):  # no processor foresees the next rows of a narrow piece
            prefetch(out, (row + 4) * out.shape[1] + col)
        y, v = np.uint64(row), np.uint64(row - top)
        for col in range(first, last):
            number, x = piece[v, np.uint64(col - left)], np.uint64(col)
            # All ones or zeros. An `if` compiles to a branch, which cloud makes 40 times as slow.
            keep = -np.int16(clear[y, x] & (number >= least) & (number <= most))
            out[y, x] = number & keep | missing & ~keep
