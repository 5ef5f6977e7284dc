"""A sensor is one file: new_sensor/treetop.py is all that palmap needs to read a new one."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

from palmap.data import bands, sensors
from palmap.data.sensors import landsat, maja, modis, quality, sentinel2
from palmap.data.settings import DataSettings
from palmap.data.sources import open_imagery
from tests.builders import write_tif
from tests.products import assert_land, counts, filled, read_all, write_layer

NEW_SENSOR_FOLDER = Path(__file__).parent / "new_sensor"


def forget_sensors():
    sys.modules.pop("palmap.data.sensors.treetop", None)
    sensors.sensor_readers.cache_clear()
    quality.flags_for_name.cache_clear()
    bands.role_in_name.cache_clear()
    bands._roles_by_alias.cache_clear()


@pytest.fixture
def new_sensor(monkeypatch):
    """Make treetop.py a file of the package, for one test."""
    monkeypatch.setattr(sensors, "__path__", [*sensors.__path__, str(NEW_SENSOR_FOLDER)])
    forget_sensors()
    yield
    forget_sensors()


def treetop_layers():
    """Return red with one pixel of fill, near infrared, and flags: cloud, shadow, and harmless."""
    red = counts("red", offset=500)
    red[5, 5] = 0
    flags = filled(0, "uint16", first_row=[0b010, 0b100, 0b001])
    return red, counts("nir", offset=500), flags


def write_product(folder):
    for name, layer in zip(("B1", "B2", "FLAGS"), treetop_layers(), strict=True):
        write_layer(folder / f"TREETOP_20240301_{name}.tif", layer)


def write_export(folder):
    descriptions = ["B1", "B2", "treetop_flags"]
    write_tif(folder / "export_2024-03-01.tif", np.stack(treetop_layers()), descriptions)


def write_item(folder):
    assets = {}
    for key, layer in zip(("B01", "B02", "treetop_flags"), treetop_layers(), strict=True):
        assets[key] = {"href": write_layer(folder / f"{len(assets)}.tif", layer).name}
    properties = {"datetime": "2024-03-01T10:00:00Z", "platform": "treetop"}
    item = {"type": "Feature", "id": "scene", "properties": properties, "assets": assets}
    (folder / "item.json").write_text(json.dumps(item))


@pytest.mark.usefixtures("new_sensor")
@pytest.mark.parametrize("write_imagery", [write_product, write_export, write_item])
def test_one_new_file_gives_a_new_sensors_scaled_and_masked_bands(tmp_path, write_imagery):
    write_imagery(tmp_path)
    (cube,) = open_imagery(DataSettings(str(tmp_path)), families=["Treetop"])
    assert cube.bands == ("red", "nir")
    assert cube.dates.astype(str).tolist() == ["2024-03-01"]
    values = read_all(cube)
    assert_land(values["red"][0], "red", masked=[np.s_[0, :2], np.s_[5, 5]])
    assert_land(values["nir"][0], "nir", masked=[np.s_[0, :2]])


def test_the_sensors_are_offered_files_in_order_of_precedence():
    in_order = [modis.READER, landsat.READER, maja.READER, sentinel2.READER]
    assert [reader for reader in sensors.sensor_readers() if reader in in_order] == in_order


def test_a_name_of_two_quality_layers_goes_by_precedence():
    assert quality.flags_for_name("scl_qa_pixel") is sentinel2.SCENE_CLASSES
    assert quality.flags_for_name("scl_stateqa") is modis.MODIS_STATE
