import numpy as np
import pytest

from tests.builders import read_tif
from tests.methods.prepare.scenes import run_prepare, write_tm_counts

CALIBRATION = "toa.gains=1,1,1,0.5,0.1,0.05", "toa.biases=-2,-2,-2,-2,0,0", "sun.elevation=30"
NIR_AT_MEAN_DISTANCE = np.pi * 48 / (1031 * 0.5)


def test_digital_numbers_become_reflectance_by_their_gains(tmp_path):
    scene = write_tm_counts(tmp_path / "tm_19880104.tif")
    run_prepare(tmp_path / "out", f"data.path={scene}", "steps=toa", *CALIBRATION)
    reflectance = read_tif(tmp_path / "out/scenes/tm_19880104.tif")
    assert len(reflectance) == 6
    assert reflectance[3, 0, 0] == pytest.approx(NIR_AT_MEAN_DISTANCE * 0.98328**2, rel=1e-4)


def test_without_a_date_the_sun_is_at_its_mean_distance(tmp_path):
    scene = write_tm_counts(tmp_path / "tm.tif")
    run_prepare(tmp_path / "out", f"data.path={scene}", "steps=toa", *CALIBRATION)
    reflectance = read_tif(tmp_path / "out/scenes/tm.tif")
    assert reflectance[3, 0, 0] == pytest.approx(NIR_AT_MEAN_DISTANCE, rel=1e-4)
