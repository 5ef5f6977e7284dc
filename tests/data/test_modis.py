import numpy as np
import pytest
from affine import Affine
from pyhdf.SD import SD
from rasterio.windows import Window

from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.data.modis import SINUSOIDAL
from palmap.data.settings import DataSettings
from palmap.data.simulator.granules import write_granule
from palmap.data.sources import open_data

GRID = Grid(SINUSOIDAL, Affine(463.3127, 0, 12e6, 0, -463.3127, -1e5), 2, 5)


def granule(folder, day=1, tile="h29v09", counts=1000, state=8, grid=GRID):
    counts = np.broadcast_to(counts, (7, *grid.shape)).astype("int16")
    state = np.broadcast_to(state, grid.shape).astype("uint16")
    return write_granule(folder, tile, 2010, day, grid, counts, state)


def read_all(cube):
    window = Window(0, 0, cube.grid.width, cube.grid.height)
    return cube.read(window, np.arange(len(cube.dates)), cube.bands)


def test_flags_fill_and_range_mask_observations(tmp_path):
    # Clear, "not set", cloudy, mixed, shadow; internal cloud, state fill, and three clear pixels.
    state = np.array([[8, 11, 9, 10, 12], [8 + 1024, 65535, 8, 8, 8]])
    counts = np.array([[1000] * 5, [1000, 1000, -28672, 16001, -100]])
    granule(tmp_path, counts=counts, state=state)
    (cube,) = open_data(DataSettings(str(tmp_path)))
    nan = np.nan
    np.testing.assert_allclose(
        read_all(cube)[0, 0], [[0.1, 0.1, nan, nan, nan], [*[nan] * 4, -0.01]]
    )
    assert cube.grid.matches(GRID)


def test_tiles_part_and_the_newest_processing_wins(tmp_path):
    old = granule(tmp_path, counts=1)
    old.rename(old.with_name(old.name.replace(".061.", ".006.")))
    aqua = granule(tmp_path, counts=3000)
    aqua.rename(aqua.with_name(aqua.name.replace("MOD", "MYD")))
    granule(tmp_path, counts=2000, state=[8, 9, 8, 8, 8])
    granule(tmp_path, tile="h28v09", day=361)
    west, east = open_data(DataSettings(str(tmp_path)))
    assert (west.name, str(west.dates[0])) == ("h28v09", "2010-12-27")
    np.testing.assert_allclose(read_all(east)[:, 0, 0], [[0.2, 0.3, 0.2, 0.2, 0.2]])


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.9, 0.99])
def test_a_truncated_granule_is_named(tmp_path, share):
    granule(tmp_path)
    path = granule(tmp_path, day=9)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    with pytest.raises(InputError, match=r"A2010009.*truncated"):
        read_all(*open_data(DataSettings(str(tmp_path))))


def test_another_product_or_another_cut_is_refused(tmp_path):
    granule(tmp_path)
    path = granule(tmp_path, day=9, grid=Grid(SINUSOIDAL, GRID.transform, 3, 5))
    with pytest.raises(InputError, match="cut alike"):
        open_data(DataSettings(str(tmp_path)))
    path.rename(path.with_name(path.name.replace("09A1", "09GA")))
    with pytest.raises(InputError, match=r"MOD09GA.* not named like"):
        open_data(DataSettings(str(tmp_path)))


def test_the_real_granule_equals_a_plain_read(shared):
    folder = shared / "scenes/modis_mod09a1_hdf"
    (cube,) = open_data(DataSettings(str(folder)))
    file = SD(str(next(folder.glob("*.hdf"))))
    state = file.select("sur_refl_state_500m")[:]
    masked = np.isin(state % 4, (1, 2)) | (state // 4 % 2 == 1) | (state // 1024 % 2 == 1)
    image = dict(zip(cube.bands, read_all(cube)[0], strict=True))
    for number, band in enumerate(("red", "nir", "blue", "green", "nir2", "swir1", "swir2"), 1):
        expected = np.where(masked, np.nan, file.select(f"sur_refl_b0{number}")[:] / 1e4)
        np.testing.assert_allclose(image[band], expected, rtol=1e-6)
    assert cube.grid.transform @ (0, 0) == pytest.approx((753346.477074, 5132114.960978))
    assert cube.grid.pixel_area_ha() == pytest.approx(21.466, abs=1e-3)
