import numpy as np
import pyproj
import pytest
from affine import Affine
from rasterio.crs import CRS

from palmap.core.grid import Grid
from palmap.data.crs import SINUSOIDAL
from tests.builders import ORIGIN, UTM


def test_a_modis_pixel_is_not_25_hectares():
    grid = Grid(SINUSOIDAL, Affine(463.3127, 0, 12e6, 0, -463.3127, 0), 3, 3)
    assert grid.pixel_area_ha() == pytest.approx(21.466, abs=1e-3)


@pytest.mark.parametrize(
    ("epsg", "transform", "tolerance"),
    [
        (4326, Affine(0.01, 0, 10, 0, -0.01, 60), 1e-6),
        (4326, Affine(0.01, 0, 110, 0, 0.01, -0.02), 1e-6),
        (3857, Affine(100, 0, 1e6, 0, -100, 6e6), 0.01),
        (2263, Affine(100, 0, 1e6, 0, -100, 2e5), 1e-3),  # in feet
    ],
)
def test_pixel_area_equals_the_geodesic_polygons(epsg, transform, tolerance):
    grid = Grid(CRS.from_epsg(epsg), transform, 5, 1)
    for row, hectares in enumerate(grid.pixel_area_ha()):
        corners = grid.centres(
            row + np.array([-0.5, -0.5, 0.5, 0.5]), np.array([-0.5, 0.5, 0.5, -0.5])
        )
        area, _ = pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*corners)
        assert hectares == pytest.approx(abs(area) / 1e4, rel=tolerance)


def test_points_find_their_pixels_or_none():
    grid = Grid(UTM, ORIGIN, 4, 6)
    rows, cols = np.array([0, 3, -1, 2]), np.array([0, 5, 2, 6])
    located = grid.locate(*grid.centres(rows, cols))
    assert np.array(located).tolist() == [[0, 3, -1, -1], [0, 5, -1, -1]]


def test_blocks_cover_each_pixel_once():
    covered = np.zeros((7, 10), dtype=int)
    for window in Grid(UTM, ORIGIN, 7, 10).blocks(4):
        covered[window.toslices()] += 1
    assert (covered == 1).all()


def test_a_shift_of_a_tenth_of_a_pixel_is_another_grid():
    grid = Grid(UTM, ORIGIN, 4, 4)
    assert grid.matches(Grid(UTM, ORIGIN @ Affine.translation(1e-4, 0), 4, 4))
    assert not grid.matches(Grid(UTM, ORIGIN @ Affine.translation(0.1, 0), 4, 4))
