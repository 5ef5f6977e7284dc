"""What release 6552f1c stored, and how to compare today's results with it.

The tests in this folder use only palmap's public interface. If one fails, a user's program or
files have stopped working: mend palmap, and leave the test and tests/stored/ as they are.
"""

import logging
import shlex
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import yaml

from tests.builders import palmap

FORMAT1 = Path(__file__).parents[1] / "stored" / "format1"
PROJECT = FORMAT1 / "project"
MADE_BY = yaml.safe_load((FORMAT1 / "made_by.yaml").read_text())
COMMAND_OF = MADE_BY["commands"]
# Another CPU rounds float32 differently, by about 1e-6.
TOLERANCE = 1e-4


def run(command_line):
    """Run `palmap COMMAND_LINE`, and return its exit status."""
    return palmap(*shlex.split(command_line))


@contextmanager
def on_each_message(action):
    """Call `action` whenever the logger `palmap` gets a message, and so in the midst of a run."""

    class Listener(logging.Handler):
        def emit(self, record):
            action()

    listener = Listener()
    logging.getLogger("palmap").addHandler(listener)
    try:
        yield
    finally:
        logging.getLogger("palmap").removeHandler(listener)


def assert_same_raster(path, stored_path):
    """Whole numbers must be equal, and probabilities close."""
    with rasterio.open(path) as raster, rasterio.open(stored_path) as stored:
        assert raster.crs == stored.crs
        assert raster.transform == stored.transform
        assert raster.descriptions == stored.descriptions
        tolerance = TOLERANCE if stored.dtypes[0] == "float32" else 0
        np.testing.assert_allclose(
            raster.read(), stored.read(), rtol=0, atol=tolerance, err_msg=str(path), strict=True
        )


def assert_same_table(path, stored_path, tolerance=TOLERANCE):
    """The table may have gained columns."""
    stored = pd.read_csv(stored_path)
    pd.testing.assert_frame_equal(pd.read_csv(path)[stored.columns], stored, atol=tolerance)


def assert_same_maps(folder):
    """Compare a `predict` run on the stored cube with the one that the release made."""
    for name in ("classes", "species", "conversion_year", "probabilities"):
        assert_same_raster(folder / f"cube/{name}.tif", PROJECT / f"mapped/cube/{name}.tif")
    assert_same_table(folder / "areas.csv", PROJECT / "mapped/areas.csv")
