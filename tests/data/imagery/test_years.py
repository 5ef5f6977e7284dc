import re
from pathlib import Path

import numpy as np
import pytest
from affine import Affine

from palmap.core.blocks import cut_into_blocks
from palmap.core.grid import Grid
from palmap.data.crs import SINUSOIDAL
from palmap.data.imagery.bad_files import tiles_of_bad_files
from palmap.data.imagery.years import YearReader
from palmap.data.rasters.hdf4 import keep_files_open
from palmap.data.settings import DataSettings
from palmap.data.sources import open_imagery
from palmap.simulation.granules import write_granule
from tests.builders import ORIGIN, dates_of, write_tif


def read_in_blocks(cube, year, bands, edge):
    reader = YearReader(cube, year, 1, bands)
    values = np.empty((len(reader.days), len(bands), *cube.grid.shape))
    with keep_files_open():
        for window in cut_into_blocks(cube.grid.shape, edge**2, reader.chunk_layout()):
            own = np.empty(values[..., *window.toslices()].shape, reader.dtype)
            reader.read(window, own)
            physical = reader.to_physical(own.reshape(*own.shape[:2], -1))
            values[..., *window.toslices()] = physical.reshape(own.shape)
    return reader.dtype, values


def assert_reads_as_the_cube(cube, bands, dtype, edge=5):
    year = int(str(cube.dates[0])[:4])
    kind, values = read_in_blocks(cube, year, bands, edge)
    (whole,), times = cut_into_blocks(cube.grid.shape, 2**40), np.arange(len(values))
    np.testing.assert_allclose(values, cube.read(whole, times, bands), atol=1e-6, rtol=1e-6)
    assert kind == dtype and not np.isnan(values).all()


@pytest.mark.parametrize(
    ("stored", "nodata", "settings", "dtype"),
    [
        (
            "int16",
            7,
            {"nodata": [3], "valid_range": [1, 17.5], "scale": 0.01, "offset": 0.1},
            "int16",
        ),
        ("uint16", None, {"valid_range": [2, 100]}, "uint16"),
        ("uint16", None, {}, "float32"),  # no number is free to mark a gap
        ("int16", 0, {"resolution": 200}, "float32"),
        ("int16", 0, {"resolution": 50}, "int16"),
        ("int16", 0, {"mosaic": True, "bbox": [111.002, -1.815, 111.01, -1.81]}, "int16"),
    ],
)
def test_integers_stand_for_the_values_that_the_cube_reads(
    tmp_path, stored, nodata, settings, dtype
):
    rng, dates = np.random.default_rng(0), dates_of([2001], 100)
    for site, left in (("a", 0), ("b", 8)):
        for band in ("red", "nir"):
            values, place = rng.integers(20, size=(4, 12, 12)), ORIGIN @ Affine.translation(left, 0)
            write_tif(tmp_path / site / f"{band}.tif", values.astype(stored), dates, nodata, place)
    cube = open_imagery(DataSettings(str(tmp_path), **settings))[0]
    assert_reads_as_the_cube(cube, ["nir", "red"], dtype)
    assert_reads_as_the_cube(cube, ["ndvi"], "float32")


@pytest.mark.parametrize("edge", [70, 128, 400])
@pytest.mark.parametrize(
    "options", [{}, {"predictor": 2, "endianness": "big"}, {"sparse_ok": True}], ids=str
)
def test_tiles_are_masked_and_put_in_their_places(tmp_path, edge, options):
    rng = np.random.default_rng(0)
    options = options | {"tiled": True, "blockxsize": 128, "blockysize": 144, "compress": "deflate"}
    numbers = rng.integers(30, size=(2, 2, 300, 270), dtype="int16")
    numbers[0, 0, 144:288, 128:256] = 7  # a sparse file lacks this tile, so GDAL takes over midway
    cloudy = rng.integers(2, size=(2, 300, 270), dtype="uint16")
    for time, date in enumerate(("2001-01-01", "2001-07-01")):
        for name, image in zip(("red", "nir", "clm"), (*numbers[time], cloudy[time]), strict=True):
            write_tif(tmp_path / f"{name}_{date}.tif", [image], nodata=7, **options)
    (cube,) = open_imagery(DataSettings(str(tmp_path), nodata=[3], valid_range=[1, 25], scale=1))
    bad = np.isin(numbers, [0, 3, 7]) | (numbers > 25) | (cloudy[:, None] == 1)
    kind, values = read_in_blocks(cube, 2001, ["red", "nir"], edge)
    assert kind == "int16"
    np.testing.assert_array_equal(values, np.where(bad, np.nan, numbers))


@pytest.mark.parametrize(
    ("folder", "dtype"), [("modis_mod09a1_hdf", "int16"), ("landsat_c2l2_oli_colombia", "uint16")]
)
def test_real_products(shared, folder, dtype):
    cube = open_imagery(DataSettings(str(shared / "scenes" / folder)))[0]
    assert_reads_as_the_cube(cube, ["red", "nir"], dtype, 100)


def test_an_hdf4_file_is_decoded_once_for_all_its_blocks(tmp_path):
    def bytes_read():
        return int(re.search(r"rchar: (\d+)", Path("/proc/self/io").read_text())[1])

    grid = Grid(SINUSOIDAL, Affine(463.3127, 0, 12e6, 0, -463.3127, 0), 300, 300)
    counts = np.random.default_rng(0).integers(9000, size=(7, 300, 300), dtype="int16")
    path = write_granule(tmp_path, "h29v09", 2001, 1, grid, counts, np.zeros(grid.shape, "uint16"))
    (cube,) = open_imagery(DataSettings(str(tmp_path)))
    assert_reads_as_the_cube(cube, list(cube.bands), "int16", 300)
    marks = [bytes_read()]
    for edge in (300, 50):
        values = read_in_blocks(cube, 2001, list(cube.bands), edge)[1]
        marks.append(bytes_read())
    whole, in_blocks = np.diff(marks)
    assert (
        path.stat().st_size < whole and in_blocks < 5 * whole
    )  # 38 fresh starts would read 19 times
    np.testing.assert_allclose(values[0], counts * 1e-4)


@pytest.mark.parametrize(
    ("tile", "good", "own", "other"),
    [
        (
            "h28v09",
            "m/MOD09A1.A2001001.h28v09.061.hdf",
            "n/MYD09A1.A2002009.h28v09.006.hdf",
            "m/MOD09A1.A2001001.h29v09.061.hdf",
        ),
        (
            "p226r068",
            "LC08_L2SP_226068_20200101/a.TIF",
            "LC09_L2SP_226068_20220101.tar",
            "LC08_L2SP_226069_20200101.tar",
        ),
        (
            "T21LXH",
            "S2A_T21LXH.SAFE/GRANULE/B04.jp2",
            "S2B_MSIL2A_T21LXH_2020.zip",
            "S2B_T21LXG.zip",
        ),
        ("west", "west/red_2001.tif", "west/nir_2002.tif", "east/red_2001.tif"),
        ("a", "a_20010101_b4.tif", "a_20010117_b5.tif", "c_20010101_b4.tif"),
    ],
)
def test_an_unreadable_file_is_traced_to_its_tile(tile, good, own, other):
    assert tiles_of_bad_files({tile: [f"/d/{good}"]}, {f"/d/{own}": "bad"}) == {tile: "bad"}
    assert tiles_of_bad_files({tile: [f"/d/{good}"]}, {f"/d/{other}": "bad"}) == {}
