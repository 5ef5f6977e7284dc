import numpy as np
import pytest

from benchmarks import simulated_scene
from tests.builders import read_tif, write_tif
from tests.methods.prepare.scenes import SIMULATED_EDGE, run_prepare, write_forest_scene


def test_flat_land_passes_through_and_a_wall_casts_true_shadow(tmp_path):
    scene = write_forest_scene(tmp_path / "scene.tif")
    inputs = f"data.path={scene}", "steps=terrain", "sun.elevation=45", "sun.azimuth=90"
    heights_m = np.full((1, 60, 80), 50, "int16")
    flat_dem = write_tif(tmp_path / "flat.tif", heights_m)
    qa = run_prepare(tmp_path / "a", *inputs, f"dem.path={flat_dem}")
    assert qa["scenes"]["scene"]["terrain"]["flat"]
    corrected = read_tif(tmp_path / "a/scenes/scene.tif")
    np.testing.assert_allclose(corrected, read_tif(scene), rtol=2e-5)

    heights_m[:, :, 65:] = 1100  # east of the scene, and 10.5 pixels high
    wall_dem = write_tif(tmp_path / "wall.tif", heights_m)
    run_prepare(tmp_path / "b", *inputs, f"dem.path={wall_dem}")
    middle_row = read_tif(tmp_path / "b/scenes/scene.tif")[0, 30]
    assert np.flatnonzero(np.isnan(middle_row)).tolist() == [55, 56, 57, 58, 59]


def test_the_terrain_is_fitted_on_forest_or_given(raw, tmp_path):
    ground = simulated_scene.simulate_ground(SIMULATED_EDGE)
    is_forest = (ground.cleared_share < 0.01).astype("uint8")[None]
    forest = write_tif(tmp_path / "forest.tif", is_forest, transform=simulated_scene.TRANSFORM)
    overrides = "steps=register,terrain", f"terrain.forest={forest}", "terrain.c.blue=5"
    qa = run_prepare(tmp_path / "a", *raw.overrides, *overrides)
    record = qa["scenes"][simulated_scene.NAME]["terrain"]
    assert record["fitted_on"] == "forest"
    assert record["bands"]["blue"]["source"] == "given"
    assert record["bands"]["swir2"]["c"] == pytest.approx(0.3, abs=0.06)
