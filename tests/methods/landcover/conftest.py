"""Runs `palmap smooth` on an array of maps."""

import pytest

from tests.builders import palmap, read_tif, write_tif


@pytest.fixture
def smooth(tmp_path):
    """A function that smooths (year, y, x) codes into `tmp_path`/out, and returns the result."""

    def run(maps, *settings, years=range(2010, 2020), nodata=27):
        band_names = years and [f"cover_{year}" for year in years]
        path = write_tif(tmp_path / "maps.tif", maps, band_names, nodata)
        output = f"out={tmp_path}/out", "overwrite=true"
        assert palmap("smooth", f"maps.path={path}", *settings, *output) == 0
        return read_tif(tmp_path / "out/classes.tif")

    return run
