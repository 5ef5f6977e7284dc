import shutil

import numpy as np
import pandas as pd
import pytest
from affine import Affine
from rasterio.crs import CRS

from tests import products
from tests.builders import read_tif
from tests.methods.prepare.scenes import BANDS, run_prepare, write_forest_scene


def test_the_fewest_scenes_of_a_season_make_each_year(tmp_path):
    write_forest_scene(tmp_path / "in/a_20191201.tif", [np.s_[:20, :]], 1.0)
    write_forest_scene(tmp_path / "in/b_20200105.tif", [np.s_[30:, :], np.s_[:5, :12]], 1.1)
    write_forest_scene(tmp_path / "in/c_20200110.tif", [np.s_[:40, :]], 1.2)
    write_forest_scene(tmp_path / "in/d_20200701.tif", [], 1.3)
    write_forest_scene(tmp_path / "in/e_20201215.tif", [], 1.4)
    inputs = f"data.path={tmp_path}/in", "season=[11,2]"
    out = tmp_path / "in/out"

    qa = run_prepare(out, *inputs, "steps=select,mosaic")
    selected = [record["select"]["selected"] for record in qa["scenes"].values()]
    assert selected == [True, True, False, True]
    assert run_prepare(out, *inputs, "steps=select,mosaic") == qa

    dates, scene_numbers = read_tif(out / "sources/2019.tif")[:, [0, 10, 25, 50], 5]
    assert dates.tolist() == [0, 20200105, 20191201, 20191201]
    assert scene_numbers.tolist() == [0, 2, 1, 1]
    (cube,) = products.cubes_of(out / "mosaics")
    assert cube.bands == BANDS
    assert cube.dates.astype(str).tolist() == ["2019-01-01", "2020-01-01"]
    nir = products.read_all(cube)["nir"][:, [10, 25], 30]
    np.testing.assert_allclose(nir, [[0.33, 0.3], [0.42, 0.42]], rtol=1e-4)
    clear = pd.read_csv(out / "clear.csv")
    assert clear["clear_land_share"].tolist() == pytest.approx([0.99, 1], abs=0.003)

    shutil.rmtree(out)
    ordered = run_prepare(tmp_path / "b", *inputs, "steps=mosaic", "mosaic.order=[2020-01-10,b_]")
    assert [name[0] for name in ordered["mosaics"]["2019"]["order"]] == ["c", "b", "a"]


def test_a_mosaic_crosses_zones_without_a_gap(tmp_path):
    for zone, west, day in ((49, 829_000, "0101"), (50, 165_000, "0102")):
        write_forest_scene(
            tmp_path / f"in/z{zone}_2020{day}.tif",
            crs=CRS.from_epsg(32700 + zone),
            transform=Affine(100, 0, west, 0, -100, 9.8e6),
        )
    run_prepare(tmp_path / "out", f"data.path={tmp_path}/in", "steps=mosaic", "data.crs=EPSG:32749")
    scene_numbers = read_tif(tmp_path / "out/sources/2020.tif")[1]
    assert scene_numbers.shape[1] > 90
    assert (scene_numbers[3:-3, 1:-2] > 0).all()
    assert scene_numbers.max() == 2


def test_an_undated_scene_is_prepared_but_joins_no_mosaic(tmp_path, refused):
    scene = write_forest_scene(tmp_path / "scene.tif")
    qa = run_prepare(tmp_path / "out", f"data.path={scene}", "season=[5,9]")
    assert qa["scenes"]["scene"]["pass"]
    assert qa["scenes"]["scene"]["date"] is None
    assert qa["mosaics"] == {}
    assert "has no date" in refused("prepare", f"data.path={scene}", "steps=mosaic")
    assert "is no part" in refused("prepare", f"data.path={scene}", "mosaic.order=[01-01]")
