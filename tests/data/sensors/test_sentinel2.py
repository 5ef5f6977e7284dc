import shutil

import numpy as np
import pytest

from palmap.core.errors import InputError
from palmap.data.sensors.sentinel2 import detect_offset
from tests.builders import write_tif
from tests.products import (
    AT_10_M,
    LAND,
    SENTINEL2,
    assert_land,
    counts,
    cubes_of,
    packed,
    read_all,
    rewrite,
    safe,
    stac_item,
    values_of,
)

BANDS_AT_10_M = ("blue", "green", "red", "nir")


@pytest.mark.parametrize(("baseline", "offset"), [("02.14", 0), ("05.00", 1000)])
@pytest.mark.parametrize("form", ["folder", "zip", "renamed", "its metadata", "no metadata"])
def test_the_metadata_and_not_the_date_decide_the_offset(tmp_path, caplog, baseline, offset, form):
    path = safe(tmp_path, "20200601", baseline, offset)
    if form == "zip":
        path = packed(path, "zip")
    elif form == "renamed":
        path = path.rename(tmp_path / "june")
    elif form == "its metadata":
        path /= "MTD_MSIL2A.xml"
    elif form == "no metadata":
        (path / "MTD_MSIL2A.xml").unlink()
    (cube,) = cubes_of(path)
    values = read_all(cube)
    assert (cube.name, cube.grid.transform, str(cube.dates[0])) == ("T49MGT", AT_10_M, "2020-06-01")
    for band in BANDS_AT_10_M:
        assert_land(values[band][0], band)
    coarse = LAND["swir1"][::2, ::2].repeat(2, 0).repeat(2, 1)
    np.testing.assert_allclose(values["swir1"][0], coarse, atol=1e-6)
    assert "offset" not in caplog.text


def test_classes_are_never_blended_and_fill_comes_before_the_offset(tmp_path):
    # Shadow beside cloud would average to water, which is clear.
    product = safe(tmp_path, classes=[3, 9, 6, 10, 0, 5])
    red = next(product.rglob("*B04_10m.jp2"))
    rewrite(red, np.s_[5, :2], [0, 65535])
    masked = [np.s_[:2, :4], np.s_[:2, 6:10]]
    values = values_of(product)
    assert_land(values["nir"][0], "nir", masked)
    assert_land(values["red"][0], "red", [*masked, np.s_[5, :2]])


def test_a_20_m_grid_averages_the_10_m_bands(tmp_path):
    values = values_of(safe(tmp_path, classes=[9]), resolution=20)
    expected = LAND["red"].reshape(6, 2, 6, 2).mean(axis=(1, 3))
    expected[0, 0] = np.nan
    np.testing.assert_allclose(values["red"][0], expected, atol=1e-6)
    np.testing.assert_allclose(values["swir1"][0, 1:], LAND["swir1"][2::2, ::2], atol=1e-6)


def test_the_newer_baseline_of_one_acquisition_wins(tmp_path):
    safe(tmp_path, baseline="02.14", offset=0)
    safe(tmp_path, baseline="05.00", classes=[9])
    assert_land(values_of(tmp_path)["red"][0], "red", [np.s_[:2, :2]])


def test_a_product_without_pixels_or_of_level_1c_is_refused(tmp_path):
    product = safe(tmp_path)
    shutil.rmtree(next(product.rglob("IMG_DATA")))
    with pytest.raises(InputError, match="holds no pixels"):
        cubes_of(tmp_path)
    product.rename(product.with_name(product.name.replace("L2A", "L1C")))
    with pytest.raises(InputError, match="level 1C"):
        cubes_of(tmp_path)


@pytest.mark.parametrize(
    ("stored", "declared", "warning"),
    [
        (1000, -0.1, ""),
        (0, 0, ""),
        (0, -0.1, "would turn negative, but -0.1 is declared. Using the offset 0"),
        (1000, 0, "still in them, but 0 is declared. Using the offset -0.1"),
        (1000, None, "still in them, but none is declared. Using the offset -0.1"),
    ],
)
def test_the_darkest_pixels_correct_a_wrong_offset(tmp_path, caplog, stored, declared, warning):
    stac_item(tmp_path, stored=stored, declared=declared)
    values = values_of(tmp_path)
    for band in BANDS_AT_10_M:
        assert_land(values[band][0], band, [np.s_[:2, :2]])
    assert warning in caplog.text and ("data.offset" in caplog.text) == bool(warning)


def test_the_setting_overrides_the_metadata_and_the_pixels(tmp_path, caplog):
    red = values_of(safe(tmp_path), offset=0)["red"][0]
    assert_land(red - 0.1, "red")
    assert "still in them" in caplog.text


def test_a_safe_product_that_contradicts_itself_is_warned_of(tmp_path, caplog):
    assert_land(values_of(safe(tmp_path, stored=0))["red"][0] + 0.1, "red")
    assert "would turn negative" in caplog.text


def test_files_without_their_item_take_the_offset_from_the_pixels(tmp_path):
    for day, stored in (("2021-08-15", 0), ("2023-08-15", 1000)):
        stac_item(tmp_path, day, stored=stored).unlink()
    for image in values_of(tmp_path)["red"]:
        assert_land(image, "red", [np.s_[:2, :2]])


@pytest.mark.parametrize(("dtype", "divisor"), [("uint16", 1), ("float32", 1), ("float32", 1e4)])
def test_a_packaged_image_that_still_holds_the_offset(tmp_path, dtype, divisor):
    image = np.stack([counts(band, 1000) / divisor for band in SENTINEL2.values()]).astype(dtype)
    descriptions = [f"B{int(name[1:])}" for name in SENTINEL2]
    write_tif(tmp_path / "s2_2023-08-15.tif", image, descriptions)
    for band, (values,) in values_of(tmp_path).items():
        assert_land(values, band)


def test_bright_bare_land_cannot_tell_its_offset():
    sand = [np.full(100, value) for value in (0.15, 0.3, 0.4)]
    assert detect_offset(*sand) is None and detect_offset(*(band + 0.1 for band in sand)) is None
