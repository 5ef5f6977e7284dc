import numpy as np
import pytest
from affine import Affine
from pyhdf.SD import SD, SDC

from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.data.crs import SINUSOIDAL
from palmap.simulation.granules import write_granule
from tests.products import cubes_of, packed, read_all, values_of

GRID = Grid(SINUSOIDAL, Affine(463.3127, 0, 12e6, 0, -463.3127, -1e5), 2, 5)


def granule(folder, day=1, tile="h29v09", counts=1000, state=8, grid=GRID):
    counts = np.broadcast_to(counts, (7, *grid.shape)).astype("int16")
    state = np.broadcast_to(state, grid.shape).astype("uint16")
    return write_granule(folder, tile, 2010, day, grid, counts, state)


def test_flags_fill_and_range_mask_observations(tmp_path):
    # Clear, "not set", cloudy, mixed, shadow; internal cloud, state fill, and three clear pixels.
    state = np.array([[8, 11, 9, 10, 12], [8 + 1024, 65535, 8, 8, 8]])
    counts = np.array([[1000] * 5, [1000, 1000, -28672, 16001, -100]])
    granule(tmp_path, counts=counts, state=state)
    (cube,) = cubes_of(tmp_path)
    nan = np.nan
    np.testing.assert_allclose(
        read_all(cube)["red"][0], [[0.1, 0.1, nan, nan, nan], [*[nan] * 4, -0.01]]
    )
    assert cube.grid.matches(GRID)


def test_tiles_part_and_the_newest_processing_wins(tmp_path):
    old = granule(tmp_path, counts=1)
    old.rename(old.with_name(old.name.replace(".061.", ".006.")))
    aqua = granule(tmp_path, counts=3000)
    aqua.rename(aqua.with_name(aqua.name.replace("MOD", "MYD")))
    granule(tmp_path, counts=2000, state=[8, 9, 8, 8, 8])
    beside = Grid(SINUSOIDAL, GRID.transform @ Affine.translation(-5, 0), 2, 5)
    granule(tmp_path, tile="h28v09", day=361, grid=beside)
    west, east = cubes_of(tmp_path)
    assert (west.name, str(west.dates[0])) == ("h28v09", "2010-12-27")
    np.testing.assert_allclose(read_all(east)["red"][:, 0], [[0.2, 0.3, 0.2, 0.2, 0.2]])


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.9, 0.99])
def test_a_truncated_granule_is_named(tmp_path, share):
    granule(tmp_path)
    path = granule(tmp_path, day=9)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    with pytest.raises(InputError, match=r"A2010009.*truncated"):
        read_all(*cubes_of(tmp_path))


def test_another_product_is_refused(tmp_path):
    path = granule(tmp_path)
    path.rename(path.with_name(path.name.replace("09A1", "09GA")))
    with pytest.raises(InputError, match=r"MOD09GA.* not named like"):
        cubes_of(tmp_path)


def test_granules_in_a_zip_and_cut_differently(tmp_path):
    folder = tmp_path / "order"
    folder.mkdir()
    granule(folder)
    granule(folder, day=9, grid=Grid(SINUSOIDAL, GRID.transform, 3, 5))
    red = values_of(packed(folder, "zip"))["red"]
    np.testing.assert_allclose(red[:, :, 0], [[0.1, 0.1, np.nan], [0.1] * 3])


def test_mod13q1_is_masked_by_its_pixel_reliability(tmp_path):
    template = granule(tmp_path)
    metadata = SD(str(template)).attributes()["StructMetadata.0"]
    template.unlink()
    file = SD(str(tmp_path / "MOD13Q1.A2010017.h29v09.061.2021001.hdf"), SDC.WRITE | SDC.CREATE)
    file.attr("StructMetadata.0").set(SDC.CHAR8, metadata)
    layers = {
        "NDVI": [[8000] * 5, [-3000, -2000, 0, 10000, 10001]],
        "MIR reflectance": [[700] * 5, [-1000] * 5],
        "VI Quality": [[2116] * 5] * 2,
        "pixel reliability": [[0, 1, 2, 3, -1], [0] * 5],
    }
    for name, values in layers.items():
        layer = file.create(f"250m 16 days {name}", SDC.INT16, GRID.shape)
        layer.setcal(10000.0, 0.0, 0.0, 0.0, SDC.FLOAT32)  # a divisor, in this product
        layer[:] = np.array(values, "int16")
        layer.endaccess()
    file.end()
    values = values_of(tmp_path)
    nan = np.nan
    assert list(values) == ["swir2", "ndvi"]
    np.testing.assert_allclose(values["swir2"][0], [[0.07, 0.07, nan, nan, nan], [nan] * 5])
    np.testing.assert_allclose(values["ndvi"][0, 1], [nan, -0.2, 0, 1, nan])
