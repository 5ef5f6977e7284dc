"""Treetop, a made-up sensor. A product is TREETOP_20240301_B1.tif, _B2.tif and _FLAGS.tif."""

import re
from collections import defaultdict

import numpy as np

from palmap.data.encoding import Encoding
from palmap.data.imagery.scene import Band, Layer, QualityLayer, Scene
from palmap.data.sensors.quality import QualityFlags
from palmap.data.sensors.reader import SensorReader
from palmap.data.sensors.sensor import Product, Sensor, numbered_bands

TREETOP = Sensor(
    family="Treetop",
    encoding=Encoding(scale=1e-4, offset=-0.05, fill_values=(0,), assumed=True),
    bands=numbered_bands({1: "red", 2: "nir"}),
)
FLAGS = QualityFlags(masking_bits=0b110)  # cloud, shadow
FILE_NAME = re.compile(r"TREETOP_(\d{4})(\d\d)(\d\d)_(B1|B2|FLAGS)\.tif")


def parse_products(files, scan):
    """Add a scene for each date, and return the files that it took."""
    products = defaultdict(dict)
    for file in files:
        if match := FILE_NAME.fullmatch(file.path.name):
            year, month, day, layer = match.groups()
            products[f"{year}-{month}-{day}"][layer] = file
    for date, layers in products.items():
        bands = {
            role: Band(Layer(file), TREETOP.encoding)
            for layer, file in layers.items()
            if (role := TREETOP.role(layer))
        }
        masks = (QualityLayer(Layer(layers["FLAGS"]), FLAGS),) if "FLAGS" in layers else ()
        scene = Scene(f"Treetop {date}", "Treetop", TREETOP, np.datetime64(date), bands, masks)
        scan.scenes.append(scene)
    return {file for layers in products.values() for file in layers.values()}


def recognise_export(layer):
    return Product(TREETOP, "Treetop") if layer.tile_has("treetop_flags") else None


def recognise_item(item):
    return Product(TREETOP, "Treetop") if item.properties.get("platform") == "treetop" else None


READER = SensorReader(
    quality_layers={"treetop_flags": FLAGS},
    parse_products=parse_products,
    recognise_export=recognise_export,
    recognise_item=recognise_item,
)
