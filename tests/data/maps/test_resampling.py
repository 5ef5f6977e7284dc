"""A class map's codes and their purity on another grid."""

import numpy as np
from rasterio.warp import calculate_default_transform, reproject

from palmap.core.grid import Grid
from palmap.data.maps.class_maps import NO_CODE, find_maps
from palmap.data.maps.resampling import resample_to_grid
from tests.builders import ORIGIN, UTM, write_tif


def test_on_the_same_grid_the_edges_count_as_mixed(tmp_path):
    path = write_tif(tmp_path / "m.tif", np.array([[[5, 5, 5, 7, 7, 0]] * 3], "int16"), nodata=0)
    codes, purity = resample_to_grid(find_maps(str(path), "key").layers, Grid(UTM, ORIGIN, 3, 7))
    assert codes[1].tolist() == [5, 5, 5, 7, 7, NO_CODE, NO_CODE]
    np.testing.assert_allclose(purity[1], [1, 1, 2 / 3, 2 / 3, 1, 0, 0], atol=1e-6)


def test_a_map_in_degrees_lands_on_the_right_pixels(tmp_path):
    truth = np.random.default_rng(0).integers(1, 5, (6, 6), dtype="uint8")
    bounds = 500_000, 9_799_400, 500_600, 9_800_000
    transform, width, height = calculate_default_transform(UTM, "EPSG:4326", 90, 90, *bounds)
    fine = np.zeros((1, height, width), "uint8")
    reproject(truth, fine, ORIGIN, src_crs=UTM, dst_transform=transform, dst_crs="EPSG:4326")
    path = write_tif(tmp_path / "m.tif", fine, nodata=0, transform=transform, crs="EPSG:4326")
    codes, purity = resample_to_grid(find_maps(str(path), "key").layers, Grid(UTM, ORIGIN, 6, 6))
    np.testing.assert_array_equal(codes, truth)
    assert purity.min() > 0.7
