"""MODIS as AppEEARS and Earth Engine deliver it."""

import itertools

import numpy as np
import pytest
import rasterio
from affine import Affine

from palmap.core.errors import InputError
from palmap.data.crs import SINUSOIDAL
from tests.builders import write_tif
from tests.products import assert_land, counts, cubes_of, filled, read_all, values_of

DEGREES = {"transform": Affine(1 / 240, 0, 113, 0, -1 / 240, -2), "crs": "EPSG:4326"}
LAYERS = ("red", "nir", "blue", "green", "nir2", "swir1", "swir2")  # sur_refl_b01 to b07
STATE = filled(8, "uint16", first_row=[9, 8 + 1024, 65535])


@pytest.mark.parametrize("stamp", ["doy2020361", "20201226T000000"])
@pytest.mark.parametrize("product", ["MOD09A1.061", "MYD09A1.006"])
@pytest.mark.parametrize("tagged", [True, False])
def test_appeears(tmp_path, stamp, product, tagged):
    def add(layer, image, nodata):
        path = tmp_path / f"{product}_sur_refl_{layer}_{stamp}_aid0001.tif"
        return write_tif(path, image[None], nodata=nodata if tagged else None, **DEGREES)

    for number, band in enumerate(LAYERS, 1):
        image = counts(band, dtype="int16")
        image[1, 0] = -28672
        with rasterio.open(add(f"b0{number}", image, -28672), "r+") as raster:
            raster.update_tags(**{"scale_factor": 0.0001, "add_offset": 0} if tagged else {})
    add("state_500m", STATE, 65535)
    add("qc_500m", filled(2**30, "uint32"), 2**32 - 1)
    add("day_of_year", filled(363, "uint16"), 65535)
    (cube,) = cubes_of(tmp_path)
    assert str(cube.dates[0]) == "2020-12-26" and sorted(cube.bands) == sorted(LAYERS)
    for band, (image,) in read_all(cube).items():
        assert_land(image, band, [np.s_[0, :3], np.s_[1, 0]])


def test_appeears_mod13q1_whose_scale_tag_is_a_divisor(tmp_path):
    layers = {
        "NDVI": filled(8000, "int16", first_row=[8000] * 4 + [-3000, -1500]),
        "pixel_reliability": filled(0, "int8", first_row=[1, 2, 3, -1]),
        "VI_Quality": filled(2116, "uint16"),
        "composite_day_of_the_year": filled(5, "int16"),
    }
    for name, image in layers.items():
        path = tmp_path / f"MOD13Q1.061__250m_16_days_{name}_doy2020001_aid0001.tif"
        with rasterio.open(write_tif(path, image[None], **DEGREES), "r+") as raster:
            raster.scales = [10000 if name == "NDVI" else 1]
    ((band, ndvi),) = values_of(tmp_path).items()
    assert band == "ndvi"
    np.testing.assert_allclose(ndvi[0, 0, :7], [0.8, *[np.nan] * 4, -0.15, 0.8])


def earth_engine(dtype="int32", scale=1):
    """Two dates after toBands(). The cloud bits are in StateQA, and masked pixels are 0."""
    layers = {f"sur_refl_b0{n}": counts(band) * scale for n, band in enumerate(LAYERS, 1)}
    layers |= {"QA": filled(2**30, "int32"), "SolarZenith": filled(2500, "int32")}
    layers |= {"StateQA": STATE, "DayOfYear": filled(195, "int32")}
    image = np.stack([*layers.values()] * 2).astype(dtype)
    image[len(layers) :, 5, 5] = 0
    return image, [f"{day}_{name}" for day in ("2017_07_12", "2017_07_20") for name in layers]


@pytest.mark.parametrize("form", ["whole", "float", "scaled", "split"])
def test_earth_engine(tmp_path, form):
    dtype = "float32" if form in ("float", "scaled") else "int32"
    image, names = earth_engine(dtype, scale=1e-4 if form == "scaled" else 1)
    if form == "split":
        for row, col in itertools.product((0, 8), repeat=2):
            piece = image[:, row : row + 8, col : col + 8]
            transform = DEGREES["transform"] @ Affine.translation(col, row)
            path = tmp_path / f"export-{row:010}-{col:010}.tif"
            write_tif(path, piece, names, transform=transform, crs="EPSG:4326")
    else:
        write_tif(tmp_path / "export.tif", image, names, **DEGREES)
    (cube,) = cubes_of(tmp_path)
    assert cube.dates.astype(str).tolist() == ["2017-07-12", "2017-07-20"]
    assert sorted(cube.bands) == sorted(LAYERS)
    for band, (first, second) in read_all(cube).items():
        assert_land(first, band, [np.s_[0, :3]])
        assert_land(second, band, [np.s_[0, :3], np.s_[5, 5]])


def test_a_sinusoidal_grid_that_names_the_ellipsoid_lies_on_the_sphere(tmp_path):
    transform = Affine(463.312716528, 0, 1111950.519667, 0, -463.312716528, 5559752.598333)
    image, names = earth_engine()
    write_tif(tmp_path / "e.tif", image, names, None, transform, "+proj=sinu +datum=WGS84")
    (cube,) = cubes_of(tmp_path)
    assert cube.grid.crs == SINUSOIDAL
    assert cube.grid.centres(np.array([0]), np.array([0]))[1] == pytest.approx(50 - 1 / 480)


def test_land_cover_is_no_imagery(tmp_path):
    path = tmp_path / "MCD12Q1.061_LC_Type1_doy2020001_aid0001.tif"
    write_tif(path, filled(2, "uint8")[None], **DEGREES)
    with pytest.raises(InputError, match=r"land cover classes.*labels\.path"):
        cubes_of(tmp_path)
