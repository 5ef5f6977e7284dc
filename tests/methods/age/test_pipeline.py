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


def stand(year, before=0.8, a=0.23, b=0.31):
    grown = np.minimum(a * np.log(np.maximum(YEARS - year + 1, 1)) + b, 0.85)
    return np.where(year > YEARS, before, grown)


@pytest.fixture
def fields():
    """Strips of six columns: forest, stands of 2006 and 2010, a replanted one, and an old one."""
    series = [stand(2099), stand(2006), stand(2010, 0.5), stand(2012, stand(2003)), stand(1990)]
    ndvi = np.repeat(np.transpose(series), 6, axis=1)[:, None].repeat(12, axis=1)
    return np.float32(ndvi + np.random.default_rng(0).normal(0, 0.01, ndvi.shape))


def dated(out, *arguments):
    assert palmap("age", *arguments, f"out={out}") == 0
    return {path.stem: read_tif(path) for path in out.glob("*.tif")}


def test_the_simulated_landscape_is_dated_whatever_the_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "CELL", 96)
    ndvi, true = simulated_stands.landscape(160, 0)
    kept = ~np.isin(YEARS, simulated_stands.MISSING_YEARS)
    stack = f"data.path={write_tif(tmp_path / 'stack.tif', ndvi[kept], YEARS[kept])}"
    found = dated(tmp_path / "a", stack, "season=3,4")
    share, false, error = simulated_stands.score(found["planting_year"][0], true)
    assert share > 0.93 and false < 0.03 and error < 0.75
    both = (true > 0) & (found["age"][0] > 0)
    assert ((found["interval"][0] <= true) & (true <= found["interval"][1]))[both].mean() > 0.9
    for name, layers in dated(tmp_path / "b", stack, "block.size=70", "workers=2").items():
        np.testing.assert_array_equal(layers, found[name])


@pytest.mark.parametrize("method", ["likelihood", "published"])
def test_a_season_of_striped_scenes_is_composited_and_dated(fields, tmp_path, method):
    dates = [
        f"{y + later}-{day}"
        for y in YEARS
        for later, day in ((0, "07-01"), (0, "12-20"), (1, "01-10"))
    ]
    ndvi = fields.repeat(3, axis=0)
    ndvi[::3], ndvi[1::3, ::2], ndvi[2::3, 1::2], ndvi[6:, 0, 0] = 0.1, np.nan, np.nan, np.nan
    write_tif(tmp_path / "in/red.tif", (1 - ndvi) / 4, dates)
    write_tif(tmp_path / "in/nir.tif", (1 + ndvi) / 4, dates)
    found = dated(
        out := tmp_path / "a", f"data.path={tmp_path}/in", "season=[12,2]", f"method={method}"
    )
    assert found["planting_year"][0, 5, 3::6].tolist() == [0, 2006, 2010, 2012, 0]
    assert found["age"][0, 5, 3::6].tolist() == [0, 10, 6, 4, 0]
    assert (found["age"][0, 0, 0], found["status"][0, 0, 0]) == (255, 0)
    np.testing.assert_allclose(found["growth"][:, 5, 9], [0.23, 0.31, 1], atol=0.015)
    areas = pd.read_csv(out / "areas.csv")
    assert dict(zip(areas["planting_year"], areas["area_ha"], strict=True)) == {
        2006: 72,
        2010: 72,
        2012: 72,
    }
    if method == "likelihood":
        assert found["previous_year"][0, 5, 3::6].tolist() == [0, 0, 0, 2003, 0]
    lows = json.loads((out / "age.json").read_text())["false_lows"]
    assert lows["a"][-1] == pytest.approx(0.62, abs=0.01) and lows["age_likelihood"] == [10] * 4


def test_a_coarser_species_map_masks_and_marks_old_stands(fields, tmp_path):
    fields[:, :, 6:12] = stand(2006, a=0.12, b=0.3)[:, None, None]
    stack = f"data.path={write_tif(tmp_path / 'ndvi.tif', fields, YEARS)}"
    species = np.uint8([[[0, 2, 0, 1, 1]] * 2])
    mask = write_tif(tmp_path / "map.tif", species, transform=ORIGIN @ Affine.scale(6))
    more = f"plantations.path={mask}", "plantations.classes=1,2", "growth.species.2.a=0.1,0.14"
    found = dated(tmp_path / "a", stack, *more, "method=published")
    assert found["planting_year"][0, 5, 3::6].tolist() == [0, 2006, 0, 2012, 0]
    assert found["status"][0, 5, 3::6].tolist() == [1, 2, 1, 2, 4]


def test_references_calibrate_the_ranges_and_validate_the_result(fields, tmp_path):
    fields[:, :, 6:12] += stand(2006, a=0.1, b=0.35)[:, None, None] - stand(2006)[:, None, None]
    stack = f"data.path={write_tif(tmp_path / 'ndvi.tif', fields, YEARS)}"
    rows, cols = np.divmod(np.arange(12 * 18), 18)
    longitude, latitude = Grid(UTM, ORIGIN, 12, 30).centres(rows, cols)
    planted = np.array([np.nan, 2006, 2010])[cols // 6]
    points = pd.DataFrame({"lon": longitude, "lat": latitude, "Planting year": planted})
    points.to_csv(tmp_path / "points.csv", index=False)
    dated(
        tmp_path / "a",
        stack,
        f"labels.path={tmp_path}/points.csv",
        "method=published",
        "objects=false",
    )
    content = json.loads((tmp_path / "a/age.json").read_text())
    np.testing.assert_allclose(content["species"][0]["a"], [0.1, 0.23], atol=0.025)
    checked = content["validation"]
    assert checked["points"] == 72 and checked["overall_accuracy"] > 0.85
    assert (checked["rmse_years"], checked["r2"]) == (0, 1)
    assert [row["age"] for row in checked["bias_by_age"]] == [6, 10]


def test_too_few_years_and_stored_counts_are_refused(fields, tmp_path, refused):
    two = write_tif(tmp_path / "a/ndvi.tif", fields[:2], [2001, 2009])
    assert "at most 2 usable years" in refused("age", f"data.path={two}")
    counts = write_tif(tmp_path / "b/ndvi.tif", np.int16(fields * 10_000), YEARS)
    assert "data.scale" in refused("age", f"data.path={counts}")


def test_the_pine_restarts_between_2005_and_2007(shared, tmp_path):
    dated(tmp_path, f"data.path={shared}/series/pine_plantation_pixels/bfast_harvest_modis.csv")
    assert 2005 <= pd.read_csv(tmp_path / "ages.csv")["planting_year"].item() <= 2007


def test_a_change_of_sensor_across_a_gap_plants_nothing_in_tura(shared, tmp_path):
    cube = f"data.path={shared}/series/tura_landsat_cube", "data.scale=0.0001"
    assert palmap("age", *cube, f"out={tmp_path}") == 0
    assert (read_tif(tmp_path / "planting_year.tif") > 0).mean() < 0.02
