import pickle

import numpy as np
import pytest
from affine import Affine

from palmap.core.errors import InputError
from palmap.data.imagery.discovery import discover_scenes
from palmap.data.settings import DataSettings
from tests.builders import write_tif
from tests.products import (
    AT_30_M,
    LAND,
    LANDSAT_CLEAR,
    OLI,
    TM,
    assert_land,
    cubes_of,
    filled,
    landsat,
    mtl_text,
    packed,
    read_all,
    rewrite,
    values_of,
    write_layer,
)

IN_DEGREES = Affine(1 / 240, 0, 113, 0, -1 / 240, -2)


@pytest.mark.parametrize("level", ["L2SP", "L1TP"])
@pytest.mark.parametrize("form", ["folder", "its MTL", "tar", "tar.gz", "zip"])
def test_every_form_of_a_product_gives_reflectance(tmp_path, level, form):
    product = landsat(tmp_path / "a {b}", level=level)
    path = {"folder": product, "its MTL": next(product.glob("*MTL.txt"))}.get(form)
    values = values_of(path or packed(product, form, flat=True))
    assert list(values) == list(OLI.values())
    for band, (image,) in values.items():
        assert_land(image, band)


def test_level_2_needs_no_mtl_and_level_1_does(tmp_path):
    for level in ("L2SP", "L1TP"):
        next(landsat(tmp_path / level, level=level).glob("*MTL.txt")).unlink()
    assert_land(values_of(tmp_path / "L2SP")["red"][0], "red")
    with pytest.raises(InputError, match=r"level-1 band.*_MTL\.txt is not beside it"):
        cubes_of(tmp_path / "L1TP")


def test_four_satellites_mix_by_band_role(tmp_path):
    for number, satellite in enumerate(("LT05", "LE07", "LC08", "LC09"), 1):
        landsat(tmp_path, satellite, f"2020010{number}")
    (cube,) = cubes_of(tmp_path)
    assert (cube.name, len(cube.dates)) == ("p119r062", 4)
    for band, images in read_all(cube).items():
        for image in images:
            assert_land(image, band)


def test_quality_bits_fill_saturation_and_stripes_are_missing(tmp_path):
    # Fill, dilated cloud, cirrus, cloud, and shadow with the clear bit set; then water and snow.
    bits = (2, 4, 8, 16, 128, 32)
    product = landsat(tmp_path, "LE07", quality=[1, *(LANDSAT_CLEAR | bit for bit in bits)])
    rewrite(next(product.glob("*SR_B3.TIF")), np.s_[4], 0)
    rewrite(next(product.glob("*RADSAT.TIF")), np.s_[5, 5], 1 << 3)
    gaps = filled(1, "uint8")
    gaps[7] = 0
    write_layer(product / f"{product.name}_GM_B1.TIF", gaps, AT_30_M)
    band_faults = {"red": [np.s_[4]], "nir": [np.s_[5, 5]], "blue": [np.s_[7]]}
    for band, (image,) in values_of(product).items():
        assert_land(image, band, [np.s_[0, :5], *band_faults.get(band, [])])


def test_an_old_product_with_radiance_gains_and_a_padded_mtl(tmp_path):
    name = "LT52240631988004CUB02"  # at perihelion
    entries = {"SUN_ELEVATION": 30}
    irradiance = dict(zip(TM, (1983, 1796, 1536, 1031, 220.0, 83.44), strict=True))
    for number in (*TM, 6):
        write_layer(tmp_path / f"{name}_B{number}.TIF", filled(50, "uint8", 12, [0]), AT_30_M)
        entries |= {f"RADIANCE_MULT_BAND_{number}": 0.5, f"RADIANCE_ADD_BAND_{number}": -5}
    (tmp_path / f"{name}_MTL.txt").write_text(mtl_text({"ALL": entries}) + "\0" * 999)
    values = values_of(tmp_path)
    for number, band in TM.items():
        expected = np.pi * 20 * 0.9833**2 / irradiance[number] / 0.5
        np.testing.assert_allclose(values[band][0, 0, :2], [np.nan, expected], rtol=1e-3)


def test_surface_reflectance_and_later_processing_win(tmp_path):
    landsat(tmp_path, made="20200823", quality=[8])
    landsat(tmp_path, made="20200210", extra=0.1)
    landsat(tmp_path, level="L1TP", made="20240101", extra=0.2)
    (image,) = values_of(tmp_path)["nir"]
    assert_land(image, "nir", [np.s_[0, 0]])


def test_mixed_levels_and_unmasked_clouds_are_warned_of(tmp_path, caplog):
    next(landsat(tmp_path).glob("*QA_PIXEL.TIF")).unlink()
    landsat(tmp_path, day="20200212", level="L1TP")
    np.testing.assert_allclose(values_of(tmp_path)["red"], [LAND["red"]] * 2, atol=3e-5)
    assert "No quality layer masks the clouds of LC08_L2SP" in caplog.text
    assert "Top-of-atmosphere and surface reflectance are mixed" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:400], "truncated"),
        (lambda text: text.replace("30.0", "-4"), "SUN_ELEVATION -4"),
        (lambda text: text.replace("2.0000E-05", "two"), 'BAND_2 is "two"'),
    ],
)
def test_a_bad_mtl_is_named(tmp_path, change, message):
    path = next(landsat(tmp_path, level="L1TP").glob("*MTL.txt"))
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=f"_MTL.txt.*{message}"):
        cubes_of(tmp_path)


def test_a_scene_that_is_yet_to_be_prepared_carries_its_parsed_mtl(tmp_path):
    settings = DataSettings(str(landsat(tmp_path)))
    (scene,) = discover_scenes(settings, raw=True).cubes[0].tile_scenes
    assert pickle.loads(pickle.dumps(scene)).mtl.number("SUN_ELEVATION") == 30
    (scene,) = discover_scenes(settings).cubes[0].tile_scenes
    assert scene.mtl is None


def test_earth_engine_landsat_is_told_by_its_band_names(tmp_path):
    stored = [np.rint((LAND[band] + 0.2) / 2.75e-5) for band in ("red", "nir")]
    image = np.stack([*stored, filled(LANDSAT_CLEAR, "uint16", first_row=[22280])] * 2).astype(
        "uint16"
    )
    names = [
        f"{scene}_{layer}"
        for scene, red in (("LE07_119062_20200104", 3), ("LC08_119062_20200112", 4))
        for layer in (f"SR_B{red}", f"SR_B{red + 1}", "QA_PIXEL")
    ]
    write_tif(tmp_path / "export.tif", image, names, transform=IN_DEGREES, crs="EPSG:4326")
    for band, images in values_of(tmp_path).items():
        for values in images:
            assert_land(values, band, [np.s_[0, 0]])
