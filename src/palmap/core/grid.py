"""A raster grid: where its pixels lie and how much ground they cover."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
import pyproj
from affine import Affine
from rasterio.crs import CRS
from rasterio.windows import Window

_M2_PER_HA = 10_000


@dataclass(frozen=True)
class Grid:
    """Rows and columns along the axes of a coordinate system."""

    crs: CRS
    transform: Affine
    height: int
    width: int

    def __hash__(self) -> int:
        # A coordinate system is slow to hash.
        return hash((self.transform.a, self.transform.c, self.transform.f, self.height, self.width))

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def window(self) -> Window:
        return Window(0, 0, self.width, self.height)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """The least x and y, and the greatest."""
        x, y = self.transform @ (np.array([0, self.width]), np.array([0, self.height]))
        return x.min(), y.min(), x.max(), y.max()

    def __str__(self) -> str:
        authority = self.crs.to_authority()
        system = ":".join(authority) if authority else self.crs.to_proj4()
        transform = self.transform
        return (
            f"{self.height} rows by {self.width} columns of {abs(transform.a):.7g} by "
            f"{abs(transform.e):.7g} from ({transform.c:.10g}, {transform.f:.10g}) in {system}"
        )

    def matches(self, other: "Grid") -> bool:
        """Tell whether two grids agree to a hundredth of a pixel."""
        return self.crs == other.crs and self.window_of(other) == self.window

    def window_of(self, other: "Grid") -> Window | None:
        """Return where a grid in the same system lies, if their pixels agree to a hundredth."""
        corners = np.array([[0, other.width], [0, other.height]])
        corners_here = np.array(~self.transform @ (other.transform @ tuple(corners)))
        origin = corners_here[:, :1].round()
        if not np.allclose(corners_here, origin + corners, atol=0.01, rtol=0):
            return None
        col, row = origin[:, 0].astype(int).tolist()
        return Window(col, row, other.width, other.height)

    def blocks(self, size: int) -> Iterator[Window]:
        """Cover the grid with windows of at most `size` by `size`, row by row."""
        for row in range(0, self.height, size):
            for col in range(0, self.width, size):
                yield Window(col, row, min(size, self.width - col), min(size, self.height - row))

    def subgrid(self, window: Window) -> "Grid":
        """Return the grid of a window's pixels."""
        transform = self.transform @ Affine.translation(window.col_off, window.row_off)
        return Grid(self.crs, transform, window.height, window.width)

    def downsampled(self, edge: int | None) -> "Grid":
        """Return a grid over the same ground, with at most `edge` pixels a side."""
        factor = ceil(max(self.shape) / edge) if edge else 1
        height = ceil(self.height / factor)
        width = ceil(self.width / factor)
        scale = Affine.scale(self.width / width, self.height / height)
        return Grid(self.crs, self.transform @ scale, height, width)

    def locate(self, longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and column under each WGS 84 point; both are -1 off the grid."""
        project = pyproj.Transformer.from_crs(4326, self.crs.to_wkt(), always_xy=True)
        x, y = project.transform(longitude.tolist(), latitude.tolist())
        with np.errstate(invalid="ignore"):
            col, row = ~self.transform @ (np.array(x), np.array(y))
        inside = (row >= 0) & (row < self.height) & (col >= 0) & (col < self.width)
        return np.where(inside, row, -1).astype(int), np.where(inside, col, -1).astype(int)

    def centres(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the WGS 84 longitude and latitude of pixel centres."""
        unproject = pyproj.Transformer.from_crs(self.crs.to_wkt(), 4326, always_xy=True)
        x, y = self.transform @ (cols + 0.5, rows + 0.5)
        longitude, latitude = unproject.transform(x.tolist(), y.tolist())
        return np.array(longitude), np.array(latitude)

    def pixel_area_ha(self) -> np.ndarray:
        """Return the ground area of one pixel in each row.

        Grids in degrees are measured on their ellipsoid. Projected grids count their nominal
        pixel, unless the projection distorts areas by more than 1 %, as Web Mercator does.
        """
        crs = pyproj.CRS(self.crs.to_wkt())
        unit = crs.axis_info[0].unit_conversion_factor
        if crs.is_geographic:
            edge_latitudes = (
                self.transform.f + self.transform.e * np.arange(self.height + 1)
            ) * unit
            m2_per_radian = np.abs(np.diff(_area_from_equator(edge_latitudes, crs)))
            return m2_per_radian * abs(self.transform.a) * unit / _M2_PER_HA
        nominal = np.full(self.height, abs(self.transform.determinant) * unit**2 / _M2_PER_HA)
        if not crs.is_projected:
            return nominal
        middle = self.centres(np.arange(self.height), np.full(self.height, self.width // 2))
        stretch = np.asarray(pyproj.Proj(crs).get_factors(*middle).areal_scale)
        distorted = np.isfinite(stretch).all() and np.abs(stretch - 1).max() > 0.01
        return nominal / stretch if distorted else nominal


def locate_in_grids(
    grids: Sequence[Grid], longitude: np.ndarray, latitude: np.ndarray
) -> np.ndarray:
    """Return the pixel under each point, in the first grid that has one.

    Args:
        grids: In their order of priority.
        longitude, latitude: (point,) degrees of WGS 84.

    Returns:
        (3, point) integers: the position in `grids`, the row and the column; -1 off all grids.
    """
    pixels = np.full((3, len(longitude)), -1)
    for number, grid in reversed(list(enumerate(grids))):
        rows, cols = grid.locate(longitude, latitude)
        pixels = np.where(rows >= 0, [np.full_like(rows, number), rows, cols], pixels)
    return pixels


def centres_in_grids(
    grids: Sequence[Grid], numbers: np.ndarray, rows: np.ndarray, cols: np.ndarray
) -> np.ndarray:
    """Return the (2, pixel) WGS 84 longitude and latitude of pixels in several grids.

    Args:
        grids: The grids that `numbers` count.
        numbers: (pixel,) the position of each pixel's grid.
        rows, cols: (pixel,) its position in that grid.
    """
    coordinates = np.empty((2, len(numbers)))
    for number in np.unique(numbers):
        in_grid = numbers == number
        coordinates[:, in_grid] = grids[int(number)].centres(rows[in_grid], cols[in_grid])
    return coordinates


def _area_from_equator(latitude: np.ndarray, crs: pyproj.CRS) -> np.ndarray:
    """Return the square metres from the equator to each latitude (radians), a radian wide."""
    geod = crs.get_geod()
    assert geod is not None
    sine = np.sin(np.clip(latitude, -np.pi / 2, np.pi / 2))
    e = np.sqrt(geod.es)  # the eccentricity
    if e == 0:
        return geod.a**2 * sine
    return geod.b**2 / 2 * (sine / (1 - (e * sine) ** 2) + np.arctanh(e * sine) / e)
