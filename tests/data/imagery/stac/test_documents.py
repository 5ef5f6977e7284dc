"""Items that pystac's own reader would refuse, and when pystac is imported."""

import json
import subprocess
import sys

import numpy as np
import pytest

from palmap.core.errors import InputError
from tests.products import assert_land, cubes_of, landsat, read_all, stac_item


def write_changed_item(folder, changes):
    """Write an item with other top-level fields. None takes a field out."""
    path = stac_item(folder)
    item = json.loads(path.read_text()) | changes
    item["assets"] |= {"no link": {"title": "no href"}, "no object": "B04.tif"}
    path.write_text(json.dumps({key: field for key, field in item.items() if field is not None}))
    return path


@pytest.mark.parametrize(
    "changes",
    [
        {"stac_version": None, "id": None, "links": None, "bbox": None},
        {"links": [{"rel": "root"}, {"href": "catalog.json"}, "self", {"rel": "self", "href": 1}]},
        {"properties": {"datetime": "2023-08-15 at noon"}},
        {"properties": {"datetime": None, "start_datetime": "2023-08-15T00:00:00Z"}},
        {"properties": {"datetime": "2023-08-15T23:00:00-05:00"}},
    ],
)
def test_a_loosely_written_item_is_read(tmp_path, changes):
    (cube,) = cubes_of(write_changed_item(tmp_path, changes))
    assert cube.dates.astype(str).tolist() == ["2023-08-15"]
    assert_land(read_all(cube)["red"][0], "red", [np.s_[:2, :2]])


@pytest.mark.parametrize("datetime", [None, "15 August"])
def test_an_item_without_a_date_is_named(tmp_path, datetime):
    path = write_changed_item(tmp_path, {"properties": {"datetime": datetime}})
    with pytest.raises(InputError, match=f'json, item S2A_49MGT.* has the datetime "{datetime}"'):
        cubes_of(path)


def test_imagery_without_stac_opens_without_pystac(tmp_path):
    (landsat(tmp_path) / "notes.json").write_text('{"assets": "none"}')
    script = (
        "import sys; from tests.products import cubes_of; "
        "print(len(cubes_of(sys.argv[1])), 'pystac' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True)
    assert output.split() == ["1", "False"]
