"""MODIS granules in HDF4. AppEEARS and Earth Engine give GeoTIFFs, which stacks.py reads."""

import re
from collections.abc import Sequence

import numpy as np

from palmap.core.errors import InputError, format_list
from palmap.data.dates import from_day_of_year
from palmap.data.imagery.scan import SceneScan
from palmap.data.imagery.scene import Band, Layer, QualityLayer, Scene
from palmap.data.rasters.files import ProductFile
from palmap.data.sensors.quality import flags_for_name
from palmap.data.sensors.sensor import MOD09, MOD13

_NAME = re.compile(
    r"(?P<product>M[OY]D(?:09A1|13Q1))\.A(?P<year>\d{4})(?P<day>\d{3})\.(?P<tile>h\d\dv\d\d)\."
    r"(?:(?P<collection>\d{3})\.)?(?P<made>\d{13})?",
    re.IGNORECASE,
)


def parse_granules(files: Sequence[ProductFile], found: SceneScan) -> set[ProductFile]:
    """Add a scene for each HDF4 file."""
    granules = [file for file in files if file.is_hdf]
    for file in granules:
        with found.recording():
            match, date = _parse_name(file)
            if found.readable([file]):
                found.scenes.append(_scene(file, match, date, found.headers[file].names))
    return set(granules)


def _parse_name(file: ProductFile) -> tuple[re.Match[str], np.datetime64]:
    try:
        if match := _NAME.search(file.path.name):
            return match, np.datetime64(from_day_of_year(int(match["year"]), int(match["day"])))
    except ValueError:
        pass
    raise InputError(
        f"{file} is not named like a granule of MOD09A1, MYD09A1, MOD13Q1 or MYD13Q1 "
        "(MOD09A1.A2017193.h18v04.061.*.hdf), the HDF products that palmap reads. Restore its "
        "name, or move it away."
    )


def _scene(
    file: ProductFile, match: re.Match[str], date: np.datetime64, names: Sequence[str]
) -> Scene:
    product = match["product"].upper()
    sensor = MOD13 if "13" in product else MOD09
    layers = {name: Layer(file, number) for number, name in enumerate(names, 1)}
    bands = {
        role: Band(layers[name], sensor.encoding_of(role))
        for name, role in sensor.bands.items()
        if name in layers
    }
    if not bands:
        raise InputError(
            f"{file} has none of the bands of {product}, only {format_list(names)}. Download it again."
        )
    masks = tuple(
        QualityLayer(layer, flags) for n, layer in layers.items() if (flags := flags_for_name(n))
    )
    return Scene(
        file.path.name, product, sensor, date, bands, masks, match["tile"].lower(),
        acquisition=product, version=(match["collection"] or "", match["made"] or ""),
    )  # fmt: skip
