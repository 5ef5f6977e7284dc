"""Several tiles, from training to areas."""

import json

import numpy as np
import pandas as pd
from affine import Affine

from palmap.core.grid import Grid
from palmap.data.crs import SINUSOIDAL
from palmap.simulation.granules import write_granule
from tests.builders import ORIGIN, QUICK, palmap, read_tif, write_tif

WEST = Affine(463.3127, 0, 12e6, 0, -463.3127, -1e5)


def test_two_tiles_under_one_label_map(tmp_path):
    rng = np.random.default_rng(0)
    folder = tmp_path / "módis"
    folder.mkdir()
    # Bands of oil palm, forest and upland grass, by their codes in the shipped legend.
    codes = np.repeat([1, 18, 10], 6)[:, None] * np.ones((18, 24), "uint8")
    spectra = rng.integers(500, 4000, (19, 7))
    for tile, first_col in (("h28v09", 0), ("h29v09", 12)):
        grid = Grid(SINUSOIDAL, WEST @ Affine.translation(first_col, 0), 18, 12)
        for year in (2001, 2002, 2003):
            for day in (1, 121, 241):
                counts = spectra[codes[:, :12]].transpose(2, 0, 1) + rng.normal(0, 30, (7, 18, 12))
                state = np.full(grid.shape, 8, "uint16")
                write_granule(folder, tile, year, day, grid, counts.astype("int16"), state)
    labels = np.stack([codes, codes]).astype("uint8")
    write_tif(tmp_path / "labels.tif", labels, [2001, 2003], 0, WEST, SINUSOIDAL)

    data = f"data.path={folder}"
    inputs = data, f"labels.path={tmp_path}/labels.tif", "legend=rspo"
    assert palmap("train", *inputs, *QUICK, f"out={tmp_path}/A") == 0
    assert palmap("predict", data, f"checkpoint={tmp_path}/A", f"out={tmp_path}/B") == 0

    legend = json.loads((tmp_path / "A/model/model.json").read_text())["legend"]
    assert legend["bare_soil"] == "other"
    held_out = pd.read_csv(tmp_path / "A/predictions.csv")
    assert set(held_out["sample_id"].str[:6]) == {"h28v09", "h29v09"}
    for tile in ("h28v09", "h29v09"):
        classes = read_tif(tmp_path / "B" / tile / "classes.tif")
        assert (classes == np.repeat([1, 2, 3], 6)[:, None]).all() and len(classes) == 3
    areas = pd.read_csv(tmp_path / "B/areas.csv")
    assert areas["pixels"].tolist() == [144] * 9
    np.testing.assert_allclose(areas["area_ha"], 144 * 21.466, rtol=1e-4)


def test_ground_that_two_tiles_share_counts_once(estate, model, tmp_path):
    for site, first_col, end_col in (("west", 0, 14), ("east", 10, 24)):
        for band, values in estate.bands.items():
            transform = ORIGIN @ Affine.translation(first_col, 0)
            write_tif(
                tmp_path / site / f"{band}.tif",
                values[..., first_col:end_col],
                estate.dates,
                -1,
                transform,
            )
    keys = f"checkpoint={model}", "sieve.enabled=false", "hmm.fit=false"
    assert palmap("predict", f"data.path={tmp_path}/*st/*.tif", *keys, f"out={tmp_path}/two") == 0
    assert palmap("predict", f"data.path={estate.cube}", *keys, f"out={tmp_path}/one") == 0
    assert read_tif(tmp_path / "two/east/classes.tif").shape == (6, 24, 14)
    two_tiles, one_tile = (pd.read_csv(tmp_path / run / "areas.csv") for run in ("two", "one"))
    pd.testing.assert_frame_equal(two_tiles, one_tile)
