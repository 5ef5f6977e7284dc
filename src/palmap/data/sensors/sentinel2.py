"""Sentinel-2 L2A from ESA's processor: SAFE products, Earth Search folders and sen2r exports."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import PurePosixPath
from xml.etree import ElementTree

import numpy as np

from palmap.core.errors import InputError
from palmap.data.dates import date_in_name
from palmap.data.encoding import Encoding
from palmap.data.imagery.scan import SceneScan
from palmap.data.imagery.scene import Band, Layer, Offset, QualityLayer, Scene
from palmap.data.rasters.files import ProductFile
from palmap.data.sensors.quality import SCENE_CLASSES
from palmap.data.sensors.sensor import (
    SENTINEL2,
    SENTINEL2_BAND_IDS,
    SENTINEL2_OFFSET,
    SENTINEL2_OFFSET_BASELINE,
)

PRODUCT = "Sentinel-2 L2A"
METADATA = "MTD_MSIL2A.xml"
_SAFE = re.compile(r"S2[A-Z]_MSIL(?P<level>1C|2A)_\d{8}T\d{6}(?:_N(?P<baseline>\d{4}))?")
_IMAGE = re.compile(
    r"T(?P<tile>\d\d[A-Z]{3})_(?P<date>\d{8})T(?P<time>\d{6})_(?P<layer>\w{3})_(?P<metres>\d0)m"
)
_EARTH_SEARCH = re.compile(r"S2[A-Z]_T?(?P<tile>\d\d?[A-Z]{3})_(?P<date>\d{8})(?:_\d+|T\d{6})_L2A")
_SEN2R = re.compile(r"(?P<id>S2[A-Z]2A_(?P<date>\d{8})_\d{3}_.*)_(?P<layer>[A-Za-z0-9]+)_\d+")
_SEN2R_BANDS = ("b1", "b2", "b3", "b4", "b5", "b6", "b7", "b8", "b9", "b11", "b12")


def parse_sentinel2(files: Sequence[ProductFile], found: SceneScan) -> set[ProductFile]:
    """Add a scene for each product among `files`."""
    return (
        _claim_safe(files, found) | _claim_earth_search(files, found) | _claim_sen2r(files, found)
    )


def offset_by_baseline(baseline: str) -> Offset:
    """Say what a processing baseline, such as 0400, implies for files that may be copies."""
    if not baseline:
        return Offset()
    if baseline < SENTINEL2_OFFSET_BASELINE:
        return Offset(0.0, 0.0, firm=True)
    return Offset(SENTINEL2_OFFSET, SENTINEL2_OFFSET)


def read_xml(file: ProductFile) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(file.metadata())
    except ElementTree.ParseError as error:
        raise InputError(f"{file} is truncated or damaged ({error}). Download it again.") from error


def xml_number(element: ElementTree.Element, file: ProductFile, positive: bool = False) -> float:
    text = (element.text or "").strip()
    if not re.fullmatch(r"-?\d+(\.\d*)?", text) or (positive and float(text) <= 0):
        raise InputError(f'{file}: {element.tag} is "{text}". Download it again.')
    return float(text)


def named_date(text: str, file: ProductFile) -> np.datetime64:
    if (day := date_in_name(text)[0]) is None:
        raise InputError(f"{file} has {text} in its name, which is no date. Restore its name.")
    return np.datetime64(day)


def _claim_safe(files: Sequence[ProductFile], found: SceneScan) -> set[ProductFile]:
    products: dict[tuple[PurePosixPath, str, str], dict[str, ProductFile]] = defaultdict(dict)
    root_of = cache(_safe_root)
    roots = {f: f.path.parent if f.path.name == METADATA else root_of(f.path.parent) for f in files}
    images = [
        (m, file) for file in files if file.is_raster and (m := _IMAGE.search(file.path.stem))
    ]
    for match, file in sorted(images, key=lambda pair: pair[0]["metres"]):  # the finest copy first
        root = roots[file] or file.path.parent
        root = root.parent if re.fullmatch(r"R\d0m", root.name) else root
        key = root, match["tile"], f"{match['date']}T{match['time']}"
        products[key].setdefault(match["layer"], file)

    claimed = {file for file in files if roots[file]}
    empty = set(filter(None, roots.values()))
    for (root, tile, time), layers in products.items():
        if any(map(SENTINEL2.role, layers)):
            empty.discard(root)
            claimed.update(layers.values())
            with found.recording():
                metadata = found.find(root / METADATA)
                scene = _safe_scene(root, tile, time, layers, metadata)
                angles = found.find(scene.files[0].path.parent.parent.parent / "MTD_TL.xml")
                found.scenes.append(
                    replace(scene, auxiliary_layers={"xml": angles} if angles else {})
                )
    for root in sorted(empty):
        found.faults.append(
            f"{root} is level 1C, and palmap reads Sentinel-2 at level 2A. Download that."
            if "MSIL1C" in root.name
            else f"{root} holds no pixels: it has metadata, but no band files under "
            "GRANULE/*/IMG_DATA. Download the whole product."
        )
    return claimed | {file for _, file in images if claimed}


def _safe_root(path: PurePosixPath) -> PurePosixPath | None:
    """Return the product that a folder is part of, also if it was renamed."""
    if "GRANULE" in path.parts:
        return PurePosixPath(*path.parts[: path.parts.index("GRANULE")])
    around = path, *path.parents
    return next((p for p in around if p.suffix == ".SAFE" and _SAFE.match(p.name)), None)


def _safe_scene(
    root: PurePosixPath,
    tile: str,
    time: str,
    layers: Mapping[str, ProductFile],
    metadata: ProductFile | None,
) -> Scene:
    named = _SAFE.search(root.name)
    baseline = (named and named["baseline"]) or ""
    offset, encodings = offset_by_baseline(baseline), {}
    if metadata:
        product = read_xml(metadata)
        baseline = product.findtext(".//PROCESSING_BASELINE", baseline).strip().replace(".", "")
        offset, encodings = offset_by_baseline(baseline), _encodings(product, metadata)
        if encodings:
            stated = encodings.get("red", next(iter(encodings.values()))).offset
            offset = Offset(stated, stated, firm=True)
    scene = _scene(root.name, tile, named_date(time, next(iter(layers.values()))), layers, offset)
    return replace(scene.with_encodings(encodings.get), acquisition=time, version=(baseline,))


def _encodings(product: ElementTree.Element, file: ProductFile) -> dict[str, Encoding]:
    """Return the encoding of each role for which the metadata state an offset."""
    stated = product.find(".//BOA_QUANTIFICATION_VALUE")
    divisor = 1e4 if stated is None else xml_number(stated, file, positive=True)
    roles = {str(number): SENTINEL2.role(name) for number, name in enumerate(SENTINEL2_BAND_IDS)}
    return {
        role: SENTINEL2.encoding._replace(scale=1 / divisor, offset=xml_number(e, file) / divisor)
        for e in product.iterfind(".//BOA_ADD_OFFSET")
        if (role := roles.get(e.get("band_id", "")))
    }


def _claim_earth_search(files: Sequence[ProductFile], found: SceneScan) -> set[ProductFile]:
    """Read files such as B04.tif or red.tif, which came without their STAC item."""
    products: dict[tuple[PurePosixPath, str, str, str], dict[str, ProductFile]] = defaultdict(dict)
    for file in files:
        match = _EARTH_SEARCH.search(f"{file.path.parent.name}/{file.path.stem}")
        layer = _EARTH_SEARCH.sub("", file.path.stem).strip("_-. ")
        if match and file.is_raster and re.fullmatch(r"[A-Za-z0-9]+", layer):
            products[file.path.parent, match[0], match["tile"], match["date"]][layer] = file
    claimed: set[ProductFile] = set()
    for (_, name, tile, day), layers in products.items():
        if any(SENTINEL2.role(layer) in SENTINEL2.bands.values() for layer in layers):
            claimed.update(layers.values())
            with found.recording():
                date = named_date(day, next(iter(layers.values())))
                found.scenes.append(_scene(name, tile, date, layers, Offset()))
    return claimed


def _scene(
    name: str, tile: str, date: np.datetime64, layers: Mapping[str, ProductFile], offset: Offset
) -> Scene:
    bands = {
        role: Band(Layer(file), SENTINEL2.encoding)
        for layer, file in layers.items()
        if (role := SENTINEL2.role(layer)) and role in SENTINEL2.bands.values()
    }
    masks = tuple(
        QualityLayer(Layer(f), SCENE_CLASSES) for n, f in layers.items() if n.upper() == "SCL"
    )
    return Scene(name, PRODUCT, SENTINEL2, date, bands, masks, f"T{tile:0>5}").with_offset(offset)


def _claim_sen2r(files: Sequence[ProductFile], found: SceneScan) -> set[ProductFile]:
    products: dict[tuple[str, str], dict[str, ProductFile]] = defaultdict(dict)
    for file in files:
        if file.is_raster and (match := _SEN2R.fullmatch(file.path.stem)):
            products[match["id"], match["date"]][match["layer"]] = file
    claimed: set[ProductFile] = set()
    for (name, day), layers in products.items():
        image = layers.get("BOA")
        if image is None or not found.readable([image]):
            continue
        header = found.headers[image]
        if len(header.names) != len(_SEN2R_BANDS):
            continue
        claimed.update(layers.values())
        # At 20 m and coarser, sen2r puts the narrow near infrared in the place of the broad one.
        narrow = header.grid.crs.is_projected and header.grid.transform.a >= 20
        bands = {
            role: Band(Layer(image, number), SENTINEL2.encoding)
            for number, band in enumerate(_SEN2R_BANDS, 1)
            if (role := SENTINEL2.role("b8a" if narrow and band == "b8" else band))
        }
        masks = (QualityLayer(Layer(layers["SCL"]), SCENE_CLASSES),) if "SCL" in layers else ()
        with found.recording():
            date = named_date(day, image)
            found.scenes.append(
                Scene(name, PRODUCT, SENTINEL2, date, bands, masks, offset=Offset())
            )
    return claimed
