import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from affine import Affine
from scipy import stats

from palmap.core.grid import Grid
from palmap.methods.accuracy.sampling import frames
from tests.builders import ORIGIN, UTM, write_tif
from tests.methods.accuracy.tables import assessed, sampled

GRID = Grid(UTM, ORIGIN, 60, 80)  # of a hectare a pixel


@pytest.fixture
def land():
    """The truth, and a map of it with one pixel in ten wrong. The first five rows are nodata."""
    rng, truth = np.random.default_rng(0), np.ones(GRID.shape, "uint8")
    truth[:, 40:], truth[20:30, 50:70] = 2, 3
    mapped = np.where(rng.random(GRID.shape) < 0.1, rng.integers(1, 4, GRID.shape), truth)
    truth[:5] = mapped[:5] = 0
    return truth, mapped.astype("uint8")


@pytest.fixture
def tif(land, tmp_path):
    return f"maps.path={write_tif(tmp_path / 'map.tif', [land[1]], nodata=0)}"


def under(points, image, grid=GRID):
    return image[grid.locate(points["longitude"].to_numpy(), points["latitude"].to_numpy())]


def label(folder, points, truth):
    points.assign(reference=under(points, truth)).to_csv(folder / "samples.csv", index=False)
    return f"samples.path={folder}/samples.csv"


@pytest.mark.parametrize("design", ["stratified", "random", "systematic"])
def test_a_sample_is_of_the_map_and_finds_the_true_areas(land, tif, tmp_path, design):
    (truth, mapped), out = land, tmp_path / "s"
    points, strata = sampled(out, tif, f"design={design}", "size=600")
    assert len(points) == pytest.approx(600, abs=60 * (design == "systematic"))
    assert (
        points["reference"].isna().all() and not points.duplicated(["latitude", "longitude"]).any()
    )
    np.testing.assert_array_equal(points["map"], under(points, mapped))
    np.testing.assert_array_equal(strata["size"], np.bincount(mapped.ravel())[1:])
    found = assessed(tmp_path, label(out, points, truth))
    assert found.json["estimator"].startswith("strat" if design == "stratified" else "post-strat")
    areas = found.table.loc["area_ha"]
    assert (abs(areas["estimate"] - [2200, 2000, 200]) < 3 * areas["standard_error"]).all()


def test_the_sample_follows_the_seed_and_not_the_file(land, tif, tmp_path, monkeypatch):
    first, _ = sampled(tmp_path / "a", tif)
    assert len(first) == 196 and not first.equals(sampled(tmp_path / "b", tif, "seed=1")[0])
    monkeypatch.setattr(frames, "_PIXELS_AT_ONCE", 600)
    tiled = {"tiled": True, "blockxsize": 16, "blockysize": 16}
    for kind, nodata in (("float32", np.nan), ("int16", -9999), ("uint32", 0)):
        image = np.where(land[1] == 0, nodata, land[1].astype(int)).astype(kind)
        path = write_tif(tmp_path / f"{kind}.tif", [image], nodata=nodata, **tiled)
        pd.testing.assert_frame_equal(sampled(tmp_path / kind, f"maps.path={path}")[0], first)


def test_a_grid_in_degrees_is_sampled_and_measured_by_true_area(tmp_path):
    image, step = np.ones((400, 400), "uint8"), Affine(0.1, 0, 10, 0, -0.2, 80)
    path = write_tif(tmp_path / "m.tif", [image], transform=step, crs="EPSG:4326")

    def hectares(south):
        outline = shapely.box(10, south, 50, 80).segmentize(0.01)
        return pyproj.Geod(ellps="WGS84").geometry_area_perimeter(outline)[0] / 1e4

    for design in ("random", "systematic"):
        points, strata = sampled(
            tmp_path / design, f"maps.path={path}", f"design={design}", "size=2000"
        )
        assert strata["area_ha"].sum() == pytest.approx(hectares(0), rel=1e-6)
        north = int((points["latitude"] > 40).sum())
        assert stats.binomtest(north, len(points), hectares(40) / hectares(0)).pvalue > 0.01


def test_change_strata_of_two_by_two_blocks(tmp_path, refused):
    before, after = np.full((2, 21, 20), 15, "uint8")
    before[:10], after[:6], after[18:20], after[:2, :2], after[2, 2] = 3, 3, 4, 0, 15
    path = write_tif(tmp_path / "m.tif", [before, before, after], [2012, 2013, 2018], nodata=0)
    change = f"maps.path={path}", "change.start=2012", "change.end=2018", "unit=2"
    out = tmp_path / "s"
    points, strata = sampled(out, *change, "change.forest=3,4", "size=20", "allocation=equal")
    sizes = {"loss": 20, "regrowth": 10, "stable forest": 29, "stable non-forest": 50}
    assert strata["size"].to_dict() == sizes and set(strata["samples"]) == {5}
    assert set(geopandas.read_file(out / "units.gpkg").to_crs(UTM).area.round(-1)) == {40_000}
    # As Collect Earth hands it back: ids, places and the interpreter's column.
    assert (out / "collect_earth.csv").read_text().startswith("ID,YCOORD,XCOORD,")
    back = points.rename(columns={"longitude": "location_x", "latitude": "location_y"})
    back = back.assign(id=points["sample_id"], cover=points["map"].str.replace("non-", "non "))
    back[["id", "location_x", "location_y", "cover"]][1:].to_csv(out / "back.csv", index=False)
    for more in ([], [f"maps.path={path}"]):
        found = assessed(tmp_path, f"samples.path={out}/back.csv", "samples.column=cover", *more)
        assert found.table.loc["area_ha", "estimate"].to_dict() == {
            k: 4 * n for k, n in sizes.items()
        }
        assert found.json["left_out"] == {"drawn, but not in the table": 1}
    assert "holds only 3, 4, 15" in refused("sample", *change)
    assert "has 2012, 2013, 2018" in refused("sample", f"maps.path={path}", "maps.year=2000")


def test_labels_in_the_geopackage_are_read_and_never_replaced(land, tif, tmp_path, capsys):
    out, names = tmp_path / "s", "legend.codes={1:forest,2:farm,3:plantation}"
    points, _ = sampled(out, tif, names)
    sampled(out, tif, names)
    by_code = assessed(tmp_path, label(tmp_path, points, land[0]), f"strata.path={out}/strata.csv")
    layer = geopandas.read_file(out / "samples.gpkg")
    layer["reference"] = np.array(["", "Forest", "Farm", "Plantation"])[under(layer, land[0])]
    layer.to_file(out / "samples.gpkg", layer="samples")
    with pytest.raises(AssertionError):
        sampled(out, tif, names)
    assert "samples.gpkg holds labels" in capsys.readouterr().err
    pd.testing.assert_frame_equal(
        assessed(tmp_path, f"samples.path={out}/samples.gpkg").table, by_code.table
    )


def test_the_map_is_read_under_plain_points_and_strays_are_counted(land, tif, tmp_path):
    points, _ = sampled(tmp_path / "s", tif)
    expected = assessed(tmp_path, label(tmp_path / "s", points, land[0])).table
    plain = points[["longitude", "latitude"]].assign(reference=under(points, land[0]))
    (x,), (y,) = GRID.centres(np.array([1]), np.array([1]))
    strays = pd.DataFrame([(x, y, 1), (0, 0, 1), (1, 1, 2)], columns=plain.columns)
    pd.concat([plain, strays, plain[:4]]).to_csv(tmp_path / "p.csv", index=False)
    found = assessed(tmp_path, f"samples.path={tmp_path}/p.csv", tif)
    pd.testing.assert_frame_equal(found.table, expected)
    assert found.json["left_out"] == {"off the map": 2, "on nodata": 1, "duplicate": 4}


def test_another_map_is_assessed_with_the_strata_of_the_first(land, tif, tmp_path):
    points, _ = sampled(tmp_path / "s", tif, "allocation=equal")
    labelled = label(tmp_path / "s", points.drop(columns="map"), land[0])
    perfect = write_tif(tmp_path / "true.tif", [land[0]], nodata=0)
    found = assessed(tmp_path, labelled, f"maps.path={perfect}")
    assert "Stehman" in found.json["estimator"]
    assert found.table.loc[("overall_accuracy", ""), "estimate"] == 1


def test_each_zone_is_assessed_with_its_own_strata(land, tif, tmp_path):
    (truth, mapped), out = land, tmp_path / "s"
    points, _ = sampled(out, tif, "size=600", "allocation=equal")
    corners = [((0, 60), (60, 0)), ((60, 60), (80, 0)), ((0, 900), (5, 800))]
    boxes = [shapely.box(*(ORIGIN @ low), *(ORIGIN @ high)) for low, high in corners]
    zones = geopandas.GeoDataFrame({"name": ["west", "east", "away"]}, geometry=boxes, crs=UTM)
    zones.to_file(tmp_path / "z.gpkg")
    found = assessed(tmp_path, label(out, points, truth), f"zones.path={tmp_path}/z.gpkg")
    table = pd.read_csv(tmp_path / "assessed/zones.csv").set_index(["zone", "class"])
    sizes = np.bincount(mapped[:, 60:].ravel())[1:]
    east = points.assign(true=under(points, truth) == 3)[
        under(points, np.indices(GRID.shape)[1]) >= 60
    ]
    by_stratum = east.groupby("stratum")["true"]
    oracle = sizes[2], sizes @ by_stratum.mean(), (sizes**2 @ by_stratum.sem() ** 2) ** 0.5
    assert tuple(table.loc["east", 3])[:3] == pytest.approx(oracle, abs=1e-3)
    assert table.loc["away", "samples"].sum() == 0 and "Hectares by zone" in found.page


def test_tiles_count_their_shared_ground_once(land, tmp_path):
    mapped = land[1]
    write_tif(tmp_path / "m/a.tif", [mapped[:, :45]], nodata=0)
    write_tif(
        tmp_path / "m/b.tif",
        [mapped[:, 35:]],
        nodata=0,
        transform=ORIGIN @ Affine.translation(35, 0),
    )
    points, strata = sampled(tmp_path / "s", f"maps.path={tmp_path}/m", "size=4400")
    np.testing.assert_array_equal(strata["size"], np.bincount(mapped.ravel())[1:])
    np.testing.assert_array_equal(points["map"], under(points, mapped))
    assert not points.round(6).duplicated(["longitude", "latitude"]).any()


def test_three_maps_are_compared_by_their_regions_and_around_mills(tmp_path):
    cols, out = np.indices(GRID.shape)[1], tmp_path / "s"
    truth, own, broad, strict = (
        (cols >= a) & (cols < b) for a, b in ((10, 40), (8, 34), (12, 50), (20, 36))
    )
    paths = [
        write_tif(tmp_path / "own.tif", [np.uint8(own) + 1]),
        write_tif(
            tmp_path / "broad.tif",
            [np.uint8(broad).repeat(2, 0).repeat(2, 1) * 7],
            transform=ORIGIN @ Affine.scale(0.5),
        ),
        write_tif(tmp_path / "strict.tif", [np.uint8(strict)], nodata=0),
    ]
    longitude, latitude = GRID.centres(np.array([30, 30]), np.array([25, 28]))
    mills = pd.DataFrame({"longitude": longitude, "latitude": latitude})
    mills.to_csv(tmp_path / "mills.csv")
    inputs = map("{}={}".format, ("maps.path", "compare.broad", "compare.strict"), paths)
    near = f"mills.path={tmp_path}/mills.csv", "mills.radius_m=2000", "mills.size=300"
    points, strata = sampled(out, *inputs, "compare.classes=2", *near, "size=500")
    widths = {"R0": 14, "R1": 8, "R2": 14, "R3": 4, "R4": 2, "none": 38}
    assert (strata["size"] / 60).to_dict() == widths
    around = points[points["stratum"] == "mills"]
    rows, at = under(around, np.indices(GRID.shape)[0]), under(around, cols)
    assert len(around) == 300 and np.hypot(rows - 30, at - at.clip(25, 28)).max() < 21
    found = assessed(tmp_path, label(out, points, np.where(truth, "Plantation", "other"))).table
    assert found.loc["confidence", "estimate"][["R0", "R1", "R4"]].tolist() == [1, 1, 1]
    users = found.loc["users_accuracy", "map"]
    assert abs(users["estimate"] - 24 / 26) < 3 * users["standard_error"]
    planted = around[under(around, truth)]
    assert found.loc[("producers_accuracy", "strict"), "estimate"] == pytest.approx(
        under(planted, strict).mean()
    )
    assert found.loc["kappa", "estimate"].between(0.4, 1).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["size=5000"], "only 4400 units"),
        (["size=5"], "3 strata need 6"),
        (["design=random", "allocation=equal"], "allocates nothing"),
        (["goal.users_accuracy.7=0.5"], "strata are 1, 2, 3"),
        (["legend.ignore=1,2,3"], "every pixel"),
        (["change.start=2001"], "both be set"),
        (["design=difference"], "compare.broad is not set"),
    ],
)
def test_a_sample_that_cannot_be_drawn_is_refused(tif, refused, arguments, message):
    assert message in refused("sample", tif, *arguments)
