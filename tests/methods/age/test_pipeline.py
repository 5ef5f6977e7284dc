import json

import numpy as np
import pandas as pd
import pytest
from affine import Affine

from benchmarks import simulated_stands
from palmap.core.grid import Grid
from palmap.engine import cells
from tests.builders import ORIGIN, UTM, palmap, read_tif, write_tif

YEARS = np.arange(2001, 2016)


def stand_ndvi(planting_year, before=0.8, a=0.23, b=0.31):
    growth = np.minimum(a * np.log(np.maximum(YEARS - planting_year + 1, 1)) + b, 0.85)
    return np.where(planting_year > YEARS, before, growth)


@pytest.fixture
def fields():
    """Strips of six columns: forest, stands of 2006 and 2010, a replanted one, and an old one."""
    series = [
        stand_ndvi(2099),
        stand_ndvi(2006),
        stand_ndvi(2010, before=0.5),
        stand_ndvi(2012, before=stand_ndvi(2003)),
        stand_ndvi(1990),
    ]
    ndvi = np.repeat(np.transpose(series), 6, axis=1)[:, None].repeat(12, axis=1)
    return np.float32(ndvi + np.random.default_rng(0).normal(0, 0.01, ndvi.shape))


def run_age(out, *arguments):
    """Run the command, and return its rasters by name."""
    assert palmap("age", *arguments, f"out={out}") == 0
    return {path.stem: read_tif(path) for path in out.glob("*.tif")}


def by_strip(raster):
    """Return the first band's value in the middle of each strip of `fields`."""
    return raster[0, 5, 3::6].tolist()


def test_the_simulated_landscape_is_dated_whatever_the_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "CELL", 96)
    ndvi, true_years = simulated_stands.landscape(160, 0)
    observed = ~np.isin(YEARS, simulated_stands.MISSING_YEARS)
    stack = f"data.path={write_tif(tmp_path / 'stack.tif', ndvi[observed], YEARS[observed])}"
    rasters = run_age(tmp_path / "a", stack, "season=3,4")
    detected, false_alarms, rmse = simulated_stands.score(rasters["planting_year"][0], true_years)
    assert detected > 0.93 and false_alarms < 0.03 and rmse < 0.75
    earliest, latest = rasters["interval"]
    in_interval = (earliest <= true_years) & (true_years <= latest)
    assert in_interval[(true_years > 0) & (rasters["age"][0] > 0)].mean() > 0.9
    for name, layers in run_age(tmp_path / "b", stack, "block.size=70", "workers=2").items():
        np.testing.assert_array_equal(layers, rasters[name])


@pytest.mark.parametrize("method", ["likelihood", "published"])
def test_a_season_of_striped_scenes_is_composited_and_dated(fields, tmp_path, method):
    dates = [
        date for year in YEARS for date in (f"{year}-07-01", f"{year}-12-20", f"{year + 1}-01-10")
    ]
    ndvi = fields.repeat(3, axis=0)
    ndvi[::3] = 0.1  # July is outside the season
    ndvi[1::3, ::2] = np.nan  # December and January fill each other's stripes
    ndvi[2::3, 1::2] = np.nan
    ndvi[6:, 0, 0] = np.nan  # this pixel has only two years
    write_tif(tmp_path / "in/red.tif", (1 - ndvi) / 4, dates)
    write_tif(tmp_path / "in/nir.tif", (1 + ndvi) / 4, dates)
    out = tmp_path / "a"
    rasters = run_age(out, f"data.path={tmp_path}/in", "season=[12,2]", f"method={method}")
    assert by_strip(rasters["planting_year"]) == [0, 2006, 2010, 2012, 0]
    assert by_strip(rasters["age"]) == [0, 10, 6, 4, 0]
    assert (rasters["age"][0, 0, 0], rasters["status"][0, 0, 0]) == (255, 0)
    np.testing.assert_allclose(rasters["growth"][:, 5, 9], [0.23, 0.31, 1], atol=0.015)
    area_ha = pd.read_csv(out / "areas.csv").set_index("planting_year")["area_ha"]
    assert area_ha.to_dict() == {2006: 72, 2010: 72, 2012: 72}
    if method == "likelihood":
        assert by_strip(rasters["previous_year"]) == [0, 0, 0, 2003, 0]
    false_lows = json.loads((out / "age.json").read_text())["false_lows"]
    assert false_lows["a"][-1] == pytest.approx(0.62, abs=0.01)
    assert false_lows["age_likelihood"] == [10] * 4


def test_a_coarser_species_map_masks_and_marks_old_stands(fields, tmp_path):
    fields[:, :, 6:12] = stand_ndvi(2006, a=0.12, b=0.3)[:, None, None]
    species = np.uint8([[[0, 2, 0, 1, 1]] * 2])
    species_map = write_tif(tmp_path / "map.tif", species, transform=ORIGIN @ Affine.scale(6))
    rasters = run_age(
        tmp_path / "a",
        f"data.path={write_tif(tmp_path / 'ndvi.tif', fields, YEARS)}",
        f"plantations.path={species_map}",
        "plantations.classes=1,2",
        "growth.species.2.a=0.1,0.14",
        "method=published",
    )
    assert by_strip(rasters["planting_year"]) == [0, 2006, 0, 2012, 0]
    assert by_strip(rasters["status"]) == [1, 2, 1, 2, 4]


def test_references_calibrate_the_ranges_and_validate_the_result(fields, tmp_path):
    slower_growth = stand_ndvi(2006, a=0.1, b=0.35) - stand_ndvi(2006)
    fields[:, :, 6:12] += slower_growth[:, None, None]
    rows, cols = np.divmod(np.arange(12 * 18), 18)
    longitude, latitude = Grid(UTM, ORIGIN, 12, 30).centres(rows, cols)
    planting_years = np.array([np.nan, 2006, 2010])[cols // 6]
    points = pd.DataFrame({"lon": longitude, "lat": latitude, "Planting year": planting_years})
    points.to_csv(tmp_path / "points.csv", index=False)
    run_age(
        tmp_path / "a",
        f"data.path={write_tif(tmp_path / 'ndvi.tif', fields, YEARS)}",
        f"labels.path={tmp_path}/points.csv",
        "method=published",
        "objects=false",
    )
    evaluation = json.loads((tmp_path / "a/age.json").read_text())
    np.testing.assert_allclose(evaluation["species"][0]["a"], [0.1, 0.23], atol=0.025)
    validation = evaluation["validation"]
    assert validation["points"] == 72 and validation["overall_accuracy"] > 0.85
    assert (validation["rmse_years"], validation["r2"]) == (0, 1)
    assert [row["age"] for row in validation["bias_by_age"]] == [6, 10]


def test_too_few_years_and_stored_counts_are_refused(fields, tmp_path, refused):
    two_years = write_tif(tmp_path / "a/ndvi.tif", fields[:2], [2001, 2009])
    assert "at most 2 usable years" in refused("age", f"data.path={two_years}")
    counts = write_tif(tmp_path / "b/ndvi.tif", np.int16(fields * 10_000), YEARS)
    assert "data.scale" in refused("age", f"data.path={counts}")


def test_the_pine_restarts_between_2005_and_2007(shared, tmp_path):
    run_age(tmp_path, f"data.path={shared}/series/pine_plantation_pixels/bfast_harvest_modis.csv")
    assert 2005 <= pd.read_csv(tmp_path / "ages.csv")["planting_year"].item() <= 2007


def test_a_change_of_sensor_across_a_gap_plants_nothing_in_tura(shared, tmp_path):
    rasters = run_age(tmp_path, f"data.path={shared}/series/tura_landsat_cube", "data.scale=0.0001")
    assert (rasters["planting_year"] > 0).mean() < 0.02
