import pytest

from palmap.data.imagery.bad_files import tiles_of_bad_files


@pytest.mark.parametrize(
    ("tile", "good", "same_tile", "other_tile"),
    [
        (
            "h28v09",
            "m/MOD09A1.A2001001.h28v09.061.hdf",
            "n/MYD09A1.A2002009.h28v09.006.hdf",
            "m/MOD09A1.A2001001.h29v09.061.hdf",
        ),
        (
            "p226r068",
            "LC08_L2SP_226068_20200101/a.TIF",
            "LC09_L2SP_226068_20220101.tar",
            "LC08_L2SP_226069_20200101.tar",
        ),
        (
            "T21LXH",
            "S2A_T21LXH.SAFE/GRANULE/B04.jp2",
            "S2B_MSIL2A_T21LXH_2020.zip",
            "S2B_T21LXG.zip",
        ),
        ("west", "west/red_2001.tif", "west/nir_2002.tif", "east/red_2001.tif"),
        ("a", "a_20010101_b4.tif", "a_20010117_b5.tif", "c_20010101_b4.tif"),
    ],
)
def test_an_unreadable_file_is_traced_to_its_tile(tile, good, same_tile, other_tile):
    assert tiles_of_bad_files({tile: [f"/d/{good}"]}, {f"/d/{same_tile}": "bad"}) == {tile: "bad"}
    assert tiles_of_bad_files({tile: [f"/d/{good}"]}, {f"/d/{other_tile}": "bad"}) == {}
