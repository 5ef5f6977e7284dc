import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio.windows import Window

from palmap.core.errors import InputError
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.storage import mask_nodata, read_header, read_stored

HEIGHT, WIDTH = 300, 520
FULL_WINDOW = Window(0, 0, WIDTH, HEIGHT)
TILED = {"tiled": True, "blockxsize": 256, "blockysize": 128, "compress": "deflate"}


def write_random_tif(path, dtype="int16", window=FULL_WINDOW, **options):
    limit = 2 ** options.get("nbits", 32)
    values = np.random.default_rng(0).integers(0, limit, (window.height, window.width))
    transform = Affine(30, 0, 500_000, 0, -30, 90_000)
    with rasterio.open(
        path, "w", "GTiff", WIDTH, HEIGHT, 1, "EPSG:32650", transform, dtype, **TILED | options
    ) as raster:
        raster.write(values.astype(dtype), 1, window=window)
    return path


def read_with_gdal(path):
    with rasterio.open(path) as raster:
        return raster.read(1, masked=True)


def assert_reads_as_gdal(path):
    file = ProductFile(str(path))
    header = read_header(file)
    (stored,) = read_stored(file, header, [1], FULL_WINDOW)
    image = mask_nodata(stored, header)
    expected = read_with_gdal(path)
    np.testing.assert_array_equal(np.ma.getmaskarray(image), np.ma.getmaskarray(expected))
    np.testing.assert_array_equal(image.compressed(), expected.compressed())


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
    assert_reads_as_gdal(write_random_tif(tmp_path / "a.tif", **options))


@pytest.mark.parametrize("inside", [True, False])
def test_a_mask_in_the_file_or_beside_it_counts(tmp_path, inside):
    path = write_random_tif(tmp_path / "a.tif")
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=inside), rasterio.open(path, "r+") as raster:
        raster.write_mask(np.tri(HEIGHT, WIDTH, dtype=bool))
    assert read_with_gdal(path).mask.any() and (tmp_path / "a.tif.msk").exists() != inside
    assert_reads_as_gdal(path)


def test_a_damaged_tile_is_named(tmp_path):
    path = write_random_tif(tmp_path / "a.tif")
    file = ProductFile(str(path))
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0xFF
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"a\.tif cannot be read"):
        read_stored(file, read_header(file), [1], FULL_WINDOW)
