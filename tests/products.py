"""One small piece of land, stored as each provider would store it."""

import json
import shutil
import tarfile

import numpy as np
import rasterio
import rasterio.warp
from affine import Affine
from rasterio.windows import Window

from palmap.data.settings import DataSettings
from palmap.data.sources import open_data
from tests.builders import UTM, write_tif

SIDE = 12
AT_10_M, AT_30_M = (Affine(metres, 0, 499_980, 0, -metres, 9_800_040) for metres in (10, 30))
_FOREST = {
    "blue": 0.03, "green": 0.05, "red": 0.02, "nir": 0.35, "nir2": 0.3, "swir1": 0.15,
    "swir2": 0.07,
}  # fmt: skip
# Every pixel of every band differs, so a shift or a swap shows.
LAND = {band: mean + np.arange(SIDE**2).reshape(SIDE, SIDE) / 1e4 for band, mean in _FOREST.items()}
SENTINEL2 = {"B02": "blue", "B03": "green", "B04": "red", "B08": "nir", "B11": "swir1"}
TM = {1: "blue", 2: "green", 3: "red", 4: "nir", 5: "swir1", 7: "swir2"}
OLI = {2: "blue", 3: "green", 4: "red", 5: "nir", 6: "swir1", 7: "swir2"}
LANDSAT_CLEAR, VEGETATION = 21824, 4


def cubes_of(path, **settings):
    """Open a path with these `data.*` keys."""
    return open_data(DataSettings(str(path), **settings))


def read_all(cube, bands=None):
    """Return the (time, y, x) values of each band."""
    window = Window(0, 0, cube.grid.width, cube.grid.height)
    bands = bands or cube.bands
    values = cube.read(window, np.arange(len(cube.dates)), bands)
    return dict(zip(bands, values.swapaxes(0, 1), strict=True))


def values_of(path, **settings):
    """Return the (time, y, x) values of each band of a path's only cube."""
    (cube,) = cubes_of(path, **settings)
    return read_all(cube, settings.get("bands"))


def assert_land(image, band, masked=(), tolerance=3e-5):
    """Compare an image with LAND, in which the `masked` slices are missing."""
    expected = LAND[band].copy()
    for where in masked:
        expected[where] = np.nan
    np.testing.assert_allclose(image, expected, atol=tolerance)


def counts(band, offset=0, dtype="uint16"):
    """Return a band of LAND as stored numbers: reflectance times 10,000, plus `offset`."""
    return (np.rint(LAND[band] * 1e4) + offset).astype(dtype)


def filled(value, dtype, side=SIDE, first_row=()):
    """Return a constant layer whose first row starts with other values."""
    layer = np.full((side, side), value, dtype)
    layer[0, : len(first_row)] = first_row
    return layer


def write_layer(path, image, transform=AT_10_M, crs=UTM, nodata=None):
    """Write an image of any resolution over the ground that `transform` gives LAND."""
    transform = transform @ Affine.scale(SIDE / len(image))
    if path.suffix != ".jp2":
        return write_tif(path, image[None], None, nodata, transform, crs)
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(
        path, "w", "JP2OpenJPEG", *image.shape, 1, crs, transform, image.dtype, reversible=True,
        quality=100,
    ) as raster:  # fmt: skip
        raster.write(image, 1)
    return path


def rewrite(path, where, value):
    """Set some pixels of a file that `write_layer` wrote."""
    with rasterio.open(path) as raster:
        image = raster.read(1)
        profile = raster.profile
    image[where] = value
    transform = profile["transform"] @ Affine.scale(len(image) / SIDE)
    write_layer(path, image, transform, profile["crs"], profile["nodata"])


def packed(folder, kind, flat=False):
    """Replace a product's folder with an archive of it."""
    path = folder.with_name(f"{folder.name}.{kind}")
    if kind == "zip" and flat:
        shutil.make_archive(folder, "zip", folder)
    elif kind == "zip":
        shutil.make_archive(folder, "zip", folder.parent, folder.name)
    else:
        members = sorted(folder.iterdir()) if flat else [folder]
        with tarfile.open(path, "w:gz" if kind.endswith("gz") else "w") as tar:
            for member in members:
                tar.add(member, member.name)
    shutil.rmtree(folder)
    return path


def safe(folder, day="20230815", baseline="05.09", offset=1000, stored=None, classes=()):
    """A SAFE product. Its metadata declare `offset`, and its pixels hold `stored` if given."""
    stamp = f"{day}T023551"
    product = folder / f"S2A_MSIL2A_{stamp}_N{baseline.replace('.', '')}_R089_T49MGT_{stamp}.SAFE"
    images = product / f"GRANULE/L2A_T49MGT_A000001_{stamp}/IMG_DATA"

    def add(layer, metres, image):
        write_layer(images / f"R{metres}m/T49MGT_{stamp}_{layer}_{metres}m.jp2", image)

    for name, band in SENTINEL2.items():
        image = counts(band, offset if stored is None else stored)
        if name != "B11":
            add(name, 10, image)
        if name != "B08":
            add(name, 20, image[::2, ::2])
    add("SCL", 20, filled(VEGETATION, "uint8", SIDE // 2, classes))
    add("AOT", 20, filled(99, "uint16", SIDE // 2))
    offsets = "".join(
        f'<BOA_ADD_OFFSET band_id="{band_id}">{-offset}</BOA_ADD_OFFSET>'
        for band_id in range(13)
        if offset
    )
    (product / "MTD_MSIL2A.xml").write_text(
        '<n1:Level-2A_User_Product xmlns:n1="urn:test"><n1:General_Info>'
        f"<PROCESSING_BASELINE>{baseline}</PROCESSING_BASELINE>"
        f'<BOA_QUANTIFICATION_VALUE unit="none">10000</BOA_QUANTIFICATION_VALUE>{offsets}'
        "</n1:General_Info></n1:Level-2A_User_Product>"
    )
    return product


def maja(folder, day="20180312", version="V2-2", clouds=()):
    """A MAJA product, whose SRE bands are 0.01 brighter than its FRE bands."""
    name = f"SENTINEL2A_{day}-105037-460_L2A_T31UFQ_C_{version}"
    for number, band in SENTINEL2.items():
        step = 2 if band == "swir1" else 1
        image = counts(band, dtype="int16")[::step, ::step]
        for kind, extra in (("FRE", 0), ("SRE", 100)):
            write_layer(folder / name / f"{name}_{kind}_B{int(number[1:])}.tif", image + extra)
    write_layer(folder / name / f"MASKS/{name}_CLM_R2.tif", filled(0, "uint8", SIDE // 2, clouds))
    write_layer(folder / name / f"MASKS/{name}_EDG_R1.tif", filled(0, "uint8"))
    (folder / name / f"{name}_MTD_ALL.xml").write_text(
        "<Muscate_Metadata_Document><Radiometric_Informations><REFLECTANCE_QUANTIFICATION_VALUE>"
        "10000</REFLECTANCE_QUANTIFICATION_VALUE></Radiometric_Informations>"
        "</Muscate_Metadata_Document>"
    )
    return folder / name


def stac_item(
    folder,
    day="2023-08-15",
    tile="49MGT",
    stored=1000,
    declared=-0.1,
    transform=AT_10_M,
    **extra_properties,
):
    """Sentinel-2 COGs and their item, whose links are relative. Return the item's path."""
    name = f"S2A_{tile}_{day.replace('-', '')}_0_L2A"
    layers = {band: (number, counts(band, stored)) for number, band in SENTINEL2.items()}
    layers["swir16"] = "B11", layers.pop("swir1")[1][::2, ::2]
    layers["scl"] = "SCL", filled(VEGETATION, "uint8", SIDE // 2, [9])
    assets = {"thumbnail": {"href": "absent.jpg", "roles": ["thumbnail"]}}
    for key, (number, image) in layers.items():
        path = write_layer(folder / name / f"{number}.tif", image, transform)
        encoding = {"nodata": 0}
        if key != "scl":
            encoding["scale"] = 1e-4
            if declared is not None:
                encoding["offset"] = declared
        assets[key] = {"href": f"./{path.name}", "type": "image/tiff", "raster:bands": [encoding]}
    with rasterio.open(path) as raster:
        box = rasterio.warp.transform_bounds(raster.crs, "EPSG:4326", *raster.bounds)
    properties = {"datetime": f"{day}T02:35:51Z", "platform": "sentinel-2a", "eo:cloud_cover": 3}
    item = {
        "type": "Feature", "stac_version": "1.0.0", "id": name, "collection": "sentinel-2-l2a",
        "bbox": box, "geometry": None, "properties": properties | extra_properties,
        "assets": assets, "links": [],
    }  # fmt: skip
    (folder / name / f"{name}.json").write_text(json.dumps(item))
    return folder / name / f"{name}.json"


def mtl_text(groups):
    """Return an MTL file with these entries, by group."""
    lines = ["GROUP = LANDSAT_METADATA_FILE"]
    for group, entries in groups.items():
        body = (f"    {key} = {value}" for key, value in entries.items())
        lines += [f"  GROUP = {group}", *body, f"  END_GROUP = {group}"]
    return "\n".join([*lines, "END_GROUP = LANDSAT_METADATA_FILE", "END", ""])


def landsat(
    folder, satellite="LC08", day="20200127", level="L2SP", made="20200823", place="119062",
    quality=(), transform=AT_30_M, crs=UTM, extra=0.0,
):  # fmt: skip
    """A Collection 2 product, under a sun that stands 30 degrees high."""
    name = f"{satellite}_{level}_{place}_{day}_{made}_02_T1"
    bands = OLI if satellite in ("LC08", "LC09") else TM
    surface = level == "L2SP"

    def add(layer, image):
        write_layer(folder / name / f"{name}_{layer}.TIF", image.astype("uint16"), transform, crs)

    for number, band in bands.items():
        value = LAND[band] + extra
        stored = (value + 0.2) / 2.75e-5 if surface else (value * 0.5 + 0.1) / 2e-5
        add(f"SR_B{number}" if surface else f"B{number}", np.rint(stored))
    add("ST_B10" if surface else "B10", filled(44000, "uint16"))
    add("QA_PIXEL", filled(LANDSAT_CLEAR, "uint16", first_row=quality))
    add("QA_RADSAT", filled(0, "uint16"))

    def factors(scale, offset):
        pairs = ("MULT", scale), ("ADD", offset)
        return {
            f"REFLECTANCE_{kind}_BAND_{number}": factor
            for kind, factor in pairs
            for number in bands
        }

    groups = {"IMAGE_ATTRIBUTES": {"SUN_ELEVATION": 30.0}}
    if surface:
        groups["LEVEL2_SURFACE_REFLECTANCE_PARAMETERS"] = factors("2.75e-05", -0.2)
    groups["LEVEL1_RADIOMETRIC_RESCALING"] = factors("2.0000E-05", "-0.100000")
    (folder / name / f"{name}_MTL.txt").write_text(mtl_text(groups))
    return folder / name
