"""Describes palmap's public surface in the terms of tests/stored/format1/surface.yaml."""

import inspect
import json
import shutil
from contextlib import redirect_stdout
from io import StringIO

import geopandas
import numpy as np
import pandas as pd
import rasterio
import yaml

from tests.builders import write_tif
from tests.compatibility.released import FORMAT1, run

SURFACE = yaml.safe_load((FORMAT1 / "surface.yaml").read_text())


def printed_by(command_line):
    with redirect_stdout(StringIO()) as output:
        assert run(command_line) == 0
    return output.getvalue()


def dotted(config, prefix=""):
    """Flatten nested settings to `section.key: value`."""
    settings = {}
    for key, value in config.items():
        if isinstance(value, dict) and value:
            settings |= dotted(value, f"{prefix}{key}.")
        else:
            settings[f"{prefix}{key}"] = value
    return settings


def defaults_of(command):
    """Return the keys that `palmap COMMAND --help` lists, with their defaults."""
    _, keys = printed_by(f"{command} --help").split("Keys and their defaults:")
    return dotted(yaml.safe_load(keys))


def settings_of(command_line):
    """Return the settings that a command line resolves to, without running it."""
    return dotted(yaml.safe_load(printed_by(f"{command_line} out=null --cfg job")))


def signature_of(function):
    """Return the arguments that go by position, those that go by name, and the defaults."""
    parameters = inspect.signature(function).parameters.values()
    return {
        "positional": [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD],
        "keyword": [p.name for p in parameters if p.kind is p.KEYWORD_ONLY],
        "defaults": {p.name: p.default for p in parameters if p.default is not p.empty},
    }


def layout_of(path):
    """Return a table's columns, a document's top-level keys, or a raster's type and nodata."""
    if path.name == "config.yaml":
        return {}  # it is compared with the command's keys
    match path.suffix:
        case ".csv":
            return {"columns": list(pd.read_csv(path, nrows=0))}
        case ".gpkg":
            return {"columns": list(geopandas.read_file(path, layer=path.stem))}
        case ".json":
            return {"keys": list(json.loads(path.read_text()))}
        case ".yaml":
            return {"keys": list(yaml.safe_load(path.read_text()))}
        case ".tif" | ".vrt":
            with rasterio.open(path) as raster:
                return {"dtype": raster.dtypes[0], "nodata": str(raster.nodata)}
    return {}


def assert_holds_files(folder, released_files):
    """A run may have gained files, columns and keys. The released columns keep their order."""
    assert [name for name in released_files if not (folder / name).is_file()] == []
    for name, released in released_files.items():
        layout = layout_of(folder / name)
        if "columns" in released:
            layout["columns"] = [c for c in layout["columns"] if c in released["columns"]]
        if "keys" in released:
            layout["keys"] = [key for key in released["keys"] if key in layout["keys"]]
        assert layout == released, f"{name} has {layout} of the released {released}"


def write_more_inputs(folder):
    """Add inputs that the stored project lacks. Only the layout of their results is compared."""
    texture = np.random.default_rng(0).uniform(0.1, 0.4, (1, 128, 128)).astype("float32")
    write_tif(folder / "reference.tif", texture, ["nir"])
    write_tif(folder / "scenes/scene_20200101.tif", np.roll(texture, 2, axis=2), ["nir"])
    shutil.copy(FORMAT1 / "series.csv", folder / "stands.csv")

    samples = pd.read_csv(folder / "design/samples.csv")
    yearly_samples = samples.assign(reference_2005=samples["reference"])
    yearly_samples.to_csv(folder / "design/yearly_samples.csv", index=False)

    with rasterio.open(folder / "yearly.tif") as classes:
        is_plantation = (classes.read([5]) == 1).astype("uint8")
        write_tif(
            folder / "plantations.tif", is_plantation, None, 0, classes.transform, classes.crs
        )
