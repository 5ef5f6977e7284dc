import json

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import torch
import yaml
from rasterio.features import rasterize

from benchmarks import simulated_clearings
from palmap.data.settings import DataSettings
from palmap.data.sources import open_imagery
from palmap.engine import cells
from palmap.methods.forest_change.network import refine
from palmap.methods.forest_change.settings import CpnSettings
from tests.builders import ORIGIN, UTM, palmap, read_tif, write_tif

YEARS, ALONE = [2001, 2002, 2003, 2005, 2006, 2007], ("cpn.pooling=0", "cpn.potts=0")


def monitored(out, *arguments):
    assert palmap("forest", *arguments, f"out={out}") == 0
    return {path.stem: read_tif(path) for path in out.glob("*.tif")}


def polygons(path, named):
    """Write boxes of (left, top, right, bottom) pixels."""
    boxes = [shapely.box(*(ORIGIN @ box[:2]), *(ORIGIN @ box[2:])) for _, box in named]
    geopandas.GeoDataFrame({"label": [name for name, _ in named]}, geometry=boxes, crs=UTM).to_file(
        path
    )
    return path


def test_given_probabilities_are_refined_without_seams(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "CELL", 25)
    years, single = simulated_clearings.YEARS, simulated_clearings.landscape(60, 0)[1]
    single[:, 0, 0] = np.nan
    maps = f"maps.path={write_tif(tmp_path / 'p.tif', np.nan_to_num(single, nan=-1), years, -1)}"
    found = monitored(out := tmp_path / "a", maps, "block.size=17", "geographic=true")
    whole = refine(torch.tensor(single), years, CpnSettings()).numpy()
    np.testing.assert_allclose(found["probability"], whole, atol=1e-6)
    assert {found[name][0, 0, 0] for name in ("extent", "loss", "gain", "first_loss")} == {99}
    np.testing.assert_array_equal(found["clear_years"][0], (~np.isnan(single)).sum(axis=0))
    areas = pd.read_csv(out / "areas.csv")
    np.testing.assert_array_equal(areas["forest_ha"], (whole > 0.5).sum(axis=(1, 2)))
    np.testing.assert_array_equal(
        np.diff(areas["forest_ha"]), (areas["gain_ha"] - areas["loss_ha"])[1:]
    )
    with rasterio.open(out / "geographic/extent.tif") as raster:
        assert raster.crs == "EPSG:4326" and raster.res == (0.001, 0.001)
        assert (raster.read(1) == 1).sum() * 1.23 == pytest.approx(areas["forest_ha"][0], rel=0.03)
    assert palmap("sample", f"maps.path={out}/change.tif", f"out={tmp_path}/s") == 0
    assert {"loss", "stable forest"} <= set(pd.read_csv(tmp_path / "s/strata.csv")["stratum"])


def test_plantations_and_masks_sort_the_change(tmp_path):
    histories = "111111", "110000", "110011", "000111", "110011"
    single = np.float32([list(h) for h in histories]).T[:, None].repeat(4, axis=1)
    species = np.uint8([[[0, 0, 2, 0, 0]] * 4])
    inputs = (
        f"maps.path={write_tif(tmp_path / 'p.tif', single, YEARS)}",
        f"plantations.path={write_tif(tmp_path / 'm.tif', species)}",
        f"masks.wetland={polygons(tmp_path / 'w.gpkg', [('swamp', (4, 0, 5, 4))])}",
        f"zones.path={polygons(tmp_path / 'z.gpkg', [('north', (0, 0, 5, 1))])}",
    )
    found = monitored(out := tmp_path / "a", *inputs, *ALONE, "cpn.accuracy=0.99")
    assert found["first_loss"][0, 0].tolist() == [0, 2, 2, 0, 0]
    assert found["first_gain"][0, 0].tolist() == [0, 0, 4, 3, 0]
    assert found["loss_type"][1, 0].tolist() == [0, 1, 3, 0, 0]
    totals = pd.read_csv(out / "areas.csv").groupby("zone").sum()
    columns = ["clearing_ha", "converted_ha", "harvest_ha", "regrowth_ha", "plantation_gain_ha"]
    assert totals.loc["north", columns].tolist() == [2, 1, 0, 1, 1]
    assert pd.read_csv(out / "conversion.csv").groupby("year")["area_ha"].sum().to_dict() == {
        2003: 4
    }


@pytest.fixture
def scenes(tmp_path):
    """Forest on the left, with fields and a lake. Each year has a gain and an offset of its own."""
    rng, cover = np.random.default_rng(0), np.zeros((6, 40, 40), int)
    cover[:, :, 24:], cover[:, 30:, 24:], cover[3:, 20:30, 5:15] = 1, 2, 1
    values = np.array([[0.03, 0.3, 0.12], [0.09, 0.27, 0.25], [0.03, 0.03, 0.02]])[cover]
    values = (values + rng.normal(0, 0.006, values.shape)) * rng.uniform(
        0.7, 1.4, (6, 1, 1, 1)
    ) + rng.uniform(0, 0.05, (6, 1, 1, 1))
    values[2, 20:] += 0.06  # a hazy second image in that year's mosaic
    values[4] = np.nan
    for band, name in enumerate(("red", "nir", "swir1")):
        write_tif(
            tmp_path / f"in/{name}.tif",
            np.float32(values[..., band]),
            [f"{y}-07-14" for y in YEARS],
        )
    sites = [("Forest.", (x, y, x + 4, y + 4)) for x in (1, 17) for y in (1, 34)]
    sites += [
        (name, (x, y, x + 4, y + 4)) for x in (26, 34) for name, y in (("field", 2), ("water", 34))
    ]
    sources = np.ones((1, 40, 40), "uint8") + (np.arange(40) >= 20)[:, None].astype("uint8")
    more = f"subzones.path={write_tif(tmp_path / 'dates.tif', sources, [2003])}"
    return (
        cover == 0,
        f"data.path={tmp_path}/in",
        f"labels.path={polygons(tmp_path / 'sites.gpkg', sites)}",
        more,
    )


@pytest.mark.parametrize("to", ["base", "previous"])
def test_imagery_is_matched_year_by_year_and_the_file_feeds_back(scenes, tmp_path, capsys, to):
    truth, data, *inputs = scenes
    found = monitored(
        tmp_path / "a", data, *inputs, "base.year=2001", "base.others=2002", f"matching.to={to}"
    )
    said = capsys.readouterr().err
    assert "no data in 2004" in said and "no data in 2006" in said
    assert ((found["single_date"] > 0.5) == truth)[[0, 1, 2, 3, 5]].mean(axis=(1, 2)).min() > 0.99
    assert (found["extent"] == truth).mean() > 0.995 and found["first_loss"][0, 25, 10] == 3
    file = tmp_path / "a/thresholds.yaml"
    again = monitored(tmp_path / "b", data, inputs[1], f"thresholds.path={file}")
    np.testing.assert_array_equal(again["probability"], found["probability"])

    rules = yaml.safe_load(file.read_text())
    years = rules["zones"]["all"]["years"]
    years[2002] = [[90, 91, 92, 93]] * len(years.pop(2007))
    file.write_text(yaml.safe_dump(rules), encoding="utf-16")
    edited = monitored(tmp_path / "c", data, inputs[1], f"thresholds.path={file}")["single_date"]
    assert not edited[1].any() and ((edited[5] > 0.5) == truth[5]).mean() > 0.99


def test_bad_input_is_named(scenes, tmp_path, capsys, refused):
    _, data, labels, _ = scenes
    zones = polygons(tmp_path / "z.gpkg", [("east", (10, 0, 40, 40)), ("west", (0, 0, 10, 40))])
    assert palmap("forest", data, labels, f"zones.path={zones}", f"out={tmp_path}/a") == 2
    assert 'zone "west" has 32 clear training pixels of forest and 0 of' in capsys.readouterr().err
    assert "base.forest is mata" in refused("forest", data, labels, "base.forest=mata")
    assert "base.year has 2004" in refused("forest", data, labels, "base.year=2004")
    percent = write_tif(tmp_path / "p.tif", np.full((2, 4, 4), 80, "uint8"), YEARS[:2])
    assert "maps.scale=0.01" in refused("forest", f"maps.path={percent}")
    zone = "{indices: [{nir: 1}], base_year: 1, years: {1: [[4, 3, 2, 1]]}}"
    rule = f"format_version: 1\nzones:\n  all: {zone}"
    (tmp_path / "t.yaml").write_text(rule)
    assert "year 1: the limits must ascend" in refused(
        "forest", data, f"thresholds.path={tmp_path}/t.yaml"
    )


def test_the_real_tm_scene_on_held_out_polygons_and_with_a_known_change(shared, tmp_path):
    folder = shared / "scenes/landsat_tm_para_srtm"
    (cube,), sites = (
        open_imagery(DataSettings(str(folder))),
        geopandas.read_file(folder / "training_polygons.geojson"),
    )
    sites[::2].to_file(tmp_path / "train.gpkg")
    grid, (base,) = cube.grid, cube.read(cube.grid.window, np.arange(1), cube.bands)
    held = sites[1::2].to_crs(grid.crs)
    truth = rasterize(
        zip(held.geometry, 1 + (held["class"] == "forest"), strict=True),
        grid.shape,
        transform=grid.transform,
    )
    labels = f"labels.path={tmp_path}/train.gpkg"
    found = monitored(tmp_path / "a", f"data.path={folder}", labels)
    for name in ("single_date", "extent"):
        assert ((found[name][0] > 0.5) == (truth == 2))[truth > 0].mean() >= 0.97
    assert (
        json.loads((tmp_path / "a/forest.json").read_text())["zones"]["all"]["held_out_accuracy"]
        > 0.9
    )

    cleared = rasterize(
        sites[sites["class"] == "cleared"].to_crs(grid.crs).geometry,
        grid.shape,
        transform=grid.transform,
    )
    later, clearing = base.copy(), np.zeros(grid.shape, bool)
    clearing[150:300, 10:150] = True
    later[:, clearing] = np.random.default_rng(0).choice(
        base[:, cleared > 0], clearing.sum(), axis=1
    )
    for year, values in ((1988, base), (1989, 1.2 * later + 0.02)):
        write_tif(
            tmp_path / f"two/{year}-08-14.tif", values, cube.bands, None, grid.transform, grid.crs
        )
    found = monitored(tmp_path / "b", f"data.path={tmp_path}/two", labels, "base.year=1988")
    before, after = found["single_date"]
    assert np.abs(after - before)[~clearing].mean() < 0.01 and after[clearing].mean() < 0.05
    assert found["loss"][0][clearing & (found["extent"][0] == 1)].mean() > 0.9
