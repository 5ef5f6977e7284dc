import numpy as np
import pytest

from tests.builders import write_tif
from tests.methods.accuracy.runs import GRID


@pytest.fixture
def land():
    """The truth, and a map of it with one pixel in ten wrong. The first five rows are nodata."""
    rng = np.random.default_rng(0)
    truth = np.ones(GRID.shape, "uint8")
    truth[:, 40:] = 2
    truth[20:30, 50:70] = 3
    mapped = np.where(rng.random(GRID.shape) < 0.1, rng.integers(1, 4, GRID.shape), truth)
    truth[:5] = mapped[:5] = 0
    return truth, mapped.astype("uint8")


@pytest.fixture
def tif(land, tmp_path):
    """The argument that names a file of the map of `land`."""
    _, mapped = land
    return f"maps.path={write_tif(tmp_path / 'map.tif', [mapped], nodata=0)}"
