import shutil

import numpy as np
import pytest

from tests.products import assert_land, maja, packed, rewrite, values_of


@pytest.mark.parametrize("form", ["folder", "zip", "cut down"])
def test_maja_takes_fre_and_masks_clouds_and_untagged_fill(tmp_path, caplog, form):
    product = maja(tmp_path, clouds=[0, 16, 128])
    rewrite(next(product.glob("*FRE_B4.tif")), np.s_[3], -10000)
    if form == "cut down":
        for pattern in ("*.xml", "*SRE*", "*B2.tif", "*B11.tif", "MASKS/*EDG*"):
            for path in product.glob(pattern):
                path.unlink()
    values = values_of(packed(product, "zip") if form == "zip" else tmp_path)
    assert_land(values["red"][0], "red", [np.s_[:2, 2:6], np.s_[3]])
    assert_land(values["nir"][0], "nir", [np.s_[:2, 2:6]])
    assert ("blue" in values) == (form != "cut down") and not caplog.text


def test_maja_dates_that_lack_a_band_a_mask_or_any_pixel(tmp_path, caplog):
    maja(tmp_path, "20180312")
    cut_down = maja(tmp_path, "20180322")
    empty = maja(tmp_path, "20180401")
    shutil.rmtree(cut_down / "MASKS")
    next(cut_down.glob("*FRE_B8.tif")).unlink()
    for path in empty.glob("*FRE*"):
        rewrite(path, np.s_[:], -10000)
    values = values_of(tmp_path, bands=["red", "ndvi"])
    assert np.isnan(values["red"]).mean(axis=(1, 2)).tolist() == [0, 0, 1]
    assert np.isnan(values["ndvi"]).mean(axis=(1, 2)).tolist() == [0, 1, 1]
    assert "has no nir on 2018-03-22" in caplog.text and "No quality layer" in caplog.text
