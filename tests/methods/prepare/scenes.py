"""Small scenes for the tests of `prepare`, and the way they run it."""

import json

import numpy as np

from tests.builders import palmap, write_tif

SIMULATED_EDGE = 600
BANDS = "blue", "green", "red", "nir", "swir1", "swir2"
FOREST = np.float32([0.08, 0.07, 0.05, 0.3, 0.13, 0.05])[:, None, None]


def run_prepare(out, *overrides):
    """Run `prepare`, which must succeed, and return its qa.json."""
    assert palmap("prepare", *overrides, f"out={out}") == 0
    return read_qa(out)


def read_qa(out):
    return json.loads((out / "qa.json").read_text())


def write_forest_scene(path, gaps=(), brightness=1.0, **georeference):
    """Write 60 by 60 pixels of even forest, with NaN in some (rows, cols) slices."""
    image = np.tile(FOREST * np.float32(brightness), (1, 60, 60))
    for gap in gaps:
        image[:, *gap] = np.nan
    return write_tif(path, image, BANDS, np.nan, **georeference)


def write_tm_counts(path):
    """Write a bare stack of TM's seven bands, with the digital number 100 everywhere."""
    return write_tif(path, np.full((7, 20, 20), 100, "uint8"))
