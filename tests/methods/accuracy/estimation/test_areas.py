import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

from tests.builders import ORIGIN, UTM, palmap
from tests.methods.accuracy.runs import GRID, run_assess, run_sample, values_at, write_labels


@pytest.fixture
def tables(tmp_path):
    """The command that assesses a sample which also has labels for 2005."""
    columns = {
        "map": ["palm"] * 10 + ["other"] * 20,
        "reference": ["palm"] * 9 + ["other"] * 21,
        "Reference 2005": ["Palm "] * 4 + ["grass"] * 24 + ["palm", ""],
    }
    pd.DataFrame(columns).to_csv(tmp_path / "s.csv", index=False)
    (tmp_path / "strata.csv").write_text("stratum,size\npalm,1e6\nother,3e6\n")
    return "assess", f"samples.path={tmp_path}/s.csv", f"strata.path={tmp_path}/strata.csv"


def test_a_years_labels_give_its_areas(tables, tmp_path):
    assert palmap(*tables, "strata.unit_ha=0.001", f"out={tmp_path}/out") == 0
    yearly = pd.read_csv(tmp_path / "out/yearly.csv").set_index("class")
    palm_shares = np.array([4 / 10, 1 / 19])
    sample_sizes = np.array([10, 19])
    strata_ha = np.array([1000, 3000])
    variance = np.sum(strata_ha**2 * palm_shares * (1 - palm_shares) / (sample_sizes - 1))
    assert sorted(yearly.index) == ["grass", "palm"] and set(yearly["year"]) == {2005}
    assert yearly.loc["palm", ["area_ha", "standard_error", "samples"]].tolist() == pytest.approx(
        [strata_ha @ palm_shares, np.sqrt(variance), 29], rel=1e-4
    )
    assert "By year, with 95 % intervals" in (tmp_path / "out/report.html").read_text()


def test_years_need_hectares(tables, refused):
    assert "reference_2005 needs the strata's hectares" in refused(*tables)


def test_each_zone_is_assessed_with_its_own_strata(land, tif, tmp_path):
    truth, mapped = land
    out = tmp_path / "s"
    points, _ = run_sample(out, tif, "size=600", "allocation=equal")
    corners = [((0, 60), (60, 0)), ((60, 60), (80, 0)), ((0, 900), (5, 800))]
    boxes = [shapely.box(*(ORIGIN @ low), *(ORIGIN @ high)) for low, high in corners]
    zones = geopandas.GeoDataFrame({"name": ["west", "east", "away"]}, geometry=boxes, crs=UTM)
    zones.to_file(tmp_path / "z.gpkg")
    output = run_assess(tmp_path, write_labels(out, points, truth), f"zones.path={tmp_path}/z.gpkg")
    table = pd.read_csv(tmp_path / "assessed/zones.csv").set_index(["zone", "class"])

    _, cols = np.indices(GRID.shape)
    eastern_ha = np.bincount(mapped[:, 60:].ravel())[1:]
    points["is_class_3"] = values_at(points, truth) == 3
    by_stratum = points[values_at(points, cols) >= 60].groupby("stratum")["is_class_3"]
    area_ha = eastern_ha @ by_stratum.mean()
    standard_error = (eastern_ha**2 @ by_stratum.sem() ** 2) ** 0.5
    expected = eastern_ha[2], area_ha, standard_error
    assert tuple(table.loc["east", 3])[:3] == pytest.approx(expected, abs=1e-3)
    assert table.loc["away", "samples"].sum() == 0 and "Hectares by zone" in output.page
