import json

import numpy as np
import pandas as pd
import pytest

from tests.builders import palmap, read_tif
from tests.parcels import BANDS, PARCELS

PLANTED = [number for number, parcel in enumerate(PARCELS) if parcel.planting_year]
UNCHANGED = [number for number, parcel in enumerate(PARCELS) if not parcel.prior_class]


def check_years(planting_years):
    planting_years = np.array(planting_years)
    assert planting_years[PLANTED].tolist() == [PARCELS[n].planting_year for n in PLANTED]
    assert not planting_years[UNCHANGED].any()


def test_short_wave_infrared_dates_the_stands_of_imagery(parcels, tmp_path):
    assert palmap("age", f"data.path={parcels.cube}", f"out={tmp_path}") == 0
    assert json.loads((tmp_path / "age.json").read_text())["canopy"]["index"] == "NBR"
    (planting_year,) = read_tif(tmp_path / "planting_year.tif")
    check_years(parcels.by_parcel(planting_year))
    earliest, latest = read_tif(tmp_path / "interval.tif")
    assert ((earliest <= planting_year) & (planting_year <= latest)).all()
    assert ((read_tif(tmp_path / "probability.tif")[0] > 0.3) == (planting_year > 0)).all()


@pytest.fixture
def table(parcels, tmp_path):
    values = parcels.values[:, :, 5, 1 :: parcels.WIDTH]
    rows = pd.MultiIndex.from_product(
        [range(len(PARCELS)), parcels.dates], names=["sample_id", "date"]
    )
    pd.DataFrame(np.concatenate(values.transpose(2, 0, 1)), rows, BANDS).to_csv(tmp_path / "t.csv")
    return tmp_path / "t.csv"


def test_and_those_of_a_table(table, tmp_path):
    assert palmap("age", f"data.path={table}", f"out={tmp_path}/A") == 0
    check_years(pd.read_csv(tmp_path / "A/ages.csv")["planting_year"])


@pytest.mark.parametrize("key", ["growth.a=[0.1,0.4]", "growth.history=false", "method=published"])
def test_a_key_of_the_ndvi_curves_keeps_them(table, tmp_path, key):
    assert palmap("age", f"data.path={table}", key, f"out={tmp_path}/A") == 0
    assert "canopy" not in json.loads((tmp_path / "A/age.json").read_text())
