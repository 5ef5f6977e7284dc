import numpy as np
import pytest
from pyhdf.SD import SD, SDC
from rasterio.windows import Window

from palmap.core.errors import InputError
from palmap.data.rasters import decompression, hdf4
from palmap.data.rasters.files import ProductFile

SHAPE = 90, 70
WINDOWS = [Window(0, 0, 70, 90), Window(3, 5, 20, 30), Window(0, 35, 70, 1), Window(9, 50, 61, 40)]


def write_hdf(path, dtype="int16", coder=SDC.COMP_DEFLATE, values=True):
    file = SD(str(path), SDC.WRITE | SDC.CREATE)
    layer = file.create("layer", getattr(SDC, dtype.upper()), SHAPE)
    layer.setfillvalue(7)
    if coder:
        layer.setcompress(coder, 6)
    if values:
        layer[:] = np.random.default_rng(0).integers(-999, 9999, SHAPE).astype(dtype)
    layer.endaccess()
    file.end()
    return path


def assert_read_as_pyhdf_reads(path, name, windows):
    expected = SD(str(path)).select(name).get()
    with hdf4.keep_files_open():
        for window in windows:
            (image,) = hdf4.read_layers(ProductFile(str(path)), [name], window)
            np.testing.assert_array_equal(image, expected[window.toslices()], strict=True)


@pytest.mark.parametrize(
    "stored",
    [
        *({"dtype": dtype} for dtype in ("int8", "int16", "uint32", "float32")),
        {"coder": None},
        {"coder": SDC.COMP_RLE},
        {"values": False},
    ],
    ids=str,
)
def test_windows_in_any_order_are_those_of_pyhdf(tmp_path, stored, monkeypatch):
    monkeypatch.setattr(decompression, "_READ_BYTES", 1001)
    monkeypatch.setattr(decompression, "_DECODE_BYTES", 1000)
    path = write_hdf(tmp_path / "a.hdf", **stored)
    assert_read_as_pyhdf_reads(path, "layer", [*WINDOWS, *WINDOWS[::-1]])


def test_every_layer_of_a_real_granule_is_decoded_outside_the_library(shared, monkeypatch):
    (path,) = (shared / "scenes/modis_mod09a1_hdf").glob("*.hdf")
    monkeypatch.setattr(hdf4._LIBRARY, "SDreaddata", None)
    for name in SD(str(path)).datasets():
        assert_read_as_pyhdf_reads(path, name, [Window(0, 0, 66, 73), Window(5, 9, 30, 40)])


@pytest.mark.parametrize("offset", [3000, 6000, 9000, 12000])
def test_one_changed_bit_is_named(tmp_path, offset):
    path = write_hdf(tmp_path / "a.hdf")
    content = bytearray(path.read_bytes())
    content[offset] ^= 4
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"a\.hdf cannot be read as HDF4.*damaged"):
        hdf4.read_layers(ProductFile(str(path)), ["layer"], WINDOWS[0])
