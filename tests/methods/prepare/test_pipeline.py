import numpy as np
import pytest
import rasterio

from benchmarks import simulated_scene
from benchmarks.simulated_scene import NAME
from tests.builders import read_tif, write_tif
from tests.methods.prepare.scenes import (
    BANDS,
    FOREST,
    SIMULATED_EDGE,
    run_prepare,
    write_tm_counts,
)


@pytest.fixture(scope="module")
def whole(raw):
    """The output folder of a run with every step, and the simulated scene's record."""
    out = raw.folder / "out"
    return out, run_prepare(out, *raw.overrides)["scenes"][NAME]


def test_every_step_recovers_what_was_put_into_a_scene(whole):
    out, record = whole
    ground = simulated_scene.simulate_ground(SIMULATED_EDGE)

    registration = record["register"]
    shift = registration["shift_north_m"] / 30, registration["shift_east_m"] / -30
    assert shift == pytest.approx(simulated_scene.MISREGISTRATION, abs=0.05)
    assert registration["rms_pixels"] < 0.2

    fitted_c = [band["c"] for band in record["terrain"]["bands"].values()]
    true_c = [band.c for band in simulated_scene.BANDS.values()]
    assert fitted_c[2:] == pytest.approx(true_c[2:], rel=0.25)

    cloud_height_m = record["clouds"]["median_height_m"]
    assert cloud_height_m == pytest.approx(simulated_scene.CLOUD_HEIGHT_M, abs=50)
    nir = read_tif(out / f"scenes/{NAME}.tif")[3]
    assert np.isnan(nir[ground.cloud]).all()
    assert np.isnan(nir[ground.shadow]).mean() > 0.93
    assert np.isnan(nir[8:-8, 8:-8]).mean() < 0.18

    forest = (ground.cleared_share < 0.01) & (nir > 0.2)
    true_nir = simulated_scene.BANDS[5]
    raw_shading = true_nir.forest / (np.sin(np.radians(simulated_scene.SUN_ELEVATION)) + true_nir.c)
    shading = np.polyfit(ground.cos_incidence[forest], nir[forest], 1)[0]
    assert abs(shading) < 0.15 * raw_shading
    assert (out / "report.html").read_text().count("<img") == 6


def test_the_result_follows_neither_blocks_nor_workers(raw, whole, tmp_path):
    out, _ = whole
    run_prepare(tmp_path, *raw.overrides, "block.size=170", "workers=2")
    for name in ("qa.json", "mosaics/2020.tif", "sources/2020.tif", f"masks/{NAME}.tif"):
        assert (tmp_path / name).read_bytes() == (out / name).read_bytes()


def test_a_rerun_skips_finished_work_and_no_step_is_applied_twice(raw, whole, tmp_path, capsys):
    out, record = whole
    scene = out / f"scenes/{NAME}.tif"
    written_at = scene.stat().st_mtime_ns
    assert run_prepare(out, *raw.overrides)["scenes"][NAME] == record
    assert "1 were done before" in capsys.readouterr().err
    assert scene.stat().st_mtime_ns == written_at

    qa = run_prepare(tmp_path, f"data.path={scene}", raw.dem, "steps=toa,brdf,terrain,clouds")
    (again,) = qa["scenes"].values()
    assert all("skipped" in again[step] for step in ("toa", "brdf", "terrain", "clouds"))
    np.testing.assert_array_equal(read_tif(tmp_path / "scenes" / scene.name), read_tif(scene))


def test_damage_inside_one_scene_leaves_the_next_whole(tmp_path):
    image = FOREST + np.random.default_rng(0).random((6, 64, 640), "float32") / 100
    options = {"compress": "deflate", "tiled": True, "blockxsize": 32, "blockysize": 32}
    damaged = write_tif(tmp_path / "in/a_20200101.tif", image, BANDS, **options)
    intact = write_tif(tmp_path / "in/b_20200102.tif", image, BANDS, **options)
    with rasterio.open(damaged) as raster:
        start = int(raster.get_tag_item("BLOCK_OFFSET_1_0", "TIFF", bidx=1))
    content = bytearray(damaged.read_bytes())
    content[start : start + 16] = bytes(16)
    damaged.write_bytes(content)

    qa = run_prepare(tmp_path / "out", f"data.path={tmp_path}/in", "steps=mosaic", "block.size=32")
    assert "damaged" in qa["scenes"]["a_20200101"]["reason"]
    mosaic = read_tif(tmp_path / "out/mosaics/2020.tif")
    np.testing.assert_allclose(mosaic, read_tif(intact), rtol=2e-5)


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
    scene = write_tm_counts(tmp_path / "tm_19880104.tif")
    assert words in refused("prepare", f"data.path={scene}", *settings)
