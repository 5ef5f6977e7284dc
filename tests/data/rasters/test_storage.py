from itertools import product

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from affine import Affine
from rasterio.windows import Window

from palmap.core.errors import InputError
from palmap.data.rasters.direct.deflated_tiles import read_deflated
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.storage import read_header, read_stored, with_nodata

HEIGHT, WIDTH = 300, 520
WHOLE = Window(0, 0, WIDTH, HEIGHT)


def written(path, dtype="int16", window=WHOLE, **options):
    usual = {"tiled": True, "blockxsize": 256, "blockysize": 128, "compress": "deflate"}
    most = 2 ** options["nbits"] if "nbits" in options else 2**32
    values = np.random.default_rng(0).integers(0, most, (window.height, window.width))
    place = "EPSG:32650", Affine(30, 0, 500_000, 0, -30, 90_000)
    with rasterio.open(
        path, "w", "GTiff", WIDTH, HEIGHT, 1, *place, dtype, **usual | options
    ) as raster:
        raster.write(values.astype(dtype), 1, window=window)
    return path


def by_gdal(path, window=WHOLE):
    with rasterio.open(path) as raster:
        return raster.read(1, window=window, masked=True)


def assert_read_directly(path, dtype, window=WHOLE):
    file, pieces = ProductFile(str(path)), []
    assert read_deflated(str(path), np.dtype(dtype), window, lambda *piece: pieces.append(piece))
    assert all(tile.dtype == dtype for tile, _, _ in pieces)
    (found,) = read_stored(file, read_header(file), [1], window)
    np.testing.assert_array_equal(found.data, by_gdal(path, window).data, strict=True)


def assert_reads_as_gdal(path):
    header, expected = read_header(ProductFile(str(path))), by_gdal(path)
    found = with_nodata(read_stored(ProductFile(str(path)), header, [1], WHOLE)[0], header)
    np.testing.assert_array_equal(np.ma.getmaskarray(found), np.ma.getmaskarray(expected))
    np.testing.assert_array_equal(found.compressed(), expected.compressed())


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16", "int32"])
def test_any_window_equals_gdals(tmp_path, dtype):
    rng = np.random.default_rng(1)
    for predictor, order, big in product((1, 2), ("little", "big"), ("yes", "no")):
        path = written(
            tmp_path / "a.tif", dtype, predictor=predictor, endianness=order, bigtiff=big
        )
        spans = (
            [np.sort(rng.choice(n + 1, 2, False)).tolist() for n in (HEIGHT, WIDTH)]
            for _ in range(4)
        )
        for window in (WHOLE, Window(255, 127, 2, 2), *(Window.from_slices(*s) for s in spans)):
            assert_read_directly(path, dtype, window)


def test_a_cog_with_overviews_is_read_directly(tmp_path):
    path, options = tmp_path / "cog.tif", {"compress": "deflate", "predictor": "yes"}
    rasterio.shutil.copy(written(tmp_path / "a.tif"), path, driver="COG", blocksize=128, **options)
    assert_read_directly(path, "int16")


@pytest.mark.parametrize(
    "options",
    [
        {"dtype": "uint8", "nodata": 7},
        {"dtype": "uint16", "nbits": 12},
        {"dtype": "float32", "predictor": 3},
        {"compress": "lzw"},
        {"tiled": False},
        {"window": Window(0, 0, 256, 128), "sparse_ok": True, "nodata": -5},
        {"window": Window(0, 0, 520, 128), "sparse_ok": True, "nodata": -5, "predictor": 2},
    ],
    ids=str,
)
def test_other_files_read_as_gdal_reads_them(tmp_path, options):
    assert_reads_as_gdal(written(tmp_path / "a.tif", **options))


@pytest.mark.parametrize("inside", [True, False])
def test_a_mask_in_the_file_or_beside_it_counts(tmp_path, inside):
    path = written(tmp_path / "a.tif")
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=inside), rasterio.open(path, "r+") as raster:
        raster.write_mask(np.tri(HEIGHT, WIDTH, dtype=bool))
    assert by_gdal(path).mask.any() and (tmp_path / "a.tif.msk").exists() != inside
    assert_reads_as_gdal(path)


def test_a_damaged_tile_is_named(tmp_path):
    path = written(tmp_path / "a.tif")
    content, file = bytearray(path.read_bytes()), ProductFile(str(path))
    content[len(content) // 2] ^= 0xFF
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"a\.tif cannot be read"):
        read_stored(file, read_header(file), [1], WHOLE)
