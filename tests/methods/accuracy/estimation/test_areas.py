import numpy as np
import pandas as pd
import pytest

from tests.builders import palmap


@pytest.fixture
def tables(tmp_path):
    rows = {
        "map": ["palm"] * 10 + ["other"] * 20,
        "reference": ["palm"] * 9 + ["other"] * 21,
        "Reference 2005": ["Palm "] * 4 + ["grass"] * 24 + ["palm", ""],
    }
    pd.DataFrame(rows).to_csv(tmp_path / "s.csv", index=False)
    (tmp_path / "strata.csv").write_text("stratum,size\npalm,1e6\nother,3e6\n")
    return "assess", f"samples.path={tmp_path}/s.csv", f"strata.path={tmp_path}/strata.csv"


def test_a_years_labels_give_its_areas(tables, tmp_path):
    assert palmap(*tables, "strata.unit_ha=0.001", f"out={tmp_path}/out") == 0
    found = pd.read_csv(tmp_path / "out/yearly.csv").set_index("class")
    shares, counts, hectares = (
        np.array([4 / 10, 1 / 19]),
        np.array([10, 19]),
        np.array([1000, 3000]),
    )
    error = np.sqrt(np.sum(hectares**2 * shares * (1 - shares) / (counts - 1)))
    assert sorted(found.index) == ["grass", "palm"] and set(found["year"]) == {2005}
    assert found.loc["palm", ["area_ha", "standard_error", "samples"]].tolist() == pytest.approx(
        [hectares @ shares, error, 29], rel=1e-4
    )
    assert "By year, with 95 % intervals" in (tmp_path / "out/report.html").read_text()


def test_years_need_hectares(tables, refused):
    assert "reference_2005 needs the strata's hectares" in refused(*tables)
