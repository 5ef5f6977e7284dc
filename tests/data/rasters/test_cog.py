import numpy as np
import psutil
import pytest
import rasterio

from palmap.core.grid import Grid
from palmap.data.rasters.cog import OutputBands, write_raster
from tests.builders import ORIGIN, UTM


def write_cog(path, values):
    grid = Grid(rasterio.CRS.from_user_input(UTM), ORIGIN, *values.shape[1:])
    bands = OutputBands(tuple(map(str, range(len(values)))), values.dtype, 0)
    write_raster(path, grid, bands, lambda window: values[:, *window.toslices()])
    return path


@pytest.mark.parametrize(
    ("shape", "factors"), [((512, 40), []), ((513, 300), [2]), ((1, 2500), [2, 4, 8])]
)
def test_overviews_halve_until_one_tile_holds_all_and_never_blend(tmp_path, shape, factors):
    values = np.random.default_rng(0).choice(np.uint8([1, 9]), (2, *shape))
    with rasterio.open(write_cog(tmp_path / "a.tif", values)) as raster:
        assert raster.overviews(2) == factors
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
    for level in range(len(factors)):
        with rasterio.open(tmp_path / "a.tif", overview_level=level) as raster:
            assert set(np.unique(raster.read())) == {1, 9}
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux counts the bytes that are written")
def test_many_bands_are_not_written_again_for_each_band(tmp_path):
    values = np.ones((42, 384, 384), np.float32)
    before = psutil.Process().io_counters()
    write_cog(tmp_path / "a.tif", values)
    assert psutil.Process().io_counters().write_chars - before.write_chars < 2 * values.nbytes
