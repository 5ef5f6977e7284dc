"""The series table that `palmap extract` writes."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine
from shapely.affinity import affine_transform

from palmap.core.grid import Grid
from palmap.data.crs import SINUSOIDAL
from palmap.simulation.granules import write_granule
from tests.builders import ORIGIN, UTM, palmap


def extract(data, labels, out, *settings):
    keys = f"data.path={data}", f"labels.path={labels}", f"out={out}"
    assert palmap("extract", *keys, *settings) == 0
    return pd.read_csv(out / "series.csv")


def test_masked_observations_stay_empty(estate, series):
    table = pd.read_csv(series)
    assert list(table) == ["sample_id", "longitude", "latitude", "label", "date", "red", "nir"]
    in_2005 = estate.dates.astype("datetime64[Y]") == np.datetime64("2005")
    expected = estate.bands["nir"][in_2005, 1::2, 1::2]
    expected = np.where(expected == -1, np.nan, expected).reshape(23, -1).T.ravel()
    np.testing.assert_allclose(table["nir"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("start", "end", "dates"),
    [
        ("2002-01-01", "2003-01-01", 23),
        ("2002-01-01", "2002-12-19", 23),
        ("2006-12-01", "", 2),
        ("01/02/2002", "28/02/2002", 2),
    ],
)
def test_a_period_includes_its_end_unless_that_is_its_anniversary(
    estate, tmp_path, start, end, dates
):
    place = pd.read_csv(estate.points).head(1).drop(columns="year")
    place.assign(**{"from": start, "to": end}).to_csv(tmp_path / "p.csv", index=False)
    assert len(extract(estate.cube, tmp_path / "p.csv", tmp_path)) == dates


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson"])
def test_polygons_give_their_pixels_as_one_group(estate, tmp_path, capsys, suffix):
    corners = [(2, 3, 5, 5), (7.1, 7.1, 7.2, 7.2), (100, 100, 101, 101)]  # large, tiny, outside
    shapes = [shapely.box(*(ORIGIN @ box[:2]), *(ORIGIN @ box[2:])) for box in corners]
    frame = geopandas.GeoDataFrame(
        {"Class": ["á", "b", "c"], "year": 2001}, geometry=shapes, crs=UTM
    )
    frame.to_crs(3857).to_file(tmp_path / f"p.{suffix}")
    table = extract(estate.cube, tmp_path / f"p.{suffix}", tmp_path, "block.size=4")
    samples = table.drop_duplicates("sample_id")
    assert samples["label"].tolist() == ["á"] * 6 + ["b"]
    assert samples["group"].nunique() == 2
    rows, cols = estate.grid.locate(samples["longitude"].to_numpy(), samples["latitude"].to_numpy())
    assert (rows.tolist(), cols.tolist()) == ([3, 3, 3, 4, 4, 4, 7], [2, 3, 4, 2, 3, 4, 7])
    assert "1 labels lie off the imagery" in capsys.readouterr().err


def test_the_real_cube_gives_the_published_series(shared, tmp_path):
    source = shared / "series/lucc_mt_modis_cube"
    table = extract(
        source / "cube", source / "samples.csv", tmp_path, f"data.dates={source}/cube/timeline"
    )
    expected = (
        pd.read_csv(source / "series.csv.gz")
        .rename(columns=str.lower)
        .rename(columns={"mir": "swir2"})
    )
    assert table.pop("group").nunique() == len(table.groupby(["longitude", "latitude"]))
    pd.testing.assert_frame_equal(table, expected[table.columns], atol=1e-4)


def test_a_polygon_across_two_tiles_gives_its_pixels_in_both(tmp_path):
    west = Affine(463.3127, 0, 12e6, 0, -463.3127, -1e5)
    for tile, left in (("h28v09", 0), ("h29v09", 4)):
        grid = Grid(SINUSOIDAL, west @ Affine.translation(left, 0), 4, 4)
        counts = np.full((7, 4, 4), 1000 * (left + 1), "int16")
        state = np.full((4, 4), 8, "uint16")
        write_granule(tmp_path, tile, 2010, 1, grid, counts, state)
    # One has two pixels in each tile. The other is mostly west, but holds only an eastern centre.
    hook = shapely.union(shapely.box(3.6, 0, 3.9, 4), shapely.box(3.6, 0.4, 4.6, 0.6))
    bar = shapely.box(2, 1, 6, 2)
    shapes = [affine_transform(shape, west.to_shapely()) for shape in (bar, hook)]
    geopandas.GeoDataFrame(geometry=shapes, crs=SINUSOIDAL.to_wkt()).to_file(tmp_path / "p.gpkg")
    table = extract(tmp_path / "*.hdf", tmp_path / "p.gpkg", tmp_path / "out")
    assert table["sample_id"].tolist() == ["1-1", "1-2", "1-3", "1-4", "2-1"]
    assert table["red"].tolist() == [0.1, 0.1, 0.5, 0.5, 0.5]
