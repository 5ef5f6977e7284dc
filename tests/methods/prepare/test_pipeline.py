import json
import shutil

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.warp
import shapely
from affine import Affine
from rasterio.crs import CRS

from benchmarks import simulated_scene as made
from tests import products
from tests.builders import UTM, palmap, read_tif, write_tif

EDGE, BANDS = 600, ("blue", "green", "red", "nir", "swir1", "swir2")
FOREST = np.float32([0.08, 0.07, 0.05, 0.3, 0.13, 0.05])[:, None, None]


def prepared(out, *settings):
    assert palmap("prepare", *settings, f"out={out}") == 0
    return json.loads((out / "qa.json").read_text())


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    made.write(folder := tmp_path_factory.mktemp("raw"), EDGE)
    aids = f"dem.path={folder}/dem.tif", f"reference.path={folder}/reference.tif"
    return folder, (f"data.path={folder}/landsat", *aids)


@pytest.fixture(scope="module")
def whole(raw):
    return raw[0] / "out", prepared(raw[0] / "out", *raw[1])["scenes"][made.NAME]


def test_every_step_recovers_what_was_put_into_a_scene(whole):
    (out, qa), (cleared, _, light, cloud, shadow) = whole, made.ground(EDGE)
    moved = qa["register"]["shift_north_m"] / 30, qa["register"]["shift_east_m"] / -30
    assert moved == pytest.approx(made.MOVED, abs=0.05) and qa["register"]["rms_pixels"] < 0.2
    found = [own["c"] for own in qa["terrain"]["bands"].values()]
    assert found[2:] == pytest.approx(list(made.C.values())[2:], rel=0.25)
    assert qa["clouds"]["median_height_m"] == pytest.approx(made.CLOUD_HEIGHT, abs=50)
    nir, inner = read_tif(out / f"scenes/{made.NAME}.tif")[3], np.s_[8:-8, 8:-8]
    assert np.isnan(nir[cloud]).all() and np.isnan(nir[shadow]).mean() > 0.93
    assert np.isnan(nir[inner]).mean() < 0.18
    forest = (cleared < 0.01) & (nir > 0.2)
    shading = made.SPECTRA[5][0] / (np.sin(np.radians(made.ELEVATION)) + made.C[5])
    assert abs(np.polyfit(light[forest], nir[forest], 1)[0]) < 0.15 * shading
    assert (out / "report.html").read_text().count("<img") == 6


def test_the_result_follows_neither_blocks_nor_workers(raw, whole, tmp_path):
    prepared(tmp_path, *raw[1], "block.size=170", "workers=2")
    for name in ("qa.json", "mosaics/2020.tif", "sources/2020.tif", f"masks/{made.NAME}.tif"):
        assert (tmp_path / name).read_bytes() == (whole[0] / name).read_bytes()


def test_a_rerun_skips_finished_work_and_no_step_is_applied_twice(raw, whole, tmp_path, capsys):
    scene = whole[0] / f"scenes/{made.NAME}.tif"
    before = scene.stat().st_mtime_ns
    assert prepared(whole[0], *raw[1])["scenes"][made.NAME] == whole[1]
    assert "1 were done before" in capsys.readouterr().err and scene.stat().st_mtime_ns == before
    steps = "steps=toa,brdf,terrain,clouds"
    (again,) = prepared(tmp_path, f"data.path={scene}", raw[1][1], steps)["scenes"].values()
    assert all("skipped" in again[step] for step in ("toa", "brdf", "terrain", "clouds"))
    np.testing.assert_array_equal(read_tif(tmp_path / "scenes" / scene.name), read_tif(scene))


def test_a_scene_that_does_not_register_is_named_and_kept_out(raw, tmp_path, capsys):
    image = read_tif(raw[0] / "reference.tif")[:, :200, :200]
    write_tif(tmp_path / "in/good_20200101.tif", np.roll(image, 2, 2), transform=made.PLACE)
    write_tif(tmp_path / "in/other_20200201.tif", image[:, ::-1], transform=made.PLACE)
    (tmp_path / "in/cut_20200301.tif").write_bytes((raw[0] / "dem.tif").read_bytes()[:900])
    qa = prepared(tmp_path / "a", f"data.path={tmp_path}/in", raw[1][2], "steps=register,mosaic")
    assert "other_20200201 failed: register: only" in capsys.readouterr().err
    assert qa["mosaics"]["2020"]["order"] == ["good_20200101"] and "cut_" in qa["unreadable"][0]
    assert qa["scenes"]["good_20200101"]["register"]["shift_east_m"] == pytest.approx(-60, abs=0.5)
    alone = f"data.path={tmp_path}/in/other_20200201.tif", raw[1][2], "steps=register"
    assert palmap("prepare", *alone, f"out={tmp_path}/a", "overwrite=true") == 2
    assert not [*tmp_path.glob("a/scenes/*"), *tmp_path.glob("a/mosaics/*")]
    assert not json.loads((tmp_path / "a/qa.json").read_text())["scenes"]["other_20200201"]["pass"]


def test_a_reference_in_another_system_serves(raw, tmp_path):
    with rasterio.open(raw[0] / "reference.tif") as source:
        image, place = rasterio.warp.reproject(
            source.read(), src_transform=source.transform, src_crs=UTM, dst_crs="EPSG:4326",
            resampling=rasterio.warp.Resampling.lanczos, dst_nodata=0,
        )  # fmt: skip
    write_tif(tmp_path / "base.tif", image, None, 0, place, CRS.from_epsg(4326))
    write_tif(
        tmp_path / "undated.tif",
        read_tif(raw[0] / "reference.tif")[:, 3:203, :200],
        transform=made.PLACE,
    )
    inputs = f"data.path={tmp_path}/undated.tif", f"reference.path={tmp_path}/base.tif"
    found = prepared(tmp_path / "out", *inputs, "steps=register")["scenes"]["undated"]["register"]
    assert (found["shift_east_m"], found["shift_north_m"]) == pytest.approx((0, -90), abs=3)


def plain(path, gaps=(), value=1.0, side=60, **place):
    image = np.tile(FOREST * np.float32(value), (1, side, side))
    for gap in gaps:
        image[:, *gap] = np.nan
    return write_tif(path, image, BANDS, np.nan, **place)


def test_the_fewest_scenes_of_a_season_make_each_year(tmp_path):
    plain(tmp_path / "in/a_20191201.tif", [np.s_[:20, :]], 1.0)
    plain(tmp_path / "in/b_20200105.tif", [np.s_[30:, :], np.s_[:5, :12]], 1.1)
    plain(tmp_path / "in/c_20200110.tif", [np.s_[:40, :]], 1.2)
    plain(tmp_path / "in/d_20200701.tif", [], 1.3)
    plain(tmp_path / "in/e_20201215.tif", [], 1.4)
    inputs = f"data.path={tmp_path}/in", "season=[11,2]"
    qa = prepared(tmp_path / "in/out", *inputs, "steps=select,mosaic")
    assert [own["select"]["selected"] for own in qa["scenes"].values()] == [True, True, False, True]
    assert prepared(tmp_path / "in/out", *inputs, "steps=select,mosaic") == qa
    dates, numbers = read_tif(tmp_path / "in/out/sources/2019.tif")[:, [0, 10, 25, 50], 5]
    assert dates.tolist() == [0, 20200105, 20191201, 20191201] and numbers.tolist() == [0, 2, 1, 1]
    (cube,) = products.cubes_of(tmp_path / "in/out/mosaics")
    assert cube.bands == BANDS and cube.dates.astype(str).tolist() == ["2019-01-01", "2020-01-01"]
    nir = products.read_all(cube)["nir"][:, [10, 25], 30]
    np.testing.assert_allclose(nir, [[0.33, 0.3], [0.42, 0.42]], rtol=1e-4)
    clear = pd.read_csv(tmp_path / "in/out/clear.csv")
    assert clear["clear_land_share"].tolist() == pytest.approx([0.99, 1], abs=0.003)
    shutil.rmtree(tmp_path / "in/out")
    listed = prepared(tmp_path / "b", *inputs, "steps=mosaic", "mosaic.order=[2020-01-10,b_]")
    assert [name[0] for name in listed["mosaics"]["2019"]["order"]] == ["c", "b", "a"]


def test_a_mosaic_crosses_zones_without_a_gap(tmp_path):
    for zone, x, day in ((49, 829_000, "0101"), (50, 165_000, "0102")):
        place = {"crs": CRS.from_epsg(32700 + zone), "transform": Affine(100, 0, x, 0, -100, 9.8e6)}
        plain(tmp_path / f"in/z{zone}_2020{day}.tif", **place)
    prepared(tmp_path / "out", f"data.path={tmp_path}/in", "steps=mosaic", "data.crs=EPSG:32749")
    sources = read_tif(tmp_path / "out/sources/2020.tif")[1]
    assert sources.shape[1] > 90 and (sources[3:-3, 1:-2] > 0).all() and sources.max() == 2


def test_landsat_5_is_preferred_to_landsat_7_with_stripes(tmp_path):
    for satellite, day in (
        ("LE07", "20050101"),
        ("LT05", "20050109"),
        ("LE07", "20020101"),
        ("LT05", "20020109"),
    ):
        products.landsat(tmp_path / "in", satellite, day)
    qa = prepared(tmp_path / "out", f"data.path={tmp_path}/in", "steps=toa,mosaic")
    assert [own["order"][0][:4] for own in qa["mosaics"].values()] == ["LE07", "LT05"]
    assert all("surface" in own["toa"]["skipped"] for own in qa["scenes"].values())
    products.assert_land(read_tif(tmp_path / "out/mosaics/2005.tif")[3], "nir")


def test_polygons_and_the_quality_layer_edit_the_mask(tmp_path):
    products.landsat(tmp_path / "in", quality=[22280] * 6)
    for name, (col, row) in (("add", (0, 6)), ("delete", (0, 0))):
        corners = (*products.AT_30_M @ (col, row + 1), *products.AT_30_M @ (col + 2, row))
        geopandas.GeoSeries([shapely.box(*corners)], crs=UTM).to_file(tmp_path / f"{name}.gpkg")
    inputs = f"data.path={tmp_path}/in", "steps=clouds", "sun.elevation=30", "sun.azimuth=90"
    prepared(
        tmp_path / "a", *inputs, *(f"clouds.{n}={tmp_path}/{n}.gpkg" for n in ("add", "delete"))
    )
    states = read_tif(next(tmp_path.glob("a/masks/*")))[0]
    assert states[0, :7].tolist() == [1, 1, 6, 6, 6, 6, 1] and states[6, :3].tolist() == [8, 8, 1]
    prepared(tmp_path / "b", *inputs, "clouds.qa=false")
    assert (read_tif(next(tmp_path.glob("b/masks/*"))) == 1).all()


def test_a_cloud_gets_a_buffer_of_three_pixels_across_cells(tmp_path):
    image = np.tile(FOREST, (1, 30, 540))
    image[:, 10:14, 506:511] = 0.6
    write_tif(tmp_path / "scene.tif", image, BANDS)
    sun = "sun.elevation=60", "sun.azimuth=90"
    prepared(tmp_path / "out", f"data.path={tmp_path}/scene.tif", "steps=clouds", *sun)
    masked = np.isnan(read_tif(tmp_path / "out/scenes/scene.tif")[0])
    assert masked[7:17, 503:514].all() and masked.sum() == 10 * 11


def test_flat_land_passes_through_and_a_wall_casts_true_shadow(tmp_path):
    scene, heights = plain(tmp_path / "scene.tif"), np.full((1, 60, 80), 50, "int16")
    inputs = f"data.path={scene}", "steps=terrain", "sun.elevation=45", "sun.azimuth=90"
    qa = prepared(tmp_path / "a", *inputs, f"dem.path={write_tif(tmp_path / 'flat.tif', heights)}")
    assert qa["scenes"]["scene"]["terrain"]["flat"]
    np.testing.assert_allclose(
        read_tif(tmp_path / "a/scenes/scene.tif"), read_tif(scene), rtol=2e-5
    )
    heights[:, :, 65:] = 1100  # east of the scene, and 10.5 pixels high
    prepared(tmp_path / "b", *inputs, f"dem.path={write_tif(tmp_path / 'wall.tif', heights)}")
    assert np.isnan(read_tif(tmp_path / "b/scenes/scene.tif")[0, 30]).nonzero()[0].tolist() == [
        55,
        56,
        57,
        58,
        59,
    ]


def test_the_terrain_is_fitted_on_forest_or_given(raw, tmp_path):
    forest = (made.ground(EDGE)[0] < 0.01).astype("uint8")[None]
    mask = f"terrain.forest={write_tif(tmp_path / 'forest.tif', forest, transform=made.PLACE)}"
    qa = prepared(tmp_path / "a", *raw[1], "steps=register,terrain", mask, "terrain.c.blue=5")
    found = qa["scenes"][made.NAME]["terrain"]
    assert found["fitted_on"] == "forest" and found["bands"]["blue"]["source"] == "given"
    assert found["bands"]["swir2"]["c"] == pytest.approx(0.3, abs=0.06)


def test_maja_is_not_corrected_for_slope_again(tmp_path):
    products.maja(tmp_path / "in")
    dem = products.write_layer(tmp_path / "dem.tif", products.counts("red"))
    (qa,) = prepared(
        tmp_path / "a", f"data.path={tmp_path}/in", f"dem.path={dem}", "steps=terrain"
    )["scenes"].values()
    assert "MAJA" in qa["terrain"]["skipped"]


def test_digital_numbers_become_reflectance_by_their_gains(tmp_path):
    write_tif(tmp_path / "tm_19880104.tif", np.full((7, 20, 20), 100, "uint8"))
    gains = "toa.gains=1,1,1,0.5,0.1,0.05", "toa.biases=-2,-2,-2,-2,0,0", "sun.elevation=30"
    prepared(tmp_path / "out", f"data.path={tmp_path}/tm_19880104.tif", "steps=toa", *gains)
    found = read_tif(tmp_path / "out/scenes/tm_19880104.tif")
    assert len(found) == 6
    assert found[3, 0, 0] == pytest.approx(np.pi * 48 * 0.98328**2 / (1031 * 0.5), rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["steps=terrain"], "needs dem.path"),
        (["steps=register"], "needs reference.path"),
        (["steps=sharpen"], "Choose from: select"),
        (["steps=clouds"], "sun.elevation"),
        (["steps=toa", "sun.elevation=40"], "toa.gains"),
        (["steps=toa", "sun.elevation=40", "toa.gains=1,2", "toa.biases=0,0"], "has 2 numbers"),
        (["mosaic.order=[1999]"], '"1999" is no part'),
        (["season=[5,6]"], "no date in season"),
        (["dem.path=absent.tif"], "dem.path: absent.tif does not exist"),
        (["reference.path=absent.tif"], "reference.path: absent.tif does not exist"),
        (["clouds.heights_m=[900,200]"], "[lowest,highest]"),
    ],
)
def test_bad_settings_are_refused(tmp_path, refused, settings, words):
    scene = write_tif(tmp_path / "tm_19880104.tif", np.full((7, 20, 20), 100, "uint8"))
    assert words in refused("prepare", f"data.path={scene}", *settings)


def test_no_input_is_written_over(tmp_path, capsys):
    scene = plain(tmp_path / "scenes/a_20200101.tif")
    assert palmap("prepare", f"data.path={scene}", f"out={tmp_path}", "overwrite=true") == 2
    assert "lies where this run would write" in capsys.readouterr().err


def test_damage_inside_one_scene_leaves_the_next_whole(tmp_path):
    image = FOREST + np.random.default_rng(0).random((6, 64, 640), "float32") / 100
    options = {"compress": "deflate", "tiled": True, "blockxsize": 32, "blockysize": 32}
    for name in ("a_20200101", "b_20200102"):
        path = write_tif(tmp_path / f"in/{name}.tif", image, BANDS, **options)
    good, bad = read_tif(path), tmp_path / "in/a_20200101.tif"
    content = bytearray(bad.read_bytes())
    with rasterio.open(bad) as raster:
        start = int(raster.get_tag_item("BLOCK_OFFSET_1_0", "TIFF", bidx=1))
    content[start : start + 16] = bytes(16)
    bad.write_bytes(content)
    qa = prepared(tmp_path / "out", f"data.path={tmp_path}/in", "steps=mosaic", "block.size=32")
    assert "damaged" in qa["scenes"]["a_20200101"]["reason"]
    np.testing.assert_allclose(read_tif(tmp_path / "out/mosaics/2020.tif"), good, rtol=2e-5)


def test_a_reference_of_bytes_that_is_named_after_a_year_is_no_class_map(raw, tmp_path):
    image = (read_tif(raw[0] / "reference.tif")[:, :130, :130] // 100).astype("uint8")
    base = write_tif(tmp_path / "base_2000.tif", image, transform=made.PLACE)
    inputs = f"data.path={base}", f"reference.path={base}", "steps=register"
    (found,) = prepared(tmp_path / "out", *inputs)["scenes"].values()
    assert found["register"]["rms_pixels"] < 0.01


def test_the_sun_comes_from_an_item_or_a_granules_metadata(tmp_path):
    said = {"view:sun_elevation": 50.0, "view:sun_azimuth": 140.0}
    products.stac_item(tmp_path / "item", **said)
    granule = next(products.safe(tmp_path / "safe").glob("GRANULE/*"))
    (granule / "MTD_TL.xml").write_text(
        "<Tile><Mean_Sun_Angle><ZENITH_ANGLE>40</ZENITH_ANGLE><AZIMUTH_ANGLE>140</AZIMUTH_ANGLE>"
        "</Mean_Sun_Angle></Tile>"
    )
    dem = products.write_layer(tmp_path / "dem.tif", products.filled(5, "int16"))
    for name in ("item", "safe"):
        inputs = f"data.path={tmp_path / name}", f"dem.path={dem}", "steps=terrain"
        (found,) = prepared(tmp_path / f"{name}-out", *inputs)["scenes"].values()
        assert (found["terrain"]["sun_elevation"], found["terrain"]["sun_azimuth"]) == (50, 140)
