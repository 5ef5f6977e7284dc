"""Landsat products, known by the names that the USGS gives their files."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np

from palmap.core.errors import InputError
from palmap.data.dates import date_in_name
from palmap.data.encoding import Encoding
from palmap.data.imagery.scan import SceneScan
from palmap.data.imagery.scene import ANGLES, Band, Layer, QualityLayer, Scene
from palmap.data.rasters.files import ProductFile
from palmap.data.sensors import quality
from palmap.data.sensors.mtl import Mtl, per_radiance
from palmap.data.sensors.sensor import LANDSAT_C1_LEVEL2
from palmap.data.sensors.sensor import LANDSATS as LANDSATS
from palmap.data.sensors.sensor import SURFACE_TEMPERATURE as SURFACE_TEMPERATURE
from palmap.data.sensors.sensor import THERMAL_CONSTANTS as THERMAL_CONSTANTS
from palmap.data.sensors.sensor import TM as TM
from palmap.data.sensors.sensor import USUAL_RADIANCE as USUAL_RADIANCE

reflectance_per_radiance = per_radiance

_PLACE = r"(?P<path>\d{3})(?P<row>\d{3})"
_NAMES = tuple(
    re.compile(rf"(?P<id>{pattern})_(?P<layer>.+)", re.IGNORECASE)
    for pattern in (
        rf"L(?P<kind>[COTEM])0(?P<satellite>\d)_L(?P<level>[12])\w\w_{_PLACE}_(?P<date>\d{{8}})_"
        r"(?P<made>\d{8})_(?P<collection>\d\d)_(?:T1|T2|RT)",
        # Before the collections, and before 2012.
        rf"L(?P<kind>[COTEM])(?P<satellite>\d){_PLACE}(?P<date>\d{{7}})[A-Z]{{2}}\w(?P<made>\d\d)",
        rf"L(?P<satellite>[457])[12]?{_PLACE}_\d{{3}}(?P<date>\d{{8}})",
    )
)
_LAYER = re.compile(
    r"(?:(?:sr|st|toa|gm)_)?(?:b|band)\d+(?:_vcid_\d)?|qa_pixel|qa_radsat|pixel_qa|bqa|mtl"
    r"|[sv][za]a",
    re.IGNORECASE,
)
_MTL_SUFFIXES = (".txt", ".json", ".xml")


class _Product(NamedTuple):
    """A product's name, and its files by layer."""

    name: dict[str, str]
    layers: dict[str, ProductFile]


def parse_landsat(files: Sequence[ProductFile], found: SceneScan) -> set[ProductFile]:
    """Add a scene for each product that has a band among `files`."""
    products: dict[tuple[object, ...], _Product] = {}
    members: dict[tuple[object, ...], list[ProductFile]] = defaultdict(list)
    for file in files:
        match = next(filter(None, (name.search(file.path.stem) for name in _NAMES)), None)
        if match is None:
            continue
        name = defaultdict(str, match.groupdict())
        folder = file.path.parent
        key = (
            folder,
            *(name[part] for part in ("satellite", "level", "path", "row", "date", "made")),
        )
        product = products.setdefault(key, _Product(name, {}))
        if layer := _LAYER.match(name["layer"]):
            word = layer[0].lower().replace("band", "b")
            word = word if name["made"] else re.sub(r"^(b\d)0$", r"\1", word)  # B40 was band 4
            if word == "mtl" and file.path.suffix.lower() in _MTL_SUFFIXES:
                product.layers[f"mtl{file.path.suffix.lower()}"] = file
            elif file.is_raster and product.layers.setdefault(word, file) != file:
                continue  # a second copy of a layer is reported as belonging to no product
        members[key].append(file)

    claimed: set[ProductFile] = set()
    for identity, product in products.items():
        if any(re.fullmatch(r"(sr_|toa_)?b\d+", layer) for layer in product.layers):
            claimed.update(members[identity])
            with found.recording():
                found.scenes.append(_scene(product, found))
    return claimed


def _scene(product: _Product, found: SceneScan) -> Scene:
    name, layers = product
    satellite, kind = int(name["satellite"]), name["kind"].upper()
    image = next(file for file in layers.values() if file.is_raster)
    day = date_in_name(name["date"])[0]
    if kind == "M" or satellite not in LANDSATS or (kind == "T" and satellite > 5) or not day:
        raise InputError(
            f"{image} is not named as a dated scene of TM, ETM+ or OLI, the Landsat sensors that "
            "palmap reads. Move it away."
        )
    sensor, date = LANDSATS[satellite], np.datetime64(day)
    prefix = next((p for p in ("sr_", "toa_") if any(n.startswith(p) for n in layers)), "")
    surface = prefix == "sr_" or name["level"] == "2"
    mtl = _find_mtl(product, image.path.parent, found)
    if mtl is None and not (surface or prefix):
        raise InputError(
            f"{image} is a level-1 band, and its {name['id']}_MTL.txt is not beside it. Without "
            "that it cannot become reflectance. Download the MTL too."
        )

    def encoding(number: int) -> Encoding:
        if prefix and name["collection"] in ("", "01"):
            return LANDSAT_C1_LEVEL2
        if mtl is None:
            return sensor.encoding
        if surface:
            return mtl.surface_reflectance(number, sensor.encoding)
        return mtl.top_of_atmosphere(number, satellite, date)

    bands, masks = {}, _cloud_masks(product)
    for number in range(1, 8):
        role, file = sensor.bands.get(f"b{number}"), layers.get(f"{prefix}b{number}")
        if role and file:
            bands[role] = Band(Layer(file), encoding(number))
            if saturation := layers.get("qa_radsat"):
                flags = quality.QualityFlags(1 << (number - 1), of_clouds=False)
                masks.append(QualityLayer(Layer(saturation), flags, role))
            if gaps := layers.get(f"gm_b{number}"):
                masks.append(QualityLayer(Layer(gaps), quality.LANDSAT_GAPS, role))
    if not bands:
        raise InputError(f"{image} has no reflective band of its scene beside it. Add those.")
    heat = ("st_b10", "b10") if satellite > 7 else ("st_b6", "b6_vcid_1", "b61", "b6")
    beside: dict[str, ProductFile] = {n: layers[n] for n in ANGLES if n in layers}
    if thermal := next(filter(None, map(layers.get, heat)), None):
        beside["thermal"] = thermal
    beside |= {"mtl": mtl.file} if mtl else {}
    level = "surface" if surface else "top-of-atmosphere"
    return Scene(
        name["id"], f"Landsat {satellite} {level} reflectance", sensor, date, bands, tuple(masks),
        tile=f"p{name['path']}r{name['row']}", acquisition=f"Landsat {satellite}",
        version=(str(surface), name["collection"], name["made"]), top_of_atmosphere=not surface,
        auxiliary_layers=beside, mtl=mtl if found.raw else None,
    )  # fmt: skip


def _find_mtl(product: _Product, folder: PurePosixPath, found: SceneScan) -> Mtl | None:
    for suffix in _MTL_SUFFIXES:
        beside = folder / f"{product.name['id']}_MTL{suffix}"
        if file := product.layers.get(f"mtl{suffix}") or found.find(beside):
            return Mtl(file)
    return None


def _cloud_masks(product: _Product) -> list[QualityLayer]:
    rules = {
        "qa_pixel": quality.LANDSAT_QA,
        "pixel_qa": quality.LANDSAT_C1_QA,
        "bqa": quality.LANDSAT_C1_BQA if product.name["collection"] else quality.LANDSAT_EARLY_BQA,
    }
    return [QualityLayer(Layer(product.layers[n]), rules[n]) for n in rules if n in product.layers][
        :1
    ]
