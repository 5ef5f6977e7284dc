import numpy as np

from palmap.methods.prepare.priority import choose_scenes
from palmap.methods.prepare.settings import SelectSettings
from tests import products
from tests.builders import read_tif
from tests.methods.prepare.scenes import run_prepare


def test_scenes_are_chosen_to_complement_one_another():
    clear = np.zeros((4, 120), bool)
    for scene, pixels in enumerate([np.s_[:70], np.s_[:65], np.s_[60:100], np.s_[100:]]):
        clear[scene, pixels] = True
    land = np.arange(120) < 100
    assert choose_scenes(clear, land, [1, 1, 1, 1], SelectSettings()) == {0: 0.7, 2: 0.3}
    assert list(choose_scenes(clear, land, [0.8, 1, 1, 1], SelectSettings())) == [1, 2]
    assert list(choose_scenes(clear, land, [1, 1, 1, 1], SelectSettings(most=1))) == [0]


def test_landsat_5_is_preferred_to_landsat_7_with_stripes(tmp_path):
    for satellite, day in (
        ("LE07", "20050101"),
        ("LT05", "20050109"),
        ("LE07", "20020101"),
        ("LT05", "20020109"),
    ):
        products.landsat(tmp_path / "in", satellite, day)
    qa = run_prepare(tmp_path / "out", f"data.path={tmp_path}/in", "steps=toa,mosaic")
    assert [mosaic["order"][0][:4] for mosaic in qa["mosaics"].values()] == ["LE07", "LT05"]
    assert all("surface" in scene["toa"]["skipped"] for scene in qa["scenes"].values())
    products.assert_land(read_tif(tmp_path / "out/mosaics/2005.tif")[3], "nir")
