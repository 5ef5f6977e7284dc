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
from palmap.methods.forest_change.network import refine_probabilities
from palmap.methods.forest_change.settings import CpnSettings
from tests.builders import ORIGIN, UTM, palmap, read_tif, write_tif

YEARS = [2001, 2002, 2003, 2005, 2006, 2007]
NO_NEIGHBOURS = "cpn.pooling=0", "cpn.potts=0"


def run_forest(out, *arguments):
    """Run the command, and return its rasters by name."""
    assert palmap("forest", *arguments, f"out={out}") == 0
    return {path.stem: read_tif(path) for path in out.glob("*.tif")}


def write_boxes(path, labelled_boxes):
    """Write polygons, each given as a label and its (left, top, right, bottom) pixels."""
    labels = [label for label, _ in labelled_boxes]
    boxes = [shapely.box(*(ORIGIN @ box[:2]), *(ORIGIN @ box[2:])) for _, box in labelled_boxes]
    geopandas.GeoDataFrame({"label": labels}, geometry=boxes, crs=UTM).to_file(path)
    return path


def test_given_probabilities_are_refined_without_seams(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "CELL", 25)
    years = simulated_clearings.YEARS
    _, single_date = simulated_clearings.landscape(60, 0)
    single_date[:, 0, 0] = np.nan
    maps = write_tif(tmp_path / "p.tif", np.nan_to_num(single_date, nan=-1), years, -1)
    out = tmp_path / "a"
    rasters = run_forest(out, f"maps.path={maps}", "block.size=17", "geographic=true")
    in_one_piece = refine_probabilities(torch.tensor(single_date), years, CpnSettings()).numpy()
    np.testing.assert_allclose(rasters["probability"], in_one_piece, atol=1e-6)
    assert {rasters[name][0, 0, 0] for name in ("extent", "loss", "gain", "first_loss")} == {99}
    np.testing.assert_array_equal(rasters["clear_years"][0], (~np.isnan(single_date)).sum(axis=0))

    areas = pd.read_csv(out / "areas.csv")
    np.testing.assert_array_equal(areas["forest_ha"], (in_one_piece > 0.5).sum(axis=(1, 2)))
    net_gain_ha = areas["gain_ha"] - areas["loss_ha"]
    np.testing.assert_array_equal(np.diff(areas["forest_ha"]), net_gain_ha[1:])
    with rasterio.open(out / "geographic/extent.tif") as raster:
        assert raster.crs == "EPSG:4326" and raster.res == (0.001, 0.001)
        assert (raster.read(1) == 1).sum() * 1.23 == pytest.approx(areas["forest_ha"][0], rel=0.03)
    assert palmap("sample", f"maps.path={out}/change.tif", f"out={tmp_path}/s") == 0
    assert {"loss", "stable forest"} <= set(pd.read_csv(tmp_path / "s/strata.csv")["stratum"])


def test_plantations_and_masks_sort_the_change(tmp_path):
    histories = "111111", "110000", "110011", "000111", "110011"  # one for each column
    single_date = np.float32([list(history) for history in histories]).T[:, None].repeat(4, axis=1)
    species = np.uint8([[[0, 0, 2, 0, 0]] * 4])
    inputs = (
        f"maps.path={write_tif(tmp_path / 'p.tif', single_date, YEARS)}",
        f"plantations.path={write_tif(tmp_path / 'm.tif', species)}",
        f"masks.wetland={write_boxes(tmp_path / 'w.gpkg', [('swamp', (4, 0, 5, 4))])}",
        f"zones.path={write_boxes(tmp_path / 'z.gpkg', [('north', (0, 0, 5, 1))])}",
    )
    out = tmp_path / "a"
    rasters = run_forest(out, *inputs, *NO_NEIGHBOURS, "cpn.accuracy=0.99")
    assert rasters["first_loss"][0, 0].tolist() == [0, 2, 2, 0, 0]
    assert rasters["first_gain"][0, 0].tolist() == [0, 0, 4, 3, 0]
    assert rasters["loss_type"][1, 0].tolist() == [0, 1, 3, 0, 0]
    totals = pd.read_csv(out / "areas.csv").groupby("zone").sum()
    columns = ["clearing_ha", "converted_ha", "harvest_ha", "regrowth_ha", "plantation_gain_ha"]
    assert totals.loc["north", columns].tolist() == [2, 1, 0, 1, 1]
    converted_ha = pd.read_csv(out / "conversion.csv").groupby("year")["area_ha"].sum()
    assert converted_ha.to_dict() == {2003: 4}


@pytest.fixture
def scenes(tmp_path):
    """Forest on the left, with fields and a lake. Each year has a gain and an offset of its own.

    Returns:
        The true forest, and the arguments for the imagery, the training sites and the sub-zones.
    """
    rng = np.random.default_rng(0)
    forest, field, water = range(3)
    cover = np.full((6, 40, 40), forest)
    cover[:, :, 24:] = field
    cover[:, 30:, 24:] = water
    cover[3:, 20:30, 5:15] = field  # a clearing
    reflectance = np.array([[0.03, 0.3, 0.12], [0.09, 0.27, 0.25], [0.03, 0.03, 0.02]])[cover]
    reflectance += rng.normal(0, 0.006, reflectance.shape)
    reflectance *= rng.uniform(0.7, 1.4, (6, 1, 1, 1))
    reflectance += rng.uniform(0, 0.05, (6, 1, 1, 1))
    reflectance[2, 20:] += 0.06  # a hazy second image in that year's mosaic
    reflectance[4] = np.nan
    dates = [f"{year}-07-14" for year in YEARS]
    for band, name in enumerate(("red", "nir", "swir1")):
        write_tif(tmp_path / f"in/{name}.tif", np.float32(reflectance[..., band]), dates)

    sites = [("Forest.", (x, y, x + 4, y + 4)) for x in (1, 17) for y in (1, 34)]
    for x in (26, 34):
        sites += [("field", (x, 2, x + 4, 6)), ("water", (x, 34, x + 4, 38))]
    image_codes = np.ones((1, 40, 40), "uint8")
    image_codes[:, 20:] = 2
    return (
        cover == forest,
        f"data.path={tmp_path}/in",
        f"labels.path={write_boxes(tmp_path / 'sites.gpkg', sites)}",
        f"subzones.path={write_tif(tmp_path / 'dates.tif', image_codes, [2003])}",
    )


@pytest.mark.parametrize("to", ["base", "previous"])
def test_imagery_is_matched_year_by_year_and_the_file_feeds_back(scenes, tmp_path, capsys, to):
    truth, imagery, labels, subzones = scenes
    settings = "base.year=2001", "base.others=2002", f"matching.to={to}"
    rasters = run_forest(tmp_path / "a", imagery, labels, subzones, *settings)
    messages = capsys.readouterr().err
    assert "no data in 2004" in messages and "no data in 2006" in messages
    accuracy_by_year = ((rasters["single_date"] > 0.5) == truth).mean(axis=(1, 2))
    assert accuracy_by_year[[0, 1, 2, 3, 5]].min() > 0.99
    assert (rasters["extent"] == truth).mean() > 0.995 and rasters["first_loss"][0, 25, 10] == 3

    rules_path = tmp_path / "a/thresholds.yaml"
    fed_back = run_forest(tmp_path / "b", imagery, subzones, f"thresholds.path={rules_path}")
    np.testing.assert_array_equal(fed_back["probability"], rasters["probability"])

    rules = yaml.safe_load(rules_path.read_text())
    limits_by_year = rules["zones"]["all"]["years"]
    deleted_limits = limits_by_year.pop(2007)
    limits_by_year[2002] = [[90, 91, 92, 93]] * len(deleted_limits)
    rules_path.write_text(yaml.safe_dump(rules), encoding="utf-16")
    edited = run_forest(tmp_path / "c", imagery, subzones, f"thresholds.path={rules_path}")
    assert not edited["single_date"][1].any()
    assert ((edited["single_date"][5] > 0.5) == truth[5]).mean() > 0.99


def test_bad_input_is_named(scenes, tmp_path, capsys, refused):
    _, imagery, labels, _ = scenes
    zones = write_boxes(tmp_path / "z.gpkg", [("east", (10, 0, 40, 40)), ("west", (0, 0, 10, 40))])
    assert palmap("forest", imagery, labels, f"zones.path={zones}", f"out={tmp_path}/a") == 2
    assert 'zone "west" has 32 clear training pixels of forest and 0 of' in capsys.readouterr().err
    assert "base.forest is mata" in refused("forest", imagery, labels, "base.forest=mata")
    assert "base.year has 2004" in refused("forest", imagery, labels, "base.year=2004")
    percent = write_tif(tmp_path / "p.tif", np.full((2, 4, 4), 80, "uint8"), YEARS[:2])
    assert "maps.scale=0.01" in refused("forest", f"maps.path={percent}")
    descending_rule = "{indices: [{nir: 1}], base_year: 1, years: {1: [[4, 3, 2, 1]]}}"
    (tmp_path / "t.yaml").write_text(f"format_version: 1\nzones:\n  all: {descending_rule}")
    message = refused("forest", imagery, f"thresholds.path={tmp_path}/t.yaml")
    assert "year 1: the limits must ascend" in message


def test_the_real_tm_scene_on_held_out_polygons_and_with_a_known_change(shared, tmp_path):
    folder = shared / "scenes/landsat_tm_para_srtm"
    (cube,) = open_imagery(DataSettings(str(folder)))
    grid = cube.grid
    (base_image,) = cube.read(grid.window, np.arange(1), cube.bands)
    sites = geopandas.read_file(folder / "training_polygons.geojson")
    sites[::2].to_file(tmp_path / "train.gpkg")
    labels = f"labels.path={tmp_path}/train.gpkg"

    held_out = sites[1::2].to_crs(grid.crs)
    coded_shapes = zip(held_out.geometry, 1 + (held_out["class"] == "forest"), strict=True)
    truth = rasterize(coded_shapes, grid.shape, transform=grid.transform)
    rasters = run_forest(tmp_path / "a", f"data.path={folder}", labels)
    for name in ("single_date", "extent"):
        assert ((rasters[name][0] > 0.5) == (truth == 2))[truth > 0].mean() >= 0.97
    record = json.loads((tmp_path / "a/forest.json").read_text())
    assert record["zones"]["all"]["held_out_accuracy"] > 0.9

    # A year later, with another gain and offset, a rectangle looks like the cleared sites.
    cleared_sites = sites[sites["class"] == "cleared"].to_crs(grid.crs)
    is_cleared_site = rasterize(cleared_sites.geometry, grid.shape, transform=grid.transform) > 0
    clearing = np.zeros(grid.shape, bool)
    clearing[150:300, 10:150] = True
    later_image = base_image.copy()
    later_image[:, clearing] = np.random.default_rng(0).choice(
        base_image[:, is_cleared_site], clearing.sum(), axis=1
    )
    for year, image in ((1988, base_image), (1989, 1.2 * later_image + 0.02)):
        path = tmp_path / f"two/{year}-08-14.tif"
        write_tif(path, image, cube.bands, None, grid.transform, grid.crs)
    rasters = run_forest(tmp_path / "b", f"data.path={tmp_path}/two", labels, "base.year=1988")
    before, after = rasters["single_date"]
    assert np.abs(after - before)[~clearing].mean() < 0.01 and after[clearing].mean() < 0.05
    assert rasters["loss"][0][clearing & (rasters["extent"][0] == 1)].mean() > 0.9
