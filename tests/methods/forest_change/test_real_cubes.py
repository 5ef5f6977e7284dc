"""These cubes have no training sites, so each gets an operator's rule for one year."""

import numpy as np
import pandas as pd

from tests.builders import palmap, read_tif


def run_with_ndvi_rule(folder, year, limits, *settings):
    """Return the areas by year, and the network's changes as a share of the single-date ones."""
    (folder / "rule.yaml").write_text(
        "format_version: 1\n"
        f"zones:\n all:\n  indices: [ndvi: 1]\n  base_year: {year}\n  years: {{{year}: [{limits}]}}"
    )
    rule = f"thresholds.path={folder}/rule.yaml"
    assert palmap("forest", *settings, rule, "data.scale=0.0001", f"out={folder}/out") == 0
    single_date = read_tif(folder / "out/single_date.tif")
    single_date_changes = (np.abs(np.diff(np.round(single_date), axis=0)) == 1).sum()
    changes = sum((read_tif(folder / f"out/{name}.tif") == 1).sum() for name in ("loss", "gain"))
    return pd.read_csv(folder / "out/areas.csv").set_index("year"), changes / single_date_changes


def test_sinop_loses_its_forest_early(shared, tmp_path):
    cube = f"data.path={shared}/series/sinop_modis_cubes/cube_2000_2017"
    limits = [0.7, 0.8, 1, 1.1]
    areas, change_share = run_with_ndvi_rule(tmp_path, 2001, limits, cube, "season=[6,8]")
    assert areas["loss_ha"].idxmax() in (2003, 2004) and change_share < 0.8
    assert areas["forest_ha"].iloc[-1] < 0.7 * areas.loc[2001, "forest_ha"]


def test_tura_is_followed_across_its_gaps(shared, tmp_path):
    cube = f"data.path={shared}/series/tura_landsat_cube"
    limits = [0.65, 0.75, 1, 1.1]
    areas, change_share = run_with_ndvi_rule(tmp_path, 2001, limits, cube, "season=[1,3]")
    assert 1990 not in areas.index and areas.index[0] < 1988 and change_share < 0.5
    assert areas["forest_ha"].min() > 0.7 * areas["forest_ha"].max()
