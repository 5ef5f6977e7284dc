"""Sentinel-2 L2A from Theia's MAJA processor, whole or cut down to some bands."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath

from palmap.data.imagery.scan import SceneScan
from palmap.data.imagery.scene import Band, Layer, QualityLayer, Scene
from palmap.data.rasters.files import ProductFile
from palmap.data.sensors.quality import MAJA_CLOUDS, MAJA_FAULTS, MAJA_GEOPHYSICAL
from palmap.data.sensors.sensor import MAJA
from palmap.data.sensors.sentinel2 import named_date, read_xml, xml_number

_NAME = re.compile(
    r"SENTINEL2[A-Z]_(?P<time>\d{8}-\d{6})-\d{3}_L2A_(?P<tile>T\d\d[A-Z]{3})_[A-Z]"
    r"(?:_V(?P<major>\d+)-(?P<minor>\d+))?"
)
_LAYER = re.compile(r"[FS]RE_B(?:\d+A?)|(?:CLM|MG2|EDG|SAT)_R[12]", re.IGNORECASE)
# Of each group, the first layer that a product has is used. R1 is 10 m, and R2 20 m.
_MASKS = (
    (
        ("CLM_R1", MAJA_CLOUDS),
        ("CLM_R2", MAJA_CLOUDS),
        ("MG2_R1", MAJA_GEOPHYSICAL),
        ("MG2_R2", MAJA_GEOPHYSICAL),
    ),
    (("EDG_R1", MAJA_FAULTS), ("EDG_R2", MAJA_FAULTS)),
    (("SAT_R1", MAJA_FAULTS),),
    (("SAT_R2", MAJA_FAULTS),),
)


def parse_maja(files: Sequence[ProductFile], found: SceneScan) -> set[ProductFile]:
    """Add a scene for each product among `files`."""
    products: dict[tuple[PurePosixPath, str], list[ProductFile]] = defaultdict(list)
    for file in files:
        folder = file.path.parent
        folder = folder.parent if folder.name in ("MASKS", "DATA") else folder
        if match := _NAME.search(file.path.name) or _NAME.search(folder.name):
            products[folder, match[0]].append(file)
    claimed: set[ProductFile] = set()
    for (folder, name), members in products.items():
        layers = {
            match[0].upper(): file
            for file in members
            if file.is_raster and (match := _LAYER.search(file.path.name))
        }
        if any("RE_" in layer and MAJA.role(layer) for layer in layers):
            claimed.update(members)
            with found.recording():
                metadata = found.find(folder / f"{name}_MTD_ALL.xml")
                found.scenes.append(_scene(name, layers, metadata))
    return claimed


def _scene(name: str, layers: Mapping[str, ProductFile], metadata: ProductFile | None) -> Scene:
    match, encoding = _NAME.fullmatch(name), MAJA.encoding
    assert match is not None
    if metadata:
        for stated in read_xml(metadata).iterfind(".//REFLECTANCE_QUANTIFICATION_VALUE"):
            encoding = encoding._replace(scale=1 / xml_number(stated, metadata, positive=True))
    # FRE is corrected for slope and SRE is not, so one scene takes its bands from one of them.
    kind = "FRE" if any(layer.startswith("FRE") for layer in layers) else "SRE"
    bands = {
        role: Band(Layer(file), encoding)
        for layer, file in layers.items()
        if layer.startswith(kind) and (role := MAJA.role(layer))
    }
    masks = []
    for group in _MASKS:
        masks += [QualityLayer(Layer(layers[n]), flags) for n, flags in group if n in layers][:1]
    date = named_date(match["time"], next(iter(layers.values())))
    version = tuple(f"{match[part] or '':0>3}" for part in ("major", "minor"))
    return Scene(
        name, f"Sentinel-2 MAJA {kind}", MAJA, date, bands, tuple(masks), match["tile"],
        acquisition=f"MAJA {match['time']}", version=version,
        auxiliary_layers={"xml": metadata} if metadata else {},
    )  # fmt: skip
