"""The files that tie the tiles together: a VRT mosaic of each product, and STAC items."""

import posixpath
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pystac
import shapely
from rasterio.dtypes import dtype_rev, typename_fwd
from shapely.affinity import translate
from shapely.geometry import mapping

from palmap.core.grid import Grid
from palmap.data.json_files import write_json
from palmap.data.rasters.footprints import WGS84, crosses_antimeridian, lattice_points
from palmap.engine.products import OutputRaster
from palmap.methods.landcover.mosaics import Sheet, Tile

FORMAT_VERSION = 1
_PROJECTION = "https://stac-extensions.github.io/projection/v2.0.0/schema.json"


def write_mosaic(path: Path, sheet: Sheet, parts: Mapping[str, OutputRaster]) -> None:
    """Write one product of a sheet's tiles as a VRT. Where tiles overlap, the first shows."""
    grid, bands, add = sheet.grid, parts[sheet.name].bands, ElementTree.SubElement
    root = ElementTree.Element(
        "VRTDataset", rasterXSize=str(grid.width), rasterYSize=str(grid.height)
    )
    add(root, "SRS").text = grid.crs.to_wkt()
    add(root, "GeoTransform").text = ", ".join(map(repr, map(float, grid.transform.to_gdal())))
    names = dict.fromkeys(name for part in parts.values() for name in part.bands.descriptions)
    kind = typename_fwd[dtype_rev[bands.dtype.name]]
    for number, name in enumerate(sorted(names, key=lambda name: name.split()[0]), 1):
        band = add(root, "VRTRasterBand", dataType=kind, band=str(number))
        add(band, "Description").text, add(band, "NoDataValue").text = name, str(bands.nodata)
        for tile, part in reversed(list(parts.items())):
            if name not in part.bands.descriptions:
                continue
            source, place = add(band, "ComplexSource"), sheet.places[tile]
            add(source, "SourceFilename", relativeToVRT="1").text = part.path
            add(source, "SourceBand").text = str(part.bands.descriptions.index(name) + 1)
            size = {"xSize": str(place.width), "ySize": str(place.height)}
            add(source, "SrcRect", size, xOff="0", yOff="0")
            add(source, "DstRect", size, xOff=str(place.col_off), yOff=str(place.row_off))
            add(source, "NODATA").text = str(bands.nodata)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8")


def write_catalogue(
    folder: Path,
    tiles: Sequence[Tile],
    products: Mapping[str, Mapping[str, OutputRaster]],
    year_start: int,
) -> None:
    """Write an item beside each tile's rasters, and catalog.json, with relative links."""
    catalogue = pystac.Catalog("palmap", "Yearly land cover maps made by palmap").to_dict(False)
    catalogue["links"] = [_link("root", "catalog.json", "")]
    for tile in tiles:
        home = posixpath.dirname(products[tile.name]["classes"].path)
        item = _item(tile, year_start)
        for name, product in products[tile.name].items():
            more: dict[str, object] = {"bands": [{"name": n} for n in product.bands.descriptions]}
            if product.bands.legend:
                more["palmap:legend"] = product.bands.legend
            href = f"./{posixpath.relpath(product.path, home or '.')}"
            item.add_asset(
                name, pystac.Asset(href, name, None, pystac.MediaType.COG, ["data"], more)
            )
        links = [_link(relation, "catalog.json", home) for relation in ("root", "parent")]
        write_json(folder / home / "item.json", item.to_dict(False, False) | {"links": links})
        own = _link("item", posixpath.join(home, "item.json"), "")
        catalogue["links"].append(own | {"type": "application/geo+json"})
    write_json(folder / "catalog.json", catalogue)


def _link(relation: str, path: str, home: str) -> dict[str, str]:
    href = posixpath.relpath(path, home or ".")
    return {
        "rel": relation,
        "href": href if href[0] == "." else f"./{href}",
        "type": "application/json",
    }


def _item(tile: Tile, year_start: int) -> pystac.Item:
    grid, (outline, box) = tile.grid, _outline(tile.grid)
    start, end = (
        datetime(year, year_start, 1, tzinfo=UTC) for year in (tile.years[0], tile.years[-1] + 1)
    )
    authority = grid.crs.to_authority(confidence_threshold=100)
    properties = {
        "palmap:format_version": FORMAT_VERSION,
        "proj:code": ":".join(authority) if authority else None,
        "proj:wkt2": grid.crs.to_wkt(version="WKT2_2019"),
        "proj:shape": list(grid.shape),
        "proj:transform": list(grid.transform)[:6],
    }
    return pystac.Item(
        tile.name, outline, box, None, properties, start, end - timedelta(seconds=1), [_PROJECTION]
    )


def _outline(grid: Grid) -> tuple[dict[str, object] | None, list[float] | None]:
    """Return GeoJSON and its box, cut in two at the antimeridian; or nothing for a local grid."""
    if not (grid.crs.is_geographic or grid.crs.is_projected):
        return None, None
    longitude, latitude = lattice_points(grid, WGS84)
    if len(longitude) < 3:
        return None, None
    if crosses_antimeridian(longitude):
        longitude = longitude % 360
    hull = shapely.multipoints(np.c_[longitude, latitude].round(6)).convex_hull.simplify(1e-6)
    west, south, east, north = hull.bounds
    if east > 180:
        halves = (translate(hull & shapely.box(w, -90, w + 360, 90), -180 - w) for w in (-180, 180))
        hull = shapely.union_all([half for half in halves if half.area])
        west, east = west - 360 * (west >= 180), east - 360
    return mapping(shapely.orient_polygons(hull)), [west, south, east, north]
